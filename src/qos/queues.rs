//! A bounded ring for each class: what most schedulers choose among.

use super::Metadata;
use super::schedulers::Arrivals;
use super::{Admission, Buffer, ClassSet, MAX_CLASSES, OverdueBurst, Packet};
use crate::ring::{Deque, cold_path, prefetch};
use crate::units::Nanos;

/// A FIFO queue for each class, with the limits on what may enter.
pub struct ClassQueues<H> {
    rings: [Deque<Packet<H>>; MAX_CLASSES],
    /// `None` if each ring's limit is all there is to check.
    shared: Option<Box<Admission>>,
    busy: ClassSet,
}

impl<H> ClassQueues<H> {
    pub fn new(buffer: &Buffer, classes: usize) -> Self {
        let limit = |class| if class < classes { buffer.class_capacity(class) } else { 0 };
        Self {
            rings: std::array::from_fn(|class| Deque::new(limit(class))),
            shared: matches!(buffer, Buffer::Shared(_)).then(|| Box::new(Admission::new(buffer))),
            busy: ClassSet::EMPTY,
        }
    }

    /// Queues `packet` in its class, or hands it back if there is no room.
    #[inline(always)]
    pub fn push(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        if !self.admit(&packet) {
            return Some(packet);
        }
        self.push_admitted(packet);
        None
    }

    /// Takes room for `packet`, if there is any. It must then be [pushed](Self::push_admitted).
    #[inline(always)]
    pub fn admit<G>(&mut self, packet: &Packet<G>) -> bool {
        !self.rings[packet.class()].is_full()
            && self.shared.as_mut().is_none_or(|shared| shared.admit(packet))
    }

    #[inline(always)]
    pub fn push_admitted(&mut self, packet: Packet<H>) {
        self.busy.insert(packet.class());
        self.rings[packet.class()].push_back_or(packet, drop);
    }

    /// Queues each of `packets`, or adds it to `dropped`.
    #[inline(always)]
    pub fn push_all(&mut self, packets: impl Arrivals<H>, dropped: &mut Vec<Packet<H>>) {
        if self.shared.is_some() {
            return packets.each(|packet| dropped.extend(self.push(packet)));
        }
        let mut busy = self.busy;
        packets.each(
            #[inline(always)]
            |packet| {
                // Even if it is refused, since every class has room for one.
                busy.insert(packet.class());
                self.rings[packet.class()].push_back_or(packet, |packet| refuse(packet, dropped));
            },
        );
        self.busy = busy;
    }

    #[inline(always)]
    pub fn pop(&mut self, class: usize) -> Option<Packet<H>> {
        self.pop_to(class, |packet, _| packet)
    }

    /// Gives `take` the head of `class`, and whether that was its last packet.
    #[inline(always)]
    pub fn pop_to<R>(
        &mut self,
        class: usize,
        take: impl FnOnce(Packet<H>, bool) -> R,
    ) -> Option<R> {
        self.rings[class].pop_front_to(
            #[inline(always)]
            |packet, ring| {
                if let Some(shared) = &mut self.shared {
                    shared.release(&packet);
                }
                if !ring.is_empty() {
                    return take(packet, false);
                }
                self.busy.remove_if(class, true);
                ring.rewind();
                take(packet, true)
            },
        )
    }

    /// Gives `out` the packets at the head of `class`, for as long as it wants them and they are
    /// `chosen`. It may stop early, but not before the first.
    #[inline(always)]
    pub fn pop_run(
        &mut self,
        class: usize,
        out: &mut OverdueBurst<H>,
        chosen: impl FnMut(&Packet<H>) -> bool,
    ) {
        let ring = &mut self.rings[class];
        out.lend(
            #[inline(always)]
            |out| match &mut self.shared {
                None => out.take_run(ring, chosen, |packet| packet),
                Some(shared) => out.take_run(ring, chosen, |packet| {
                    shared.release(&packet);
                    packet
                }),
            },
        );
        self.busy.remove_if(class, ring.is_empty());
        ring.rewind();
    }

    /// Gives `out` the head of each of `classes` in turn, until it wants no more, and returns how
    /// many it took. Only the last of `classes` may run dry.
    #[inline(never)]
    pub fn pop_each(&mut self, classes: &[u8], out: &mut OverdueBurst<H>) -> usize {
        let mut rest = classes;
        out.lend(
            #[inline(always)]
            |out| {
                while out.wants_more()
                    && let [class, later @ ..] = rest
                {
                    self.rings[usize::from(*class) % MAX_CLASSES].pop_front_to(
                        #[inline(always)]
                        |packet, _| {
                            if let Some(shared) = &mut self.shared {
                                cold_path();
                                shared.release(&packet);
                            }
                            out.push(packet);
                        },
                    );
                    rest = later;
                }
            },
        );
        let taken = &classes[..classes.len() - rest.len()];
        if let Some(last) = taken.last().map(|&class| usize::from(class) % MAX_CLASSES) {
            self.busy.remove_if(last, self.rings[last].is_empty());
            self.rings[last].rewind();
        }
        taken.len()
    }

    #[inline(always)]
    pub fn head(&self, class: usize) -> Option<&Packet<H>> {
        self.rings[class].front()
    }

    /// See [`Scheduler::prefetch`](super::Scheduler::prefetch). With no `arriving` class, it is for a dequeue.
    #[inline]
    pub fn prefetch(&self, step: usize, arriving: Option<usize>) {
        let rings = || self.busy.map(|class| &self.rings[class]);
        match (step, arriving) {
            (0, None) => prefetch(&self.busy),
            (0, Some(class)) => {
                prefetch(&self.busy);
                prefetch(&self.rings[class]);
            }
            (1, None) => rings().for_each(|ring| prefetch(ring)),
            (2, None) => rings().filter_map(Deque::front).for_each(|head| prefetch(head)),
            _ => {}
        }
    }

    /// Shows `change` every packet's class and handle.
    pub fn for_each_handle(&mut self, mut change: impl FnMut(usize, &mut H)) {
        self.busy.for_each(|class| {
            self.rings[class].for_each_mut(|packet| change(class, &mut packet.handle))
        });
    }

    #[inline(always)]
    pub fn length(&self, class: usize) -> usize {
        self.rings[class].len()
    }

    /// The classes that have a packet waiting.
    #[inline(always)]
    pub fn busy(&self) -> ClassSet {
        self.busy
    }
}

/// Adds `packet` to `dropped`, out of line, so that the loop around it keeps its registers.
#[inline(always)]
pub fn refuse<H>(packet: Packet<H>, dropped: &mut Vec<Packet<H>>) {
    // Given a whole packet, the loop would build every one on the stack first.
    #[cold]
    #[inline(never)]
    fn push<H>(handle: H, arrival: Nanos, meta: Metadata, dropped: &mut Vec<Packet<H>>) {
        dropped.push(Packet { handle, arrival, meta });
    }
    push(packet.handle, packet.arrival, packet.meta, dropped);
}
