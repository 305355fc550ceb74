//! Watching and changing a router while it runs.

mod capture;
mod client;
mod daemon;
mod interval_log;
mod listener;
mod metrics;
mod overload;
mod protocol;
mod recording;
mod reply;
mod socket;
mod supervisor;

pub use client::Client;
pub use daemon::{Daemon, DaemonHandle};
pub use interval_log::IntervalLog;
pub use listener::Listeners;
pub use protocol::{
    CaptureSpec, NeighbourInfo, PortInfo, RecordSpec, Recorded, Refusal, Request, RouteInfo,
};
