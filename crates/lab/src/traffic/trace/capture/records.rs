//! The records of a pcap or pcapng file, as draft-ietf-opsawg-pcap and -pcapng lay them out.
//!
//! Real files break the drafts in ways that do no harm, such as packets longer than the stated snap
//! length or names that are not UTF-8. Wireshark reads those, and `pcap_file` does not.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::super::{Direction, Input};

/// No record or block is believed to be longer.
const LONGEST: u32 = 1 << 27;
const SECTION: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const NANOS_A_SECOND: u128 = 1_000_000_000;

const DAMAGED: &str = "the capture is truncated or damaged here; keep the packets before it with `tcpdump -r IN -w OUT`";

/// A link that packets were captured on.
#[derive(Clone, Debug)]
pub struct Interface {
    pub name: Option<String>,
    /// Within its section. Files that were joined have a section each.
    pub number: usize,
    /// A LINKTYPE_ value.
    pub link_type: u16,
    /// The bytes of frame check sequence that end each frame.
    fcs: u32,
    ticks_a_second: u128,
    offset_seconds: i64,
}

/// One captured packet.
pub struct Record<'a> {
    /// In nanoseconds.
    pub time: i128,
    /// An index into [`Records::interfaces`].
    pub interface: usize,
    pub link_type: u16,
    pub direction: Option<Direction>,
    /// On the link, without any frame check sequence. `data` may be shorter.
    pub length: u32,
    pub data: &'a [u8],
}

/// A reader of the packet records in a pcap or pcapng file.
pub struct Records {
    input: BufReader<Input>,
    /// Of every section so far.
    pub interfaces: Vec<Interface>,
    /// Where those of the present section begin.
    section_start: usize,
    order: ByteOrder,
    /// The length of a record's header; `None` in pcapng.
    pcap_header: Option<u32>,
    buffer: Vec<u8>,
}

#[derive(Clone, Copy)]
struct ByteOrder {
    big_endian: bool,
}

impl ByteOrder {
    fn number<const N: usize>(self, bytes: &[u8], at: usize) -> Result<u64, String> {
        let mut field = *bytes.get(at..).and_then(<[u8]>::first_chunk::<N>).ok_or(DAMAGED)?;
        if !self.big_endian {
            field.reverse();
        }
        Ok(field.into_iter().fold(0, |number, byte| number << 8 | u64::from(byte)))
    }

    fn word(self, bytes: &[u8], at: usize) -> Result<u32, String> {
        self.number::<4>(bytes, at).map(|word| word as u32)
    }

    /// Each of a block's options with its code, up to the first that is damaged.
    fn options(self, mut bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
        std::iter::from_fn(move || {
            let (code, length) =
                (self.number::<2>(bytes, 0).ok()?, self.number::<2>(bytes, 2).ok()?);
            let value = bytes.get(4..4 + length as usize).filter(|_| code != 0)?;
            bytes = bytes.get(4 + value.len().next_multiple_of(4)..).unwrap_or_default();
            Some((code, value))
        })
    }
}

/// Whether a file that starts with these bytes is one.
pub fn is_capture(start: &[u8]) -> bool {
    matches!(start, [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..]) || start.starts_with(&SECTION)
}

impl Records {
    pub fn open(input: Input) -> Result<Self, String> {
        let mut records = Self {
            input: BufReader::with_capacity(1 << 16, input),
            interfaces: Vec::new(),
            section_start: 0,
            order: ByteOrder { big_endian: false },
            pcap_header: None,
            buffer: Vec::new(),
        };
        let header = match records.input.fill_buf().map_err(unreadable)?.starts_with(&SECTION) {
            true => records.read_block().map(drop),
            false => records.read_pcap_header(),
        };
        header.map_err(|_| "the capture's header is truncated or damaged; copy the file again")?;
        Ok(records)
    }

    /// Appends to the buffer. A length that is a lie takes no more memory than the file has.
    fn fill(&mut self, length: u32) -> Result<(), String> {
        let wanted = Some(u64::from(length)).filter(|_| length <= LONGEST).ok_or(DAMAGED)?;
        if let Some(bytes) = self.input.buffer().get(..length as usize) {
            self.buffer.extend_from_slice(bytes);
            self.input.consume(length as usize);
            return Ok(());
        }
        let read = self.input.by_ref().take(wanted).read_to_end(&mut self.buffer);
        if read.map_err(unreadable)? as u64 == wanted { Ok(()) } else { Err(DAMAGED.to_owned()) }
    }

    fn read_pcap_header(&mut self) -> Result<(), String> {
        self.fill(24)?;
        self.order.big_endian = self.buffer[0] == 0xa1;
        let (magic, link) = (self.order.word(&self.buffer, 0)?, self.order.word(&self.buffer, 20)?);
        // Kuznetzov's variant, which some routers still write, has eight more bytes in each header.
        self.pcap_header = Some(if magic == 0xa1b2_cd34 { 24 } else { 16 });
        self.interfaces.push(Interface {
            name: None,
            number: 0,
            link_type: link as u16,
            fcs: if link >> 26 & 1 == 1 { 2 * (link >> 28) } else { 0 },
            ticks_a_second: if magic == 0xa1b2_3c4d { NANOS_A_SECOND } else { 1_000_000 },
            offset_seconds: 0,
        });
        Ok(())
    }

    /// Leaves a block's body in the buffer, and returns its type.
    fn read_block(&mut self) -> Result<u32, String> {
        self.buffer.clear();
        self.fill(12)?;
        if self.buffer.starts_with(&SECTION) {
            self.order.big_endian = self.buffer[8] == 0x1a;
            self.section_start = self.interfaces.len();
        }
        let (kind, length) = (self.order.word(&self.buffer, 0)?, self.order.word(&self.buffer, 4)?);
        self.fill(
            length.checked_next_multiple_of(4).and_then(|n| n.checked_sub(12)).ok_or(DAMAGED)?,
        )?;
        let end = self.buffer.len() - 4;
        if self.order.word(&self.buffer, end)?.div_ceil(4) != length.div_ceil(4) {
            return Err(DAMAGED.to_owned());
        }
        self.buffer.truncate(end);
        self.buffer.drain(..8);
        Ok(kind)
    }

    fn add_interface(&mut self) -> Result<(), String> {
        let mut interface = Interface {
            name: None,
            number: self.interfaces.len() - self.section_start,
            link_type: self.order.number::<2>(&self.buffer, 0)? as u16,
            fcs: 0,
            ticks_a_second: 1_000_000,
            offset_seconds: 0,
        };
        for (code, value) in self.order.options(self.buffer.get(8..).unwrap_or_default()) {
            match (code, value) {
                (2, name) => {
                    let name = String::from_utf8_lossy(name);
                    interface.name = Some(name.trim_end_matches('\0').to_owned());
                }
                (9, &[power, ..]) => {
                    let base: u128 = if power >> 7 == 1 { 2 } else { 10 };
                    interface.ticks_a_second = base.saturating_pow((power & 127).into());
                }
                // The draft gives bits in its text and bytes in its example, and writers follow both.
                (13, &[length, ..]) => {
                    interface.fcs = if length >= 8 { length / 8 } else { length }.into()
                }
                (14, _) => {
                    interface.offset_seconds = self.order.number::<8>(value, 0).unwrap_or(0) as i64
                }
                _ => {}
            }
        }
        self.interfaces.push(interface);
        Ok(())
    }

    /// `None` at the end of the file.
    pub fn read(&mut self) -> Result<Option<Record<'_>>, String> {
        while !self.input.fill_buf().map_err(unreadable)?.is_empty() {
            if let Some(header) = self.pcap_header {
                return self.read_pcap_record(header).map(Some);
            }
            match self.read_block()? {
                1 => self.add_interface()?,
                kind @ (2 | 6) => return self.packet_block(kind == 6).map(Some),
                3 => {
                    return Err("it has no time; capture again, with tcpdump or dumpcap".to_owned());
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn read_pcap_record(&mut self, header: u32) -> Result<Record<'_>, String> {
        self.buffer.clear();
        self.fill(header)?;
        let word = |at| self.order.word(&self.buffer, at);
        let (seconds, ticks, kept, length) = (word(0)?, word(4)?, word(8)?, word(12)?);
        self.fill(kept)?;
        let interface = &self.interfaces[0];
        Ok(Record {
            time: interface
                .time(u128::from(seconds) * interface.ticks_a_second + u128::from(ticks)),
            interface: 0,
            link_type: interface.link_type,
            direction: None,
            length: length.max(kept).saturating_sub(interface.fcs),
            data: &self.buffer[header as usize..],
        })
    }

    /// The obsolete packet block differs from the `enhanced` one only in the width of its first field.
    fn packet_block(&self, enhanced: bool) -> Result<Record<'_>, String> {
        let (order, body) = (self.order, &self.buffer[..]);
        let number =
            if enhanced { order.number::<4>(body, 0) } else { order.number::<2>(body, 0) }?;
        let index = self.section_start + number as usize;
        let interface =
            self.interfaces.get(index).ok_or("its interface is not described; capture again")?;
        let (high, low, kept) = (order.word(body, 4)?, order.word(body, 8)?, order.word(body, 12)?);
        let data = body.get(20..20 + kept as usize).ok_or(DAMAGED)?;
        let mut options =
            order.options(body.get(20 + data.len().next_multiple_of(4)..).unwrap_or_default());
        let flags =
            options.find(|&(code, _)| code == 2).and_then(|(_, value)| order.word(value, 0).ok());
        let flags = flags.unwrap_or(0);
        let fcs = Some(flags >> 5 & 15).filter(|&fcs| fcs > 0).unwrap_or(interface.fcs);
        Ok(Record {
            time: interface.time(u128::from(high) << 32 | u128::from(low)),
            interface: index,
            link_type: interface.link_type,
            direction: [None, Some(Direction::In), Some(Direction::Out), None][flags as usize & 3],
            length: order.word(body, 16)?.max(kept).saturating_sub(fcs),
            data,
        })
    }
}

impl Interface {
    fn time(&self, ticks: u128) -> i128 {
        let nanos = match self.ticks_a_second {
            NANOS_A_SECOND => ticks,
            1_000_000 => ticks * 1000,
            other => ticks * NANOS_A_SECOND / other,
        };
        nanos as i128 + i128::from(self.offset_seconds) * NANOS_A_SECOND as i128
    }
}

fn unreadable(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof => DAMAGED.to_owned(),
        _ => format!("cannot read it: {error}"),
    }
}
