//! `laneway capture`: saves a running router's frames as pcapng.

use std::io::{self, BufRead, ErrorKind, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use laneway_qos::units::Nanos;

use super::SocketArgs;
use crate::cli::output::refuse_inputs;
use crate::cli::{BadInput, bad_file, count};
use crate::control::{CaptureSpec, Request};

/// The arguments of `laneway capture`.
#[derive(Args)]
pub struct Capture {
    #[command(flatten)]
    router: SocketArgs,
    /// Write here [default: standard output, as for `| tcpdump -nr -`]
    #[arg(short = 'w', long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Only the frames that this port receives and sends
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N", value_parser = count)]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
    /// Keep only this much of each frame
    #[arg(short, long, value_name = "BYTES")]
    snap_length: Option<usize>,
}

impl Capture {
    pub fn execute(&self) -> anyhow::Result<()> {
        let to_terminal = self.out.is_none() && io::stdout().is_terminal();
        ensure!(
            !to_terminal,
            BadInput(
                "pcapng is not for a terminal; add --out FILE, or `| tcpdump -nr -`".to_owned()
            )
        );
        self.out.iter().try_for_each(|path| refuse_inputs(path, &self.router.socket_of))?;
        let spec = CaptureSpec {
            port: self.port.clone(),
            count: self.count,
            duration_ns: self.duration.map(|time| time.0),
            snap_length: self.snap_length,
        };
        let ((), mut blocks) = self.router.client()?.open(&Request::Capture(spec))?;
        let mut out: Box<dyn Write> = match &self.out {
            Some(path) => Box::new(
                std::fs::File::create(path)
                    .map_err(|e| bad_file(path, format!("cannot write it: {e}")))?,
            ),
            None => Box::new(io::stdout()),
        };
        log::info!("capturing");
        // Only whole blocks are written, so that a capture that is cut short can still be read.
        let mut pending = Vec::new();
        while let fresh @ [_, ..] = blocks.fill_buf()? {
            let length = fresh.len();
            pending.extend(fresh);
            blocks.consume(length);
            let whole = whole_blocks(&pending);
            match out.write_all(&pending[..whole]).and_then(|()| out.flush()) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                written => written.context("cannot write the capture")?,
            }
            pending.drain(..whole);
        }
        Ok(())
    }
}

/// The length of the pcapng blocks that `bytes` holds in full.
fn whole_blocks(bytes: &[u8]) -> usize {
    let mut whole = 0;
    while let Some(&length) = bytes.get(whole + 4..).and_then(<[u8]>::first_chunk)
        && let end = whole + (u32::from_ne_bytes(length) as usize).max(12)
        && end <= bytes.len()
    {
        whole = end;
    }
    whole
}
