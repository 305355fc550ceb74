//! One simulated port: the router's [`Output`], and what only virtual time allows.

use laneway_config::Config;
use laneway_packet::{DropCounts, DropReason, ethernet};
use laneway_qos::settings;
use laneway_qos::tree::Census;
use laneway_qos::tree::{Roster, Slot, flow_of};
use laneway_qos::units::Nanos;
use laneway_qos::{
    ChosenClass, ClassStats, Departure, Departures, EnqueueResult, Output, Pacing, Packet,
    PacketInfo,
};

use super::matching::subscribers_of_entries;
use super::observer::PacketTransit;
use super::{Lengths, Options, PortOutcome, Token, Windows};

/// A frame that a simulated port has sent. Its last bit is due at `finish`.
pub struct Sent {
    pub token: Token,
    pub record: Departure,
    pub finish: Nanos,
}

/// The frames that a preemptive link has begun.
struct PreemptedFrames {
    on_wire: Option<(Token, Departure)>,
    /// Each with the time that it still needs. The last is of the highest class.
    interrupted: Vec<(Token, Departure, Nanos)>,
    /// The packets in each class's queue.
    queued: Vec<u32>,
}

/// A simulated port: the router's own [`Output`], with a propagation delay and any preemption.
pub struct SimPort {
    pub output: Output<Token>,
    /// When it next has something to decide.
    pub due: Nanos,
    pub propagation: Nanos,
    pub outcome: PortOutcome,
    /// Packets that came earlier are not counted.
    counted_from: Nanos,
    preemption: Option<PreemptedFrames>,
    roster: Option<Roster>,
    rates: Option<(Census, Nanos)>,
    /// The subscriber of each traffic entry.
    subscribers: Vec<Slot>,
    leaving: Departures<Token>,
    /// What the AQMs dropped in the last [`serve`](Self::serve), for the network to take.
    pub early_drops: Vec<Packet<Token>>,
}

impl SimPort {
    pub fn new(config: &Config, index: usize, options: &Options) -> settings::Result<Self> {
        let (port, classes) = (&config.ports[index], config.classes.len());
        let link = port.require_link()?;
        let preemptive = config.policy(port).is_preemptive();
        if preemptive && link.vacations.is_some() {
            return Err(port
                .place
                .error("a link with `vacations` cannot be preemptive too; drop one of the two"));
        }
        let (mut output, roster) = config.output_with_roster(index, &link, Pacing::EXACT)?;
        output.tree().into_iter().for_each(|tree| tree.counted_from = options.warmup);
        Ok(Self {
            output,
            roster,
            rates: None,
            subscribers: subscribers_of_entries(config, index),
            due: Nanos::MAX,
            propagation: port.propagation,
            outcome: PortOutcome {
                port: index,
                link,
                classes: vec![ClassStats::default(); classes],
                subscribers: None,
                sojourns: vec![0; classes],
                windows: options.window.map(|width| Windows::new(options.warmup, width, classes)),
                lengths: vec![
                    Lengths::new(options.warmup);
                    if options.queue_lengths { classes + 1 } else { 0 }
                ],
            },
            counted_from: Nanos::MAX,
            preemption: preemptive.then(|| PreemptedFrames {
                on_wire: None,
                interrupted: Vec::new(),
                queued: vec![0; classes],
            }),
            leaving: Departures::new(1),
            early_drops: Vec::new(),
        })
    }

    /// Forgets the warm-up.
    pub fn begin_counting(&mut self, from: Nanos) {
        self.counted_from = from;
        self.output.swap_stats(&mut self.outcome.classes);
        self.outcome.classes.iter_mut().for_each(ClassStats::clear);
    }

    pub fn finish(mut self, end: Nanos) -> PortOutcome {
        self.output.swap_stats(&mut self.outcome.classes);
        self.outcome.lengths.iter_mut().for_each(|lengths| lengths.change(end, 0));
        self.outcome.subscribers = self.roster.map(|roster| {
            let mut census = roster.census(true);
            self.rates.iter().for_each(|(earlier, time)| census.take_rates(earlier, *time));
            census
        });
        self.outcome
    }

    /// Ends the subscribers' rates, which have been counted for `time`. A slow one may drain for long.
    pub fn end_rates(&mut self, time: Nanos) {
        self.rates = self
            .roster
            .as_ref()
            .filter(|_| time > Nanos::ZERO)
            .map(|roster| (roster.census(false), time));
    }

    /// Returns the arrival's class, and the packet that was dropped, if any.
    #[inline(always)]
    pub fn arrive(
        &mut self,
        packet: Packet<Token>,
        transit: &PacketTransit,
        drops: &mut DropCounts,
    ) -> (usize, Option<(Token, DropReason)>) {
        let (now, frame_bytes) = (packet.arrival, packet.bytes());
        let mut info = PacketInfo {
            frame_bytes,
            ip_bytes: frame_bytes.saturating_sub(ethernet::HEADER as u32),
            dscp: packet.meta.dscp(),
            ecn: transit.ecn,
            // A rule's class is known only to the router that has the rule.
            class: if transit.hop == 0 { transit.chosen } else { ChosenClass::NONE },
            flow: packet.handle.flow(),
        };
        if let Some(entry) = transit.entry.filter(|_| self.roster.is_some()) {
            let slot = self.subscribers.get(entry as usize).copied().unwrap_or(0);
            info.flow = flow_of(slot, info.flow);
        }
        let EnqueueResult { meta, dropped } = self.output.offer(packet.handle, now, info);
        self.length_changed(now, meta.origin(), 1);
        if let Some(windows) = self.outcome.windows.as_mut().filter(|_| now >= self.counted_from) {
            windows.offered(now, meta.origin());
        }
        if let Some((lost, reason)) = &dropped {
            self.count_drop(lost, *reason, now, drops);
        } else if let Some(begun) = &mut self.preemption {
            begun.queued[meta.class()] += 1;
            let busy = self.output.clock().free_at() > now;
            if let Some((token, record)) =
                begun.on_wire.take_if(|(_, r)| busy && meta.class() < r.meta.class())
            {
                begun.interrupted.push((token, record, self.output.clock().preempt(now)));
            }
        }
        self.set_due(now);
        (meta.origin(), dropped.map(|(lost, reason)| (lost.handle, reason)))
    }

    fn count_drop(
        &mut self,
        lost: &Packet<Token>,
        reason: DropReason,
        now: Nanos,
        drops: &mut DropCounts,
    ) {
        self.length_changed(now, lost.meta.origin(), -1);
        if lost.arrival < self.counted_from {
            self.output.disregard_drop(lost);
        } else {
            drops.count(reason, 1);
            if let Some(windows) = &mut self.outcome.windows {
                windows.dropped(now, lost.meta.origin());
            }
        }
    }

    /// Makes the decision that is due. A frame is returned once its end is certain.
    #[inline(always)]
    pub fn serve(&mut self, drops: &mut DropCounts) -> Option<Sent> {
        let now = self.due;
        let sent = if self.preemption.is_some() {
            self.serve_preemptively(now)
        } else {
            self.start_next(now)
        };
        if !self.output.dropped().is_empty() {
            let mut dropped = std::mem::take(&mut self.early_drops);
            dropped.append(self.output.dropped());
            dropped.iter().for_each(|lost| self.count_drop(lost, DropReason::Aqm, now, drops));
            self.early_drops = dropped;
        }
        self.set_due(now);
        let (token, record) = sent?;
        let finish = self.output.clock().free_at();
        if record.arrival >= self.counted_from {
            self.outcome.sojourns[record.meta.origin()] +=
                u128::from(finish.since(record.arrival).0);
        }
        Some(Sent { token, record, finish })
    }

    #[inline(always)]
    fn start_next(&mut self, now: Nanos) -> Option<(Token, Departure)> {
        self.output.release(now, &mut self.leaving);
        let (token, record) = self.leaving.handles.pop().zip(self.leaving.records.pop())?;
        self.length_changed(now, record.meta.origin(), -1);
        if record.arrival >= self.counted_from {
            self.output.record_sent(&[record], now);
            if let Some(windows) = &mut self.outcome.windows {
                let (class, delay) = (record.meta.origin(), now.since(record.arrival));
                windows.sent(now, class, delay, self.output.is_late(class, delay));
            }
        }
        Some((token, record))
    }

    fn serve_preemptively(&mut self, now: Nanos) -> Option<(Token, Departure)> {
        let begun = self.preemption.as_mut()?;
        if let Some(finished) = begun.on_wire.take() {
            return Some(finished);
        }
        let highest = begun.queued.iter().position(|&count| count > 0).unwrap_or(usize::MAX);
        if let Some((token, record, left)) =
            begun.interrupted.pop_if(|(_, r, _)| r.meta.class() <= highest)
        {
            self.output.clock().occupy(left);
            begun.on_wire = Some((token, record));
        } else {
            begun.queued[highest] -= 1;
            let started = self.start_next(now);
            self.preemption.as_mut()?.on_wire = started;
        }
        None
    }

    #[inline(always)]
    fn set_due(&mut self, now: Nanos) {
        let begun = self
            .preemption
            .as_ref()
            .is_some_and(|b| b.on_wire.is_some() || !b.interrupted.is_empty());
        let has_work = begun || self.output.waiting() > 0;
        self.due = if has_work { self.output.next_due().max(now) } else { Nanos::MAX };
    }

    #[inline(always)]
    fn length_changed(&mut self, now: Nanos, class: usize, by: isize) {
        if let Some((all, classes)) = self.outcome.lengths.split_last_mut() {
            classes[class].change(now, by);
            all.change(now, by);
        }
    }
}
