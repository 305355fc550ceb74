//! Started ports and their queues.

use std::sync::Arc;

use super::{Mbuf, Result, check, sys};
use crate::ring::forget_front;
use crate::units::BitRate;

/// Closes the port, which returns its buffers, once nothing refers to it.
#[derive(Debug)]
struct Open(u16);

impl Drop for Open {
    fn drop(&mut self) {
        // SAFETY: every queue holds a reference, so none is in use.
        unsafe { sys::lw_port_close(self.0) }
    }
}

/// A started port. DPDK's control calls are not thread-safe, so they take `&mut self`.
#[derive(Debug)]
pub struct Port(Arc<Open>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub up: bool,
    pub speed: Option<BitRate>,
}

/// What a device has lost by its own count, unseen by any lcore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Losses {
    /// Frames that found the RX ring full.
    pub missed: u64,
    /// Times that the driver could not refill the ring.
    pub no_buffer: u64,
    pub rx_errors: u64,
    pub tx_errors: u64,
}

impl Losses {
    pub fn named(self) -> [(&'static str, u64); 4] {
        let Self { missed, no_buffer, rx_errors, tx_errors } = self;
        [
            ("missed", missed),
            ("no_buffer", no_buffer),
            ("rx_errors", rx_errors),
            ("tx_errors", tx_errors),
        ]
    }

    pub fn plus(self, other: Self) -> Self {
        self.pairwise(other, u64::saturating_add)
    }

    /// A counter that fell was reset with its device, and has counted from zero.
    pub fn since(self, earlier: Self) -> Self {
        self.pairwise(earlier, |now, then| now.checked_sub(then).unwrap_or(now))
    }

    fn pairwise(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            missed: join(self.missed, other.missed),
            no_buffer: join(self.no_buffer, other.no_buffer),
            rx_errors: join(self.rx_errors, other.rx_errors),
            tx_errors: join(self.tx_errors, other.tx_errors),
        }
    }
}

impl Port {
    pub(super) fn new(id: u16) -> Self {
        Self(Arc::new(Open(id)))
    }

    /// Call this once, when the port has started.
    pub(super) fn queues(&self, rx: u16, tx: u16) -> Queues {
        let queue = |queue| Queue { _open: self.0.clone(), port: self.0.0, queue };
        Queues {
            rx: (0..rx).map(queue).map(RxQueue).collect(),
            tx: (0..tx).map(queue).map(TxQueue).collect(),
        }
    }

    /// A driver that has no way to tell counts as up, and one that fails to as down.
    pub fn link(&mut self) -> LinkState {
        let mut link = sys::lw_link::default();
        // SAFETY: the port is open, and the pointer is valid for the call.
        match check(unsafe { sys::lw_port_link(self.0.0, &mut link) }, "read the link") {
            Ok(()) => LinkState { up: link.up, speed: from_megabits(link.megabits) },
            Err(error) => LinkState { up: error.is_unsupported(), speed: None },
        }
    }

    /// Since the device started; `None` if its driver will not say.
    pub fn losses(&mut self) -> Option<Losses> {
        let mut raw = sys::lw_port_losses::default();
        // SAFETY: the port is open, and the pointer is valid for the call.
        let read = unsafe { sys::lw_port_losses(self.0.0, &mut raw) } == 0;
        let sys::lw_port_losses { missed, no_buffer, rx_errors, tx_errors } = raw;
        read.then_some(Losses { missed, no_buffer, rx_errors, tx_errors })
    }

    pub fn mac(&mut self) -> Result<[u8; 6]> {
        let mut mac = [0; 6];
        // SAFETY: the port is open, and there is room for six bytes.
        check(unsafe { sys::lw_port_mac(self.0.0, mac.as_mut_ptr()) }, "read the MAC").map(|()| mac)
    }

    pub fn accept_multicast(&mut self) -> Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::lw_port_accept_multicast(self.0.0) }, "receive all multicast")
    }

    /// Whether to send and obey PAUSE frames.
    pub fn set_flow_control(&mut self, on: bool) -> Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::lw_port_set_flow_control(self.0.0, on) }, "set flow control")
    }
}

pub(super) fn from_megabits(megabits: u32) -> Option<BitRate> {
    BitRate::new(u64::from(megabits) * 1_000_000)
}

/// Each queue of a port, once: a queue must be used by one thread at a time.
#[derive(Debug)]
pub struct Queues {
    pub rx: Vec<RxQueue>,
    pub tx: Vec<TxQueue>,
}

#[derive(Debug)]
struct Queue {
    _open: Arc<Open>,
    port: u16,
    queue: u16,
}

#[derive(Debug)]
pub struct RxQueue(Queue);

impl RxQueue {
    /// Appends frames up to the vector's capacity, and returns how many.
    /// Vector drivers want room for a multiple of eight.
    #[inline]
    pub fn receive(&mut self, into: &mut Vec<Mbuf>) -> usize {
        let spare = into.spare_capacity_mut();
        let (room, slots) = (u16::try_from(spare.len()).unwrap_or(u16::MAX), spare.as_mut_ptr());
        // SAFETY: the queue is ours alone, and the driver fills the first `count` of `room` slots
        // with mbufs that it gives up.
        unsafe {
            let count =
                usize::from(sys::lw_rx_burst(self.0.port, self.0.queue, slots.cast(), room));
            into.set_len(into.len() + count);
            count
        }
    }
}

#[derive(Debug)]
pub struct TxQueue(Queue);

impl TxQueue {
    /// Gives the driver as many of `frames` as it takes, and returns how many. The rest stay.
    #[inline]
    pub fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let count = u16::try_from(frames.len()).unwrap_or(u16::MAX);
        // SAFETY: the queue is ours alone. The driver owns the first `sent`, which we forget.
        let sent = unsafe {
            sys::lw_tx_burst(self.0.port, self.0.queue, frames.as_mut_ptr().cast(), count)
        };
        forget_front(frames, sent.into());
        sent.into()
    }
}
