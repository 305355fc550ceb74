//! The built-in traffic generator. It feeds a ring port, and runs on the lcore that polls that
//! port.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use laneway_lab::traffic::{Arrival, Digest, Frames, Stamp, Stream};
use laneway_qos::DelayStats;
use laneway_qos::ring::Consumer;
use laneway_qos::units::Nanos;

use crate::dpdk::{Mbuf, Pool, RxQueue, TxQueue};

/// The most frames made in one round: as many as an lcore takes from one queue in a round.
const BURST: usize = laneway_qos::LONGEST_BURST;

/// Where a generator's packets come from: random draws, or a recorded trace.
pub enum ArrivalSource {
    Drawn(Stream),
    /// Another thread reads the trace, for as long as `reading` lives.
    Replayed {
        ring: Consumer<Arrival>,
        reading: Weak<()>,
    },
}

/// What a generator has sent.
#[derive(Clone, Debug)]
pub struct GeneratorStats {
    pub digest: Digest,
    /// How long after its planned time each packet was made.
    pub lateness: DelayStats,
    pub by_dscp: [u64; 64],
    /// Whether that was all of its plan.
    pub complete: bool,
}

/// One stretch of traffic for a [`Generator`] to send, and how far it has got.
pub struct GeneratorRun {
    source: ArrivalSource,
    frames: Frames,
    /// The time that the plan counts from.
    pub start: Nanos,
    /// Packets planned for this long after the start, or later, are not sent.
    length: Nanos,
    /// If each packet is to be stamped.
    pub trial: Option<u8>,
    upcoming: Option<Arrival>,
    generated_traffic: GeneratorStats,
    pub complete: Arc<AtomicBool>,
}

impl GeneratorRun {
    pub fn new(source: ArrivalSource, frames: Frames, length: Nanos) -> Box<Self> {
        let generated_traffic = GeneratorStats {
            digest: Digest::default(),
            lateness: DelayStats::default(),
            by_dscp: [0; 64],
            complete: false,
        };
        Box::new(Self {
            source,
            frames,
            start: Nanos::ZERO,
            length,
            trial: None,
            upcoming: None,
            generated_traffic,
            complete: Arc::default(),
        })
    }

    pub fn generated_traffic(&self) -> GeneratorStats {
        GeneratorStats {
            complete: self.complete.load(Ordering::Relaxed),
            ..self.generated_traffic.clone()
        }
    }

    #[inline]
    fn next_due(&mut self) -> Option<Nanos> {
        let mut may_grow = false;
        if self.upcoming.is_none() {
            self.upcoming = match &mut self.source {
                ArrivalSource::Drawn(stream) => stream.next(),
                ArrivalSource::Replayed { ring, reading } => {
                    may_grow = reading.strong_count() > 0;
                    ring.pop()
                }
            };
        }
        let due = self.upcoming.map(|arrival| arrival.time).filter(|&time| time < self.length);
        if due.is_none() && (self.upcoming.is_some() || !may_grow) {
            self.complete.store(true, Ordering::Relaxed);
        }
        due.map(|time| self.start + time)
    }

    #[inline]
    fn write(&mut self, arrival: &Arrival, mbuf: &mut Mbuf, now: Nanos) {
        let number = self.generated_traffic.lateness.count();
        let stamp =
            self.trial.map(|trial| Stamp { trial, dscp: arrival.dscp, number, sent: now }.bytes());
        if let Some(frame) = mbuf.resize(arrival.bytes as usize) {
            self.frames.write(arrival, frame, stamp.as_ref().map_or(&[], |stamp| stamp));
        }
        self.generated_traffic.digest.add(arrival);
        self.generated_traffic.lateness.record(now.since(self.start + arrival.time));
        self.generated_traffic.by_dscp[usize::from(arrival.dscp.value())] += 1;
    }
}

/// The traffic generator: it makes each frame when it is due, and sends it into a ring port.
pub struct Generator {
    pub run: Option<Box<GeneratorRun>>,
    pool: Pool,
    to_router: TxQueue,
    from_router: RxQueue,
    /// Empty buffers, taken from the pool a burst at a time.
    blank: Vec<Mbuf>,
    made: Vec<Mbuf>,
    returned: Vec<Mbuf>,
}

impl Generator {
    pub fn new(
        run: Option<Box<GeneratorRun>>,
        pool: Pool,
        (to_router, from_router): (TxQueue, RxQueue),
    ) -> Self {
        let [blank, made, returned] = [(); 3].map(|()| Vec::with_capacity(BURST));
        Self { run, pool, to_router, from_router, blank, made, returned }
    }

    /// Sends up to one burst of the packets planned for `now` or earlier.
    #[inline(never)]
    pub fn play(&mut self, now: Nanos) {
        let Some(run) = &mut self.run else { return };
        while self.made.len() < BURST && run.next_due().is_some_and(|due| due <= now) {
            if self.blank.is_empty() && !self.pool.alloc(&mut self.blank, BURST) {
                break;
            }
            if let Some((arrival, mut mbuf)) = run.upcoming.take().zip(self.blank.pop()) {
                run.write(&arrival, &mut mbuf, now);
                self.made.push(mbuf);
            }
        }
        if !self.made.is_empty() {
            self.to_router.send(&mut self.made);
        }
    }

    /// Swallows whatever the router sends out of this port.
    #[inline]
    pub fn discard_returned(&mut self) {
        while self.from_router.receive(&mut self.returned) > 0 {
            Mbuf::free_all(&mut self.returned);
        }
    }

    /// The planned time of the next packet, if one is known.
    pub fn next_due(&mut self) -> Option<Nanos> {
        self.run.as_mut()?.next_due()
    }

    pub fn is_finished(&mut self) -> bool {
        self.next_due().is_none()
            && self.run.as_ref().is_none_or(|run| run.complete.load(Ordering::Relaxed))
    }
}
