//! Bounding what Linux sends by one port. Its frames go ahead of every class, so they may take only
//! a share of the link, and in small bursts.

use std::collections::VecDeque;

use laneway_qos::units::{BitRate, Nanos};
use laneway_qos::{Link, LinkClock, Pacing};

use crate::route::PuntQueue;

/// Linux may have one part in this many of a link.
const SHARE: u64 = 10;
/// The credit that it can save up. At its share, that is a millisecond of the whole link.
const BURST: Nanos = Nanos::from_millis(10);
/// A queue holds about half a second of the share, within these bounds.
const QUEUE_BYTES: (u64, u64) = (32 << 10, 1 << 20);

#[derive(Default)]
struct Queue {
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
}

/// The frames that Linux has sent to one port, with a queue for each kind. BFD goes first, and the
/// others take turns, so a large transfer holds up no routing protocol.
pub struct Pacer {
    queues: [Queue; PuntQueue::ALL.len()],
    turn: usize,
    clock: LinkClock,
    limit: usize,
}

impl Pacer {
    pub fn new(link: &Link) -> Self {
        let rate = BitRate::new(link.rate.bits_per_second() / SHARE).unwrap_or(link.rate);
        let pacing = Pacing { horizon: Nanos::ZERO, catch_up: BURST };
        Self {
            queues: Default::default(),
            turn: 0,
            clock: LinkClock::new(&Link { rate, ..*link }, pacing),
            limit: (rate.bits_per_second() / 16).clamp(QUEUE_BYTES.0, QUEUE_BYTES.1) as usize,
        }
    }

    /// Keeps its frames.
    pub fn set_link(&mut self, link: &Link) {
        *self = Self { queues: std::mem::take(&mut self.queues), ..Self::new(link) };
    }

    /// Returns whether there was room.
    pub fn push(&mut self, kind: PuntQueue, frame: Vec<u8>) -> bool {
        let queue = &mut self.queues[kind as usize];
        let has_room = queue.bytes + frame.len() <= self.limit;
        if has_room {
            queue.bytes += frame.len();
            queue.frames.push_back(frame);
        }
        has_room
    }

    /// The next frame, if one may be sent at `now`.
    pub fn pop(&mut self, now: Nanos) -> Option<Vec<u8>> {
        self.clock.advance(now, false);
        self.clock.next_start(now)?;
        let (bfd, count) = (PuntQueue::Bfd as usize, self.queues.len());
        let in_turn = (1..=count).map(|step| (self.turn + step) % count);
        let kind = [bfd].into_iter().chain(in_turn).find(|&kind| self.queues[kind].bytes > 0)?;
        if kind != bfd {
            self.turn = kind;
        }
        let frame = self.queues[kind].frames.pop_front()?;
        self.queues[kind].bytes -= frame.len();
        self.clock.transmit(frame.len() as u32);
        Some(frame)
    }

    pub fn waiting(&self) -> usize {
        self.queues.iter().map(|queue| queue.frames.len()).sum()
    }
}
