//! A port's queues, and keeping them from the driver while the port is reset.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Arc, Mutex, PoisonError};

use laneway_qos::ring::forget_front;

use super::{Mbuf, PortSetup, Quirks, sys};

/// The ports that were given out. Two owners of one would share its queues.
pub(super) static CLAIMED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// In place of a count of queues, from the start of a reset until one has worked.
const WITHDRAWN: usize = usize::MAX;

/// The shared owner of an open port. It closes the port, which returns its buffers, once nothing
/// refers to it.
#[derive(Debug)]
pub(super) struct OpenPort {
    pub id: u16,
    /// The queues that are not paused.
    in_use: AtomicUsize,
}

impl OpenPort {
    pub fn new(id: u16) -> Self {
        Self { id, in_use: AtomicUsize::new(0) }
    }

    /// Keeps every queue paused until [`restore`](Self::restore). False if one is not paused.
    pub fn withdraw(&self) -> bool {
        matches!(
            self.in_use.compare_exchange(0, WITHDRAWN, AcqRel, Acquire),
            Ok(_) | Err(WITHDRAWN)
        )
    }

    /// Call this only while it is withdrawn.
    pub fn restore(&self) {
        self.in_use.store(0, Release);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.in_use.load(Acquire) == WITHDRAWN
    }
}

impl Drop for OpenPort {
    fn drop(&mut self) {
        // After a failed reset the driver may have freed what closing would free again.
        if !self.is_withdrawn() {
            let mut claimed = CLAIMED.lock().unwrap_or_else(PoisonError::into_inner);
            // SAFETY: every queue holds a reference, so none is in use.
            unsafe { sys::lw_port_close(self.id) };
            // DPDK gives its number to the next device.
            claimed.remove(&self.id);
        }
    }
}

/// All the RX and TX queues of a port. They cannot be copied, since a queue must be used by one
/// thread at a time.
#[derive(Debug)]
pub struct Queues {
    pub rx: Vec<RxQueue>,
    pub tx: Vec<TxQueue>,
}

impl Queues {
    /// Call this once, when the port has started.
    pub(super) fn new(open: &Arc<OpenPort>, setup: &PortSetup) -> Self {
        let Quirks { short_polls, padding, empty_bursts, .. } = setup.quirks;
        let receive: Burst = if short_polls { sys::lw_rx_short_burst } else { sys::lw_rx_burst };
        let send: Burst = if padding { sys::lw_tx_padded_burst } else { sys::lw_tx_burst };
        let tx = |n| TxQueue { queue: Queue::new(open, n, send), empty_bursts };
        Self {
            rx: (0..setup.rx_queues).map(|n| RxQueue(Queue::new(open, n, receive))).collect(),
            tx: (0..setup.tx_queues).map(tx).collect(),
        }
    }
}

/// Takes a port, a queue, and an array with its length. Returns how many frames it moved.
type Burst = unsafe extern "C" fn(u16, u16, *mut *mut sys::lw_mbuf, u16) -> u16;

extern "C" fn move_nothing(_: u16, _: u16, _: *mut *mut sys::lw_mbuf, _: u16) -> u16 {
    0
}

#[derive(Debug)]
struct Queue {
    /// A pause trades this for another function, so that no burst has to ask whether there is one.
    burst: Burst,
    port: u16,
    queue: u16,
    /// The real function, during a pause.
    set_aside: Option<Burst>,
    open: Arc<OpenPort>,
}

impl Queue {
    fn new(open: &Arc<OpenPort>, queue: u16, burst: Burst) -> Self {
        open.in_use.fetch_add(1, AcqRel);
        Self { burst, port: open.id, queue, set_aside: None, open: open.clone() }
    }

    fn set_paused(&mut self, paused: bool) {
        let one_more = |count| (count != WITHDRAWN).then(|| count + 1);
        match self.set_aside {
            None if paused => {
                self.set_aside = Some(std::mem::replace(&mut self.burst, move_nothing));
                self.open.in_use.fetch_sub(1, Release);
            }
            Some(burst)
                if !paused && self.open.in_use.fetch_update(AcqRel, Acquire, one_more).is_ok() =>
            {
                (self.burst, self.set_aside) = (burst, None);
            }
            _ => {}
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.set_paused(true);
    }
}

/// One of a port's receive queues.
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
            let count = usize::from((self.0.burst)(self.0.port, self.0.queue, slots.cast(), room));
            into.set_len(into.len() + count);
            count
        }
    }

    /// A paused queue receives nothing. It stays paused while its port is being reset.
    pub fn set_paused(&mut self, paused: bool) {
        self.0.set_paused(paused);
    }
}

/// One of a port's transmit queues.
#[derive(Debug)]
pub struct TxQueue {
    queue: Queue,
    empty_bursts: bool,
}

impl TxQueue {
    /// Gives the driver as many of `frames` as it takes, and returns how many. The rest stay.
    #[inline]
    pub fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let Queue { burst, port, queue, .. } = self.queue;
        let count = u16::try_from(frames.len()).unwrap_or(u16::MAX);
        // SAFETY: the queue is ours alone. The driver owns the first `sent`, which we forget.
        let sent = unsafe { burst(port, queue, frames.as_mut_ptr().cast(), count) };
        forget_front(frames, sent.into());
        sent.into()
    }

    /// Lets a driver send frames of its own on a quiet link. Call it every 100 ms at least.
    #[inline]
    pub fn keep_alive(&mut self) {
        if self.empty_bursts {
            self.send(&mut Vec::new());
        }
    }

    /// A paused queue takes nothing. It stays paused while its port is being reset.
    pub fn set_paused(&mut self, paused: bool) {
        self.queue.set_paused(paused);
    }
}
