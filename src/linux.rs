//! Linux as the router's control plane. Each interface is shown to it as a tap, it is handed the
//! router's own traffic, and its routing table is copied into the forwarding table.
//!
//! Routes come by way of `netlink`, `message`, `follower` and `mirror`. Frames pass `gate` on their
//! way to a tap and `pacer` on their way from one, both in `exchange`. `taps` makes the devices.

mod exchange;
mod follower;
mod gate;
mod message;
mod mirror;
mod namespace;
mod netlink;
mod pacer;
mod paths;
mod requests;
mod shield;
mod statics;
mod taps;
#[cfg(test)]
mod tests;

pub use exchange::Exchange;
pub use follower::Follower;
pub use mirror::Origin;
pub use shield::Shield;

/// Why Linux cannot be set up or followed. The text gives the cause and then the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The result of asking something of Linux.
pub type Result<T> = std::result::Result<T, Error>;

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self(format!("cannot talk to Linux over netlink: {error}; `laneway doctor` may say why"))
    }
}
