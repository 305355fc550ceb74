//! The rings between an lcore that receives packets, their home, and the lcore that schedules
//! their output port.
//!
//! Descriptors go to the scheduler, which never reads a buffer. If the home has a TX queue of its
//! own on that port, each buffer comes back in an order, to be sent or freed where it is already
//! in the cache. The home then answers with a receipt, and only that makes a packet count as sent.

use laneway_qos::ring::{Consumer, Producer, channel};
use laneway_qos::units::Nanos;
use laneway_qos::{Descriptor, Metadata};

use super::BURST;
use super::tx::{Frame, TxBurst};
use crate::sizes::{DISCARDS, ORDERS};

const RECEIPTS: usize = 256;

/// The header of a burst in the ring: the next `count` descriptors arrived together.
struct Batch {
    arrival: Nanos,
    count: usize,
}

/// The DSCP or the ECN mark in `meta`, which is to be written into the frame of the `number`th order.
pub(super) struct Rewrite {
    pub number: u64,
    pub meta: Metadata,
}

/// A home's report to the scheduler of what became of its next `count` orders, at `time`.
#[derive(Clone, Copy)]
pub(super) struct Receipt {
    pub time: Nanos,
    pub count: u32,
    pub status: TxStatus,
}

/// What a home did with the frames that a [`Receipt`] covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TxStatus {
    Sent,
    /// They were sent, but the TX queue refused the next.
    ThenRefused,
    LinkDown,
}

/// The receiving lcore's end of a hand-off: it sends descriptors to a port's scheduler, and carries
/// out the orders that come back.
pub struct HandoffSender<F, W> {
    batches: Producer<Batch>,
    descriptors: Producer<Descriptor<F>>,
    /// `None` if the scheduler's lcore sends the frames itself.
    transmitter: Option<Transmitter<F, W>>,
}

/// A home's own TX queue on a port, with the rings that tell it what to send and to free.
struct Transmitter<F, W> {
    tx_queue: W,
    orders: Consumer<F>,
    rewrites: Consumer<Rewrite>,
    discards: Consumer<F>,
    receipts: Producer<Receipt>,
    orders_read: u64,
    /// Frames that the TX queue has yet to take.
    sending: Vec<F>,
    freeing: Vec<F>,
}

/// The scheduling lcore's end of a hand-off, from which it takes one other lcore's descriptors.
pub struct HandoffReceiver<F> {
    batches: Consumer<Batch>,
    descriptors: Consumer<Descriptor<F>>,
    pub(super) return_rings: Option<ReturnRings<F>>,
    /// Set by each batch, and cleared by the lcore as it times its work.
    pub(super) has_taken: bool,
}

/// The scheduler's rings to a home that has its own TX queue.
pub(super) struct ReturnRings<F> {
    pub orders: Producer<F>,
    pub rewrites: Producer<Rewrite>,
    pub discards: Producer<F>,
    pub receipts: Consumer<Receipt>,
}

/// Makes both ends of a hand-off. `tx_queue` is the home's own on the port, if it has one.
pub fn handoff<F: Frame, W>(tx_queue: Option<W>) -> (HandoffSender<F, W>, HandoffReceiver<F>) {
    let capacity = if tx_queue.is_some() { ORDERS } else { 2 * ORDERS };
    let (batches, descriptors) = (channel(capacity), channel(capacity));
    let ends = tx_queue.map(|tx_queue| {
        let (orders, rewrites) = (channel(ORDERS), channel(ORDERS));
        let (discards, receipts) = (channel(DISCARDS), channel(RECEIPTS));
        let transmitter = Transmitter {
            tx_queue,
            orders: orders.1,
            rewrites: rewrites.1,
            discards: discards.1,
            receipts: receipts.0,
            orders_read: 0,
            sending: Vec::with_capacity(BURST),
            freeing: Vec::with_capacity(DISCARDS),
        };
        let (orders, rewrites, discards, receipts) = (orders.0, rewrites.0, discards.0, receipts.1);
        (transmitter, ReturnRings { orders, rewrites, discards, receipts })
    });
    let (transmitter, return_rings) = ends.unzip();
    (
        HandoffSender { batches: batches.0, descriptors: descriptors.0, transmitter },
        HandoffReceiver {
            batches: batches.1,
            descriptors: descriptors.1,
            return_rings,
            has_taken: false,
        },
    )
}

impl<F: Frame, W: TxBurst<F>> HandoffSender<F, W> {
    /// Hands over as many of `packets` as there is room for. The rest stay.
    #[inline]
    pub fn hand_over(&mut self, packets: &mut Vec<Descriptor<F>>, arrival: Nanos) {
        if self.batches.room_for(1) == 0 {
            return;
        }
        let count = self.descriptors.push_all(packets);
        if count > 0 {
            let _ = self.batches.push(Batch { arrival, count });
        }
    }

    /// Whether it has a TX queue of its own.
    pub fn transmits(&self) -> bool {
        self.transmitter.is_some()
    }

    /// The home's own TX queue, if it has one.
    pub fn tx_queue(&mut self) -> Option<&mut W> {
        self.transmitter.as_mut().map(|transmitter| &mut transmitter.tx_queue)
    }

    /// How many frames its TX queue has refused, and must be offered again.
    #[inline]
    pub fn refused(&self) -> usize {
        self.transmitter.as_ref().map_or(0, |transmitter| transmitter.sending.len())
    }

    /// Prefetches the ring positions that show whether there are orders.
    #[inline]
    pub fn prefetch_positions(&self) {
        if let Some(transmitter) = &self.transmitter {
            transmitter.orders.prefetch_position();
            transmitter.discards.prefetch_position();
        }
    }

    /// Starts fetching the orders, and the places where it will write next.
    #[inline]
    pub fn prefetch(&mut self) {
        self.descriptors.prefetch();
        self.batches.prefetch();
        if let Some(transmitter) = &mut self.transmitter {
            transmitter.receipts.prefetch();
            transmitter.orders.prefetch(2 * BURST);
            transmitter.discards.prefetch(BURST);
        }
    }

    /// Carries out every order that has come, and returns whether there was any. `mirror` is
    /// shown each frame that is to be sent, once.
    #[inline]
    pub fn carry_out_orders(
        &mut self,
        now: impl Fn() -> Nanos,
        link_up: bool,
        mirror: impl FnMut(&[F]),
    ) -> bool {
        self.transmitter
            .as_mut()
            .is_some_and(|transmitter| transmitter.carry_out_orders(now, link_up, mirror))
    }
}

impl<F: Frame, W: TxBurst<F>> Transmitter<F, W> {
    #[inline]
    fn carry_out_orders(
        &mut self,
        now: impl Fn() -> Nanos,
        link_up: bool,
        mut mirror: impl FnMut(&[F]),
    ) -> bool {
        let mut busy = self.discards.pop_into(&mut self.freeing) > 0;
        F::prefetch_all(&self.freeing);
        F::free_all(&mut self.freeing);
        for _ in 0..ORDERS / BURST {
            if self.sending.is_empty() {
                if self.read_orders() == 0 {
                    break;
                }
                F::prefetch_all(&self.sending);
                mirror(&self.sending);
            }
            busy = true;
            if self.receipts.room_for(1) == 0 {
                break;
            }
            let (time, offered) = (now(), self.sending.len());
            let (count, status) = match link_up.then(|| self.tx_queue.send(&mut self.sending)) {
                Some(count) if count == offered => (count, TxStatus::Sent),
                Some(count) => (count, TxStatus::ThenRefused),
                None => (self.sending.drain(..).count(), TxStatus::LinkDown),
            };
            let _ = self.receipts.push(Receipt { time, count: count as u32, status });
            // Looking for more would only fetch the scheduler's position again.
            if count < BURST {
                break;
            }
        }
        busy
    }

    #[inline]
    fn read_orders(&mut self) -> usize {
        let (first, count) = (self.orders_read, self.orders.pop_into(&mut self.sending));
        self.orders_read += count as u64;
        while count > 0
            && let Some(rewrite) = self.rewrites.pop_if(|rewrite| rewrite.number < self.orders_read)
        {
            if let Some(frame) = self.sending.get_mut(rewrite.number.wrapping_sub(first) as usize) {
                frame.rewrite(rewrite.meta);
            }
        }
        count
    }
}

impl<F> HandoffReceiver<F> {
    /// The most batches that can be waiting.
    pub(super) const MOST_BATCHES: usize = 2 * ORDERS;

    /// Moves one batch to `packets`, which is empty, and returns when it arrived.
    #[inline]
    pub(super) fn take(&mut self, packets: &mut Vec<Descriptor<F>>) -> Option<Nanos> {
        let Batch { arrival, count } = self.batches.pop()?;
        self.has_taken = true;
        self.descriptors.pop_up_to(count, packets);
        self.descriptors.prefetch_known(BURST);
        Some(arrival)
    }

    /// How many batches are waiting.
    #[inline]
    pub(super) fn batches(&mut self) -> usize {
        self.batches.ready(Self::MOST_BATCHES)
    }

    #[inline]
    pub(super) fn prefetch_positions(&self) {
        self.batches.prefetch_position();
        self.descriptors.prefetch_position();
    }

    #[inline]
    pub(super) fn prefetch(&mut self) {
        self.batches.prefetch(4);
        self.descriptors.prefetch(BURST);
    }
}
