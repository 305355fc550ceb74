//! The queueing core: classes, schedulers, the link clock and statistics.
//!
//! Nothing here does I/O or reads a clock. It is generic over a packet handle and is told the
//! time, and once built it allocates nothing. The quantities, draws, rings and settings that it needs
//! are here too, for the crates above it.

mod admission;
pub mod aqm;
mod class;
mod conditioner;
mod delays;
mod departures;
mod drops;
mod dscp;
mod ecn;
mod engine;
pub mod extension;
mod flows;
mod leaf;
mod link;
pub mod markov;
mod metadata;
pub mod meter;
mod output;
mod packet;
pub mod params;
mod plan;
pub mod random;
pub mod registry;
mod renumbering;
pub mod ring;
pub mod schedulers;
pub mod settings;
mod stats;
mod store;
pub mod text;
pub mod tree;
pub mod units;
mod vacations;

pub use admission::{Buffer, Shared};
pub use class::{ChosenClass, Class, ClassSet, Classes, MAX_CLASSES};
pub use delays::DelayStats;
pub use departures::{Departure, Departures, LONGEST_BURST};
pub use drops::{DropCounts, DropReason};
pub use dscp::Dscp;
pub use ecn::{Ecn, TrafficClass};
pub use engine::{Engine, MOST_PASSING};
pub use flows::{FlowClassifier, FlowSpec};
pub use link::{Cells, Framing, Link, LinkClock, Pacing, Vacations};
pub use metadata::{Metadata, TxQueueId};
pub use output::{Blueprint, EnqueueResult, Footprint, Output, Revision};
use packet::Offer;
pub use packet::{Descriptor, Packet, PacketInfo};
pub use plan::Plans;
pub use schedulers::{Policy, Scheduler};
pub use stats::{BufferEvents, ClassStats};
