//! The queueing core: classes, schedulers, the link clock and statistics.
//!
//! Nothing here does I/O or reads a clock. It is generic over a packet handle and is told the
//! time, and once built it allocates nothing.

mod admission;
mod class;
mod conditioner;
mod delays;
mod departures;
mod dscp;
mod flows;
mod link;
pub mod meter;
mod output;
mod packet;
mod queues;
pub mod schedulers;
mod stats;
mod vacations;

pub use admission::{Admission, Buffer, Shared};
pub use class::{Class, ClassSet, Classes, MAX_CLASSES};
pub use conditioner::Facts;
pub use delays::DelayStats;
pub use departures::{Departure, Departures, Overdue};
pub use dscp::Dscp;
pub use flows::{FlowClassifier, FlowSpec};
pub use link::{Framing, Link, LinkClock, Pacing};
pub use output::{Offered, Output, Refused};
pub use packet::{Descriptor, Packet, Sender};
pub use queues::{ClassQueues, refuse};
pub use schedulers::{Policy, Scheduler};
pub use stats::{ClassStats, Events};
pub use vacations::Vacations;
