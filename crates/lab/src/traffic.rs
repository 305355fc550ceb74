//! Traffic, drawn from a seed or replayed from a trace: when packets come, and how large they are.

mod digest;
mod frames;
mod recording;
mod stamp;
mod stream;
#[cfg(test)]
mod tests;
mod trace;

pub use digest::Digest;
pub use frames::{Frames, log_clamping};
pub use recording::Recording;
pub use stamp::Stamp;
pub use stream::{Stream, TrafficMix};
pub use trace::{Origin, Selection, Trace, TraceError, unfit_for_port};

pub use laneway_config::sources::*;
use laneway_qos::units::Nanos;
use laneway_qos::{Dscp, Ecn};

/// One packet of offered traffic: when it comes, its size, its DSCP and its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub time: Nanos,
    pub bytes: u32,
    pub dscp: Dscp,
    pub ecn: Ecn,
    /// The index of its traffic entry; 0 in a trace.
    pub entry: u32,
    pub flow: u32,
    /// What the rules made of a trace's packet as it was read, when its headers were still at hand.
    /// Its `flow` then names its subscriber too.
    pub matched: u16,
}

impl Arrival {
    /// In `matched`: rules and subscribers are to go by its traffic entry.
    pub const UNMATCHED: u16 = u16::MAX;
}
