//! Another lcore's TX queue, as the port's scheduler sees it.

use laneway_packet::{DropCounts, DropReason};
use laneway_qos::units::Nanos;
use laneway_qos::{Departure, Departures, Output};

use crate::datapath::BURST;
use crate::datapath::handoff::{ReturnRings, Rewrite, TxStatus};
use crate::datapath::tx::Frame;
use crate::sizes::ORDERS;

/// A home that has no room for more orders is waited for this long, in case it is only behind.
const BRIEF_WAIT: Nanos = Nanos::from_micros(100);

/// Whether a home can be given orders.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HomeState {
    Ready,
    /// Its TX queue or its ring is full. The port's queue must stay in the scheduler meanwhile.
    Full,
    /// It has stopped answering. Its packets are dropped as their turns come, so that they hold up
    /// nobody. They still take their time, or a short stall would lose its whole backlog at once.
    Stalled,
}

/// The scheduler's record of another lcore's TX queue: the orders that await their receipts, and
/// whether that lcore still answers.
pub(super) struct RemoteQueue<F> {
    rings: ReturnRings<F>,
    /// The records are of every order that awaits its receipt. The handles, which belong to the
    /// last of them, are of those not yet given to the home.
    pub released: Departures<F>,
    pub discards: Vec<F>,
    orders_given: u64,
    heard_at: Nanos,
    judged_at: Nanos,
    refusing: bool,
    state: HomeState,
}

impl<F: Frame> RemoteQueue<F> {
    pub fn new(rings: ReturnRings<F>) -> Self {
        Self {
            rings,
            released: Departures::new(ORDERS + BURST),
            discards: Vec::with_capacity(BURST),
            orders_given: 0,
            heard_at: Nanos::ZERO,
            judged_at: Nanos::ZERO,
            refusing: false,
            state: HomeState::Ready,
        }
    }

    /// Counts the packets that the home has answered for, and returns how many it sent.
    #[inline]
    pub fn read_receipts(&mut self, output: &mut Output<F>, drops: &mut DropCounts) -> usize {
        let (records, mut answered, mut sent) = (&mut self.released.records, 0, 0);
        // With nothing outstanding, looking would only fetch the home's position.
        while answered < records.len()
            && let Some(receipt) = self.rings.receipts.pop()
        {
            let covered =
                records.get(answered..answered + receipt.count as usize).unwrap_or_default();
            if receipt.status == TxStatus::LinkDown {
                output.record_dropped(covered);
                drops.count(DropReason::LinkDown, covered.len());
            } else {
                // The way back is part of the delay.
                output.record_sent(covered, receipt.time);
                sent += covered.len();
            }
            answered += covered.len();
            (self.heard_at, self.refusing) =
                (receipt.time, receipt.status == TxStatus::ThenRefused);
        }
        if answered > 0 {
            records.drain(..answered);
        }
        sent
    }

    /// A home that owes an answer and is silent for longer than `stall_timeout` has stalled.
    #[inline]
    pub fn update_state(&mut self, now: Nanos, stall_timeout: Nanos) -> HomeState {
        let records = &self.released.records;
        // While the scheduler itself was paused, the home may have had nothing to answer.
        let own_pause = now.since(std::mem::replace(&mut self.judged_at, now) + BRIEF_WAIT);
        let silence = records.first().map_or(Nanos::ZERO, |oldest| {
            self.heard_at = (oldest.start.max(self.heard_at) + own_pause).min(now);
            now.since(self.heard_at)
        });
        let no_room = records.len() + BURST > ORDERS;
        self.state = if silence > stall_timeout || no_room && !self.refusing && silence > BRIEF_WAIT
        {
            HomeState::Stalled
        } else if self.refusing || no_room {
            HomeState::Full
        } else {
            HomeState::Ready
        };
        self.state
    }

    #[inline]
    pub fn is_refusing(&self) -> bool {
        self.refusing
    }

    /// Gives the home the packets that were just released, or drops them if it has stalled.
    #[inline]
    pub fn give_orders(&mut self, output: &mut Output<F>, drops: &mut DropCounts) {
        let Departures { handles, records, .. } = &mut self.released;
        if handles.is_empty() {
            return;
        }
        let earlier = records.len() - handles.len();
        if self.state == HomeState::Stalled {
            drop_unsent(&records[earlier..], output, drops);
            records.truncate(earlier);
            return F::free_all(handles);
        }
        if output.may_rewrite() {
            for (number, Departure { meta, .. }) in (self.orders_given..).zip(&records[earlier..]) {
                if meta.needs_rewrite() {
                    let _ = self.rings.rewrites.push(Rewrite { number, meta: *meta });
                }
            }
        }
        // Both rings have room for every order that awaits its receipt.
        let count = self.rings.orders.push_all(handles);
        self.orders_given += count as u64;
    }

    /// Sends dropped packets home to be freed. Any lcore may free a buffer, only more slowly.
    #[inline]
    pub fn give_discards(&mut self) {
        self.rings.discards.push_all(&mut self.discards);
        F::free_all(&mut self.discards);
    }

    #[inline]
    pub fn prefetch_position(&self) {
        self.rings.receipts.prefetch_position();
    }

    #[inline]
    pub fn prefetch(&mut self) {
        self.rings.receipts.prefetch(4);
        self.rings.orders.prefetch();
        self.rings.discards.prefetch();
    }
}

#[cold]
fn drop_unsent<F: Frame>(records: &[Departure], output: &mut Output<F>, drops: &mut DropCounts) {
    output.record_dropped(records);
    drops.count(DropReason::HandoffFull, records.len());
}
