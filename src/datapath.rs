//! The fast path: all that runs on an lcore. It allocates nothing, takes no lock and logs nothing.
//!
//! A packet meets the files in this order:
//! 1. `lcore` polls an RX queue. The lcore that receives a packet is called its *home*.
//! 2. `annotation` applies any rules. `forward` then validates, routes and rewrites the packet. If it
//!    cannot, `punt` drops the packet or gives it to the slow path.
//! 3. `handoff` carries its descriptor to the lcore that schedules its port, if that is another.
//! 4. `egress` queues it in the port's [`Output`](laneway_qos::Output), and releases it in its turn.
//! 5. `tx` gives it to a TX queue: its home's, if that has one.
//!
//! Beside these, `counts` holds the counters, `busy` times the work, `mirror` copies frames for a
//! capture, and `recorder` notes arrivals for a trace.

mod annotation;
mod busy;
mod counts;
mod egress;
mod forward;
mod handoff;
mod lcore;
mod mirror;
mod punt;
mod recorder;
mod tx;

pub use crate::sizes::{INJECTION_RING, PUNT_RING};
pub use annotation::{Annotator, Rules};
pub use busy::LcoreTime;
pub use counts::{Counts, PortCounts};
pub use egress::Egress;
pub use forward::{Exception, Forwarder, descriptor_of, note_flows, salt_flow_hashes};
pub use handoff::handoff;
pub use lcore::{
    Lcore, Mailbox, OutputPort, Request, RxInput, ScheduledPort, SchedulerLink, SharedPort,
    Shutdown,
};
pub use mirror::{MIRROR_BUFFERS, Mirror, MirroredFrame};
pub use punt::{Punt, PuntRings};
pub use recorder::{RecordedEvent, Recorder};
pub use tx::TxBurst;

/// The most packets that a scheduler is given, or releases, at once. It is two polls' worth, since
/// much of a scheduler's work is done once for each class of a burst.
pub const BURST: usize = laneway_qos::LONGEST_BURST;
const _: () = assert!(BURST == 2 * crate::dpdk::BURST);
