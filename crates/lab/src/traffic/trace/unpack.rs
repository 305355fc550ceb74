//! Looking at the start of a file, and unpacking it if it is compressed.

use std::io::{self, Cursor, Read};

use super::Input;

/// Enough to find a table's header.
const PREVIEW: u64 = 16 << 10;

/// The start of `input`, and a reader that still yields all of it.
pub(super) fn preview(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(PREVIEW).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// As [`preview`], of what `input` holds if it is compressed as Wireshark can read.
pub(super) fn unpack(input: Input) -> io::Result<(Vec<u8>, Input)> {
    let (start, input) = preview(input)?;
    let input = io::BufReader::new(input);
    match start[..] {
        [0x1f, 0x8b, ..] => preview(Box::new(flate2::bufread::MultiGzDecoder::new(input))),
        [0x04, 0x22, 0x4d, 0x18, ..] => {
            preview(Box::new(lz4_flex::frame::FrameDecoder::new(input)))
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            preview(Box::new(ZstdFrames { rest: Some(input), frame: None }))
        }
        _ => Ok((start, Box::new(input))),
    }
}

type Buffered = io::BufReader<Input>;

/// A reader of every frame of a zstd file. The `ruzstd` crate's own stops after the first.
struct ZstdFrames {
    /// Between frames.
    rest: Option<Buffered>,
    frame: Option<ruzstd::decoding::StreamingDecoder<Buffered, ruzstd::decoding::FrameDecoder>>,
}

impl Read for ZstdFrames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(mut rest) = self.rest.take()
                && !io::BufRead::fill_buf(&mut rest)?.is_empty()
            {
                self.frame =
                    Some(ruzstd::decoding::StreamingDecoder::new(rest).map_err(io::Error::other)?);
            }
            let Some(frame) = &mut self.frame else { return Ok(0) };
            match frame.read(buffer)? {
                0 if !buffer.is_empty() => {
                    self.rest = self.frame.take().map(|frame| frame.into_inner())
                }
                count => return Ok(count),
            }
        }
    }
}
