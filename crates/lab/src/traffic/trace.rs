//! Recorded traffic: pcap, pcapng or CSV, read a packet at a time.

mod capture;
mod table;
mod unpack;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use laneway_packet::key::PacketKey;
use laneway_qos::units::Nanos;

use super::{Arrival, Size};
use unpack::{preview, unpack};

/// Why a trace cannot be read. The text names the row or packet, the cause and the cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TraceError(pub(super) String);

impl From<io::Error> for TraceError {
    fn from(error: io::Error) -> Self {
        Self(format!("cannot read it: {error}"))
    }
}

/// Which way a captured packet went through its interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Direction {
    In,
    Out,
}

/// Which of a capture's records to replay.
#[derive(Clone, Debug, Default, PartialEq, Eq, clap::Args)]
pub struct Selection {
    /// Replay only the captured packets that came in, or those that went out
    #[arg(long, requires = "trace")]
    pub direction: Option<Direction>,
    /// Replay only the packets that were captured on this interface, by name or number
    #[arg(long, value_name = "NAME", requires = "trace")]
    pub interface: Option<String>,
}

/// Something that a user should know of how a trace was read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    level: log::Level,
    text: String,
}

impl Notice {
    fn warning(text: String) -> Self {
        Self { level: log::Level::Warn, text }
    }

    fn remark(text: String) -> Self {
        Self { level: log::Level::Info, text }
    }
}

/// What a trace knows of a packet beyond its [`Arrival`].
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// It was captured, and has these headers if it is IP.
    Captured(Option<PacketKey>),
    /// A router recorded it at its queues, after its rules.
    Recorded,
    Unknown,
}

type Input = Box<dyn Read + Send>;

trait Format: Send {
    /// The error leaves out where it happened.
    fn read(&mut self) -> Result<Option<Arrival>, String>;

    /// Of the packet last read.
    fn origin(&self) -> Origin;

    /// The row or packet last read; `None` if a fault is the whole file's.
    fn place(&self) -> Option<String>;

    fn how_to_sort(&self) -> &'static str;

    /// Of the part that has been read.
    fn notices(&self) -> Vec<Notice>;

    /// The packets that whatever made the trace could not keep, so far as it has been read.
    fn missed(&self) -> u64 {
        0
    }
}

/// A reader of a trace file. It yields arrivals in order of time, and nothing after an error.
pub struct Trace {
    format: Option<Box<dyn Format>>,
    latest: Nanos,
}

impl Trace {
    pub fn open(path: &Path, selection: &Selection, mtu: u16) -> Result<Self, TraceError> {
        Self::new(File::open(path)?, selection, mtu)
    }

    /// The format is told by the contents. A captured packet that is longer than `mtu` is cut up.
    pub fn new(
        input: impl Read + Send + 'static,
        selection: &Selection,
        mtu: u16,
    ) -> Result<Self, TraceError> {
        let (start, input) = unpack(Box::new(input))?;
        let format = match start[..] {
            _ if capture::is_capture(&start) => capture::open(input, selection, mtu.into()),
            [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', ..] | [b'B', b'Z', b'h', _, 0x31, ..] => {
                Err("it is compressed, and not just once by gzip, zstd or lz4; unpack it first"
                    .to_owned())
            }
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                Err("it is a workbook or an archive; save it as CSV".to_owned())
            }
            _ if *selection != Selection::default() => Err(
                "it is no capture, so it has no interfaces or directions; leave those options out"
                    .to_owned(),
            ),
            _ => table::open(&start, input),
        };
        Ok(Self { format: Some(format.map_err(TraceError)?), latest: Nanos::ZERO })
    }

    /// Of the packet last read.
    pub fn origin(&self) -> Origin {
        self.format.as_ref().map_or(Origin::Unknown, |format| format.origin())
    }

    /// The packets that the part read so far says that it lacks.
    pub fn missed(&self) -> u64 {
        self.format.as_ref().map_or(0, |format| format.missed())
    }

    fn notices(&self) -> Vec<Notice> {
        self.format.as_ref().map_or(Vec::new(), |format| format.notices())
    }

    /// Says how the part that has been read was understood, where that may surprise.
    pub fn log_notices(&self, path: &Path) {
        for Notice { level, text } in self.notices() {
            log::log!(level, "{}: {text}", path.display());
        }
    }
}

/// Why libpcap would not give the frames of this file as Ethernet, with the cure.
pub fn unfit_for_port(path: &Path) -> Option<String> {
    // A pipe can be read only once.
    let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
    let (start, input) = preview(Box::new(file)).ok()?;
    if !capture::is_capture(&start) {
        return Some(
            "is not pcap or pcapng; unpack it, or convert it with `editcap -F pcap`".to_owned(),
        );
    }
    let link_type = capture::foreign_link_type(input)?;
    Some(format!(
        "has the link type {link_type}, and a port takes only Ethernet; capture one Ethernet interface, \
         or replay this file with --trace"
    ))
}

impl Iterator for Trace {
    type Item = Result<Arrival, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        let format = self.format.as_mut()?;
        let problem =
            match format.read().transpose()?.and_then(|own| Size::check(own.bytes).map(|()| own)) {
                Ok(arrival) if arrival.time < self.latest => {
                    format!(
                        "it is {} earlier than the one before; {}",
                        self.latest.since(arrival.time),
                        format.how_to_sort()
                    )
                }
                Ok(arrival) if arrival.time >= Nanos::LATEST => {
                    "its time is past 292 years; count from the first packet".to_owned()
                }
                Ok(arrival) => {
                    self.latest = arrival.time;
                    return Some(Ok(arrival));
                }
                Err(problem) => problem,
            };
        Some(Err(TraceError(match self.format.take()?.place() {
            Some(place) => format!("{place}: {}", laneway_qos::text::abridged(problem)),
            None => problem,
        })))
    }
}
