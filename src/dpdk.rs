//! Safe wrappers over DPDK. The only other `unsafe` is in `ring`, and the call into the AVX2 path.
//!
//! EAL is never shut down and pools are never freed, so no wrapper can outlive its memory.

#![allow(unsafe_code)]

mod clock;
mod device;
mod eal;
#[cfg(test)]
pub mod fib;
mod located;
mod mbuf;
mod pages;
mod port;
mod queue;
mod setup;
mod tap;
#[cfg(test)]
mod tests;

#[allow(dead_code, non_camel_case_types, clippy::all, clippy::undocumented_unsafe_blocks)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/sys.rs"));
}

use std::ffi::{CString, c_int};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use crate::sizes::PoolSetup;
pub use clock::Clock;
pub use device::{Device, DeviceInfo};
pub use eal::Eal;
pub use located::{FrameHead, LocatedBurst, Locations};
pub use mbuf::{Mbuf, Pool};
pub use pages::{Pages, trim_heap};
pub use port::{LinkState, Port};
pub use queue::{Queues, RxQueue, TxQueue};
pub use setup::{Offloads, PortSetup, Quirks};
pub use tap::open_tap;

/// The most frames taken from a queue, or given to one, in one call.
pub const BURST: usize = 64;

/// A DPDK call that failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct Error {
    action: String,
    cause: std::io::Error,
}

/// The result of a DPDK call.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn new(action: impl Into<String>, cause: std::io::Error) -> Self {
        Self { action: action.into(), cause }
    }

    pub fn is_unsupported(&self) -> bool {
        self.cause.kind() == std::io::ErrorKind::Unsupported
    }

    /// Whether the same call may work later.
    pub fn is_temporary(&self) -> bool {
        self.cause.kind() == std::io::ErrorKind::WouldBlock
    }

    pub fn is_out_of_memory(&self) -> bool {
        use std::io::ErrorKind::{OutOfMemory, StorageFull};
        matches!(self.cause.kind(), OutOfMemory | StorageFull)
    }
}

/// Turns a negative errno into an error.
fn check(code: c_int, action: impl Into<String>) -> Result<()> {
    match code {
        0.. => Ok(()),
        _ => Err(Error::new(action, std::io::Error::from_raw_os_error(-code))),
    }
}

/// Turns a null pointer and `rte_errno` into an error.
fn check_created<T>(created: *mut T, action: impl Into<String>) -> Result<NonNull<T>> {
    NonNull::new(created).ok_or_else(|| {
        // SAFETY: reads a thread-local integer.
        Error::new(action, std::io::Error::from_raw_os_error(unsafe { sys::lw_errno() }))
    })
}

fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|error| Error::new(format!("pass {text:?} to DPDK"), error.into()))
}

/// DPDK keeps pools and tables by name, and refuses a name twice.
fn unique_name(kind: &str) -> Result<CString> {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    c_string(&format!("{kind}{}", NEXT.fetch_add(1, Ordering::Relaxed)))
}
