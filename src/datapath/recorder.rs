//! Records the arrivals at a port's scheduler, for a trace. They go into a ring, so a reader that
//! falls behind loses only records.

use laneway_qos::ring::Producer;
use laneway_qos::units::Nanos;
use laneway_qos::{Descriptor, TrafficClass};

use super::BURST;

/// One item of a recording. It holds nothing of a packet's addresses or payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordedEvent {
    Arrival {
        time: Nanos,
        bytes: u16,
        traffic_class: TrafficClass,
        flow: u32,
    },
    /// So many arrivals found the ring full.
    Gap(u64),
}

/// The lcore's end of a recording.
pub struct Recorder {
    ring: Producer<RecordedEvent>,
    notes: Vec<RecordedEvent>,
    /// The arrivals that were missed since the last note.
    pub gap: u64,
}

impl Recorder {
    pub fn new(ring: Producer<RecordedEvent>) -> Box<Self> {
        Box::new(Self { ring, notes: Vec::with_capacity(BURST), gap: 0 })
    }

    /// Notes up to a burst of packets that came together.
    #[cold]
    #[inline(never)]
    pub fn note<F>(&mut self, packets: &[Descriptor<F>], time: Nanos) {
        if self.gap > 0 && self.ring.push(RecordedEvent::Gap(self.gap)).is_err() {
            self.gap += packets.len() as u64;
            return;
        }
        self.notes.clear();
        self.notes.extend(packets.iter().take(BURST).map(|packet| {
            let info = packet.info();
            let (bytes, flow) = (info.frame_bytes as u16, info.flow);
            let traffic_class = TrafficClass::new(info.dscp, info.ecn);
            RecordedEvent::Arrival { time, bytes, traffic_class, flow }
        }));
        self.gap = (packets.len() - self.ring.push_all(&mut self.notes)) as u64;
        // The ring is far larger than the caches.
        self.ring.prefetch();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_finds_the_ring_full_is_counted_in_its_place() {
        let (ring, mut reader) = laneway_qos::ring::channel(4);
        let (mut recorder, traffic_class) = (Recorder::new(ring), TrafficClass(0xba));
        let burst = [60, 61, 62].map(|bytes| Descriptor::new((), bytes, bytes - 14, traffic_class));
        let arrival = |time, bytes| RecordedEvent::Arrival {
            time: Nanos(time),
            bytes,
            traffic_class,
            flow: 0,
        };
        let mut read = || Vec::from_iter(std::iter::from_fn(|| reader.pop()));

        (1..=3).for_each(|time| recorder.note(&burst, Nanos(time)));
        assert_eq!(read(), [arrival(1, 60), arrival(1, 61), arrival(1, 62), arrival(2, 60)]);
        recorder.note(&burst[..1], Nanos(4));
        assert_eq!((read(), recorder.gap), (vec![RecordedEvent::Gap(5), arrival(4, 60)], 0));
    }
}
