//! The queueing core: classes, schedulers, the link clock and statistics.
//!
//! Nothing here does I/O or reads a clock. It is generic over a packet handle and is told the
//! time, and once built it allocates nothing.

mod admission;
pub mod aqm;
mod class;
mod conditioner;
mod delays;
mod departures;
mod dscp;
mod ecn;
mod flows;
mod intake;
mod link;
mod metadata;
pub mod meter;
mod output;
mod packet;
mod port_queues;
mod queues;
pub mod schedulers;
mod slab;
mod stats;
pub mod tree;
mod vacations;

pub use admission::{Admission, Buffer, Shared};
pub use class::{ChosenClass, Class, ClassSet, Classes, MAX_CLASSES};
pub use delays::DelayStats;
pub use departures::{Departure, Departures, LONGEST_BURST, OverdueBurst};
pub use dscp::Dscp;
pub use ecn::{Ecn, TrafficClass};
pub use flows::{FlowClassifier, FlowSpec};
pub use intake::BurstDrops;
pub use link::{Cells, Framing, Link, LinkClock, Pacing, Vacations};
pub use metadata::{Metadata, TxQueueId};
pub use output::{EnqueueResult, Output};
pub use packet::{Descriptor, Packet, PacketInfo};
pub use queues::{ClassQueues, refuse};
pub use schedulers::{Policy, Scheduler};
pub use stats::{BufferEvents, ClassStats};
