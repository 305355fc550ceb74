//! A port's output stage: its one [`Output`], joined to every lcore that feeds it or sends for it.

mod remote;
#[cfg(test)]
mod tests;

use laneway_packet::{DropCounts, DropReason};
use laneway_qos::ring::Picker;
use laneway_qos::units::Nanos;
use laneway_qos::{Departures, Descriptor, Output, Packet, Revision, TxQueueId};

use super::handoff::HandoffReceiver;
use super::tx::{Frame, TxBurst};
use super::{BURST, Recorder};
use remote::{HomeState, RemoteQueue};

/// The most bursts sent in one round, so that catching up does not starve the RX queues.
const BURSTS_A_ROUND: usize = 4;
/// Within a round, the time and the receipts are read again once they are this old.
const STALE_AFTER: Nanos = Nanos::from_micros(5);
/// A home may be silent for the port's `catch_up`, or for this long if that is less.
const MIN_STALL_TIMEOUT: Nanos = Nanos::from_millis(1);

/// A port's output stage, on the lcore that schedules it. It feeds the [`Output`] from every lcore,
/// and passes each packet that is released to the right TX queue.
pub struct Egress<F, W> {
    pub output: Output<F>,
    /// This lcore's TX queue.
    tx_queue: W,
    /// Released to that queue, but not yet taken by it.
    released: Departures<F>,
    /// The router's own neighbour traffic, which goes before any class and counts in none.
    pub urgent: Vec<F>,
    /// An urgent frame that the link clock has released, but the TX queue has not yet taken.
    urgent_pending: Vec<F>,
    /// One from each other lcore that receives, with the queue that its packets leave by.
    pub(super) receivers: Vec<(HandoffReceiver<F>, TxQueueId)>,
    /// The other lcores' TX queues. The nth has [`TxQueueId`] n + 1.
    remote: Vec<RemoteQueue<F>>,
    /// How long a home may sleep between polls.
    idle_sleep: Nanos,
    /// Stops releasing packets. It is set at shutdown, so that the last receipts can come in.
    pub halted: bool,
    pub recorder: Option<Box<Recorder>>,
    /// How many packets were queued since `serve` last ran.
    unserved: usize,
    // Scratch space.
    arrivals: Vec<Descriptor<F>>,
    chosen: Departures<F>,
    to_free: Vec<F>,
}

impl<F: Frame, W: TxBurst<F>> Egress<F, W> {
    pub fn new(
        output: Output<F>,
        tx_queue: W,
        receivers: Vec<HandoffReceiver<F>>,
        idle_sleep: Nanos,
    ) -> Self {
        let mut remote = Vec::new();
        let with_queue_id = |mut receiver: HandoffReceiver<F>| match receiver.return_rings.take() {
            Some(rings) => {
                remote.push(RemoteQueue::new(rings));
                (receiver, TxQueueId::new(remote.len()))
            }
            None => (receiver, TxQueueId::SCHEDULER),
        };
        Self {
            output,
            tx_queue,
            released: Departures::new(BURST),
            urgent: Vec::with_capacity(BURST),
            urgent_pending: Vec::with_capacity(1),
            receivers: receivers.into_iter().map(with_queue_id).collect(),
            remote,
            idle_sleep,
            halted: false,
            recorder: None,
            unserved: 0,
            arrivals: Vec::with_capacity(BURST),
            chosen: Departures::new(BURST),
            to_free: Vec::with_capacity(BURST),
        }
    }

    /// Queues up to a burst of packets that are to leave by this lcore's TX queue.
    #[inline]
    pub fn offer(
        &mut self,
        packets: &mut Vec<Descriptor<F>>,
        arrival: Nanos,
        drops: &mut DropCounts,
    ) {
        self.unserved += packets.len();
        if let Some(recorder) = &mut self.recorder {
            recorder.note(packets, arrival);
        }
        self.output.offer_burst(packets, arrival, TxQueueId::SCHEDULER);
        self.discard_dropped(drops);
    }

    #[inline]
    fn discard_dropped(&mut self, drops: &mut DropCounts) {
        if self.output.dropped().is_empty() {
            return;
        }
        for Packet { handle, meta, .. } in self.output.dropped().drain(..) {
            drops.count(meta.drop_reason(), 1);
            let home = self.remote.get_mut(meta.tx_queue_id().index().wrapping_sub(1));
            home.map_or(&mut self.to_free, |home| &mut home.discards).push(handle);
        }
        self.remote.iter_mut().for_each(RemoteQueue::give_discards);
        F::prefetch_all(&self.to_free);
        F::free_all(&mut self.to_free);
    }

    /// Prefetches the ring positions that show whether other lcores have written anything.
    #[inline]
    pub fn prefetch_positions(&self) {
        self.receivers.iter().for_each(|(receiver, _)| receiver.prefetch_positions());
        self.remote.iter().for_each(RemoteQueue::prefetch_position);
    }

    /// Starts fetching what they have written.
    #[inline]
    pub fn prefetch(&mut self) {
        self.receivers.iter_mut().for_each(|(receiver, _)| receiver.prefetch());
        self.remote.iter_mut().for_each(RemoteQueue::prefetch);
    }

    /// Takes in what other lcores have handed over, and sends what is due. Returns how many frames
    /// are newly known to have left. `mirror` sees each frame for this lcore's TX queue once.
    #[inline]
    pub fn run(
        &mut self,
        (mut now, clock): (Nanos, impl Fn() -> Nanos),
        link_up: bool,
        drops: &mut DropCounts,
        mut mirror: impl FnMut(&[F]),
    ) -> usize {
        if self.receivers.is_empty() && self.is_empty() {
            self.output.clock().advance(now, true);
            return 0;
        }
        let mut sent = self.catch_up(now, drops);
        // The rings are blind to class, so no backlog may stand in them.
        for receiver in 0..self.receivers.len() {
            for _ in 0..self.receivers[receiver].0.batches() {
                // After a stall, a whole ring at once would overflow queues that the wire can empty.
                if self.unserved > BURST / 2 {
                    sent += self.serve(now, link_up, drops, &mut mirror);
                    // It also takes so long that the horizon would seem used up, and the homes silent.
                    let later = clock();
                    if later > now + STALE_AFTER {
                        now = later;
                        sent += self.catch_up(now, drops);
                    }
                }
                self.take_batch(receiver, drops);
            }
        }
        sent + self.serve(now, link_up, drops, &mut mirror)
    }

    /// Reads the homes' receipts, and returns how many frames they have sent.
    #[inline]
    fn catch_up(&mut self, now: Nanos, drops: &mut DropCounts) -> usize {
        self.output.note_time(now);
        self.remote.iter_mut().map(|remote| remote.read_receipts(&mut self.output, drops)).sum()
    }

    #[inline]
    fn take_batch(&mut self, receiver: usize, drops: &mut DropCounts) {
        let (receiver, tx_queue_id) = &mut self.receivers[receiver];
        let Some(arrival) = receiver.take(&mut self.arrivals) else { return };
        self.unserved += self.arrivals.len();
        if let Some(recorder) = &mut self.recorder {
            recorder.note(&self.arrivals, arrival);
        }
        self.output.offer_burst(&mut self.arrivals, arrival, *tx_queue_id);
        self.discard_dropped(drops);
    }

    /// Sends what is due: refused frames, urgent ones, then the scheduler's. Returns how many left.
    #[inline(never)]
    fn serve(
        &mut self,
        now: Nanos,
        link_up: bool,
        drops: &mut DropCounts,
        mirror: &mut impl FnMut(&[F]),
    ) -> usize {
        self.unserved = 0;
        if !link_up {
            self.discard(now, drops);
            return 0;
        }
        let mut sent = if self.released.handles.is_empty() { 0 } else { self.flush(now) };
        if !(self.urgent.is_empty() && self.urgent_pending.is_empty()) {
            sent += self.send_urgent(now, mirror);
            if !(self.urgent.is_empty() && self.urgent_pending.is_empty()) {
                return sent;
            }
        }
        for _ in 0..BURSTS_A_ROUND {
            // While any TX queue refuses, the queue must stay in the scheduler.
            if self.halted || !self.released.handles.is_empty() || self.is_any_home_full(now) {
                break;
            }
            let more = self.release(now, drops) == BURST && self.output.waiting() > 0;
            if !self.released.handles.is_empty() {
                if self.output.waiting() > 0 {
                    F::prefetch_all(&self.released.handles);
                }
                self.rewrite_frames();
                mirror(&self.released.handles);
                sent += self.flush(now);
            }
            if !more {
                break;
            }
        }
        sent
    }

    #[inline]
    fn is_any_home_full(&mut self, now: Nanos) -> bool {
        let mut full = false;
        for remote in &mut self.remote {
            let stall_timeout =
                self.output.clock().pacing().catch_up.max(MIN_STALL_TIMEOUT) + self.idle_sleep;
            if remote.update_state(now, stall_timeout) == HomeState::Full {
                full = true;
                if remote.is_refusing() {
                    // A wire that takes nothing has no lost time to make up.
                    self.output.clock().advance(now, true);
                }
            }
        }
        full
    }

    /// Releases up to a burst, each packet towards its own TX queue, and returns how many.
    #[inline]
    fn release(&mut self, now: Nanos, drops: &mut DropCounts) -> usize {
        if self.remote.is_empty() {
            self.output.release(now, &mut self.released);
            self.discard_dropped(drops);
            return self.released.handles.len();
        }
        self.output.release(now, &mut self.chosen);
        self.discard_dropped(drops);
        let count = self.chosen.handles.len();
        if count > 0 {
            self.sort_by_tx_queue();
            self.remote.iter_mut().for_each(|remote| remote.give_orders(&mut self.output, drops));
        }
        count
    }

    /// Moves each chosen packet to the list for its TX queue, in order.
    #[inline(never)]
    fn sort_by_tx_queue(&mut self) {
        let Self { chosen: Departures { handles, records, .. }, released, remote, .. } = self;
        let Some(first) = records.first().map(|record| record.meta.tx_queue_id()) else { return };
        if records.iter().all(|record| record.meta.tx_queue_id() == first) {
            let queue = queue_of(first, released, remote);
            queue.handles.append(handles);
            return queue.records.append(records);
        }
        let mut places = [[0u64; TxQueueId::COUNT]; BURST / 64];
        for (places, records) in places.iter_mut().zip(records.chunks(64)) {
            for (record, bit) in
                records.iter().zip(std::iter::successors(Some(1u64), |bit| Some(bit << 1)))
            {
                places[record.meta.tx_queue_id().index()] |= bit;
            }
        }
        let (mut handles, mut records) = (Picker::new(handles), Picker::new(records));
        for tx_queue_id in (0..=remote.len()).map(TxQueueId::new) {
            let queue = queue_of(tx_queue_id, released, remote);
            for (half, places) in places.iter().enumerate() {
                handles.move_to(
                    half,
                    places[tx_queue_id.index()],
                    &mut queue.handles,
                    |_, handle| handle,
                );
                records.move_to(
                    half,
                    places[tx_queue_id.index()],
                    &mut queue.records,
                    |_, record| record,
                );
            }
        }
    }

    /// Writes into the released frames any new DSCP or mark of congestion.
    #[inline]
    fn rewrite_frames(&mut self) {
        if self.output.may_rewrite() {
            let packets = self.released.handles.iter_mut().zip(&self.released.records);
            for (frame, record) in packets.filter(|(_, record)| record.meta.needs_rewrite()) {
                frame.rewrite(record.meta);
            }
        }
    }

    /// Offers the released frames to this lcore's TX queue, and counts those that it takes as sent.
    #[inline]
    fn flush(&mut self, now: Nanos) -> usize {
        let sent = self.tx_queue.send(&mut self.released.handles);
        self.output.record_sent(&self.released.records[..sent], now);
        self.released.records.drain(..sent);
        if !self.released.handles.is_empty() {
            // A wire that takes nothing has no lost time to make up.
            self.output.clock().advance(now, true);
        }
        sent
    }

    /// Sends ARP and neighbour discovery ahead of every class. They too are paced by the link
    /// clock.
    #[cold]
    fn send_urgent(&mut self, now: Nanos, mirror: &mut impl FnMut(&[F])) -> usize {
        let (idle, mut sent) = (self.output.waiting() == 0, 0);
        self.output.clock().advance(now, idle);
        loop {
            if self.urgent_pending.is_empty()
                && !self.urgent.is_empty()
                && self.output.clock().next_start(now).is_some()
            {
                self.urgent_pending.push(self.urgent.remove(0));
                self.output.clock().transmit(self.urgent_pending[0].length());
                mirror(&self.urgent_pending);
            }
            if self.urgent_pending.is_empty() || self.tx_queue.send(&mut self.urgent_pending) == 0 {
                return sent;
            }
            sent += 1;
        }
    }

    /// Drops a burst of what waits, for a link that is down.
    #[cold]
    fn discard(&mut self, now: Nanos, drops: &mut DropCounts) {
        self.output.clock().advance(now, true);
        self.output.release_unpaced(now, &mut self.released);
        self.output.record_dropped(&self.released.records);
        self.released.records.clear();
        for frames in [&mut self.released.handles, &mut self.urgent, &mut self.urgent_pending] {
            drops.count(DropReason::LinkDown, frames.len());
            F::free_all(frames);
        }
    }

    /// Takes a step of a reload. See [`Output::revise`].
    pub fn revise(&mut self, revision: &mut Revision, now: Nanos) {
        let remote = self.remote.iter_mut().flat_map(|remote| &mut remote.released.records);
        self.output.revise(revision, remote.chain(&mut self.released.records), now);
    }

    /// This lcore's TX queue.
    #[inline]
    pub fn tx_queue(&mut self) -> &mut W {
        &mut self.tx_queue
    }

    /// Whether any home has yet to answer for an order.
    #[inline]
    pub fn awaits_receipts(&self) -> bool {
        self.remote.iter().any(|remote| !remote.released.records.is_empty())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.output.waiting() == 0
            && self.released.handles.is_empty()
            && self.urgent.is_empty()
            && self.urgent_pending.is_empty()
            && !self.awaits_receipts()
    }
}

#[inline(always)]
fn queue_of<'a, F>(
    tx_queue_id: TxQueueId,
    own: &'a mut Departures<F>,
    remote: &'a mut [RemoteQueue<F>],
) -> &'a mut Departures<F> {
    remote.get_mut(tx_queue_id.index().wrapping_sub(1)).map_or(own, |remote| &mut remote.released)
}
