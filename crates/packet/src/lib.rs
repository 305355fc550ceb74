//! Reading and writing protocol headers in plain bytes. Nothing here can panic or read out of
//! bounds, whatever the frame.

pub mod arp;
pub mod checksum;
pub mod classify;
pub mod ethernet;
pub mod flow;
pub mod fragment;
pub mod icmp;
pub mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod key;
mod link;
pub mod ndp;
pub mod service;
pub mod udp;

pub use ethernet::Mac;
pub use link::LinkId;

pub use laneway_qos::{DropCounts, DropReason};

/// `N` bytes of a fixed-size header, from offset `AT`. The bounds are checked at compile time.
#[inline(always)]
fn field<const AT: usize, const N: usize, const LEN: usize>(header: &[u8; LEN]) -> [u8; N] {
    const { assert!(AT + N <= LEN) };
    // One copy, which becomes one load; byte by byte, the compiler may keep them apart.
    let mut field = [0; N];
    field.copy_from_slice(&header[AT..AT + N]);
    field
}
