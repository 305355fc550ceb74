//! Streaming the arrivals at a port's scheduler to a client, as a CSV trace.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use laneway_qos::ring::{self, Consumer};
use laneway_qos::units::Nanos;
use rustix::net::{RecvFlags, recv};

use super::daemon::{Daemon, DaemonHandle};
use super::protocol::{RecordSpec, Recorded, Refusal};
use super::reply::{answer, has_left};
use crate::datapath::{RecordedEvent, Recorder};

/// At 10 Gbit/s of the smallest frames, the reader may fall 140 ms behind.
const NOTES: usize = 1 << 21;
const ROWS_A_WRITE: usize = 1 << 13;

/// A recording that the daemon has begun.
#[derive(Clone, Copy)]
struct ActiveRecording {
    port: usize,
    watch: u64,
    start: Nanos,
    /// Flows are told apart only for a policy that needs them, since that takes the lcores time.
    with_flows: bool,
    /// Whether the port has an AQM, to which the ECN field matters.
    with_ecn: bool,
}

pub(super) fn serve(
    client: &UnixStream,
    daemon_handle: &DaemonHandle,
    spec: RecordSpec,
) -> io::Result<()> {
    let (producer, ring) = ring::channel(NOTES);
    let recorder = Recorder::new(producer);
    let begun = match daemon_handle.call(move |daemon| begin(daemon, spec.port, recorder)).flatten()
    {
        Ok(begun) => begun,
        Err(refusal) => return answer::<()>(client, Err(refusal)),
    };
    let mut rows = Rows::new(ring, begun);
    let streamed = answer(client, Ok(())).and_then(|()| {
        let (start, length) = (Instant::now(), Duration::from_nanos(spec.duration_ns));
        while start.elapsed() < length && !has_left(client) && !has_spoken(client) {
            if rows.write_some(client)? < ROWS_A_WRITE {
                if rows.ring.is_abandoned() {
                    break;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    });
    let ended = daemon_handle.call(move |daemon| {
        daemon.recording.remove(&begun.port);
        let gap = daemon.router.swap_recorder(begun.port, None).map_or(0, |recorder| recorder.gap);
        let port = daemon.router.config().ports[begun.port].name.clone();
        (port, gap, daemon.end_watch(begun.watch, false))
    });
    streamed?;
    while rows.write_some(client)? > 0 {}
    let (packets, missed) = (rows.packets, rows.missed);
    let recorded = |(port, gap, report)| Recorded { port, packets, missed: missed + gap, report };
    answer(client, ended.map(recorded))
}

fn begin(
    daemon: &mut Daemon,
    port: Option<String>,
    recorder: Box<Recorder>,
) -> Result<ActiveRecording, Refusal> {
    let port = daemon.router.config().target_port(port.as_deref()).map_err(Refusal::bad_input)?;
    if !daemon.recording.insert(port) {
        return Err(Refusal::failure("that port is being recorded already; end that first"));
    }
    let (watch, start) = (daemon.begin_watch(), daemon.router.now());
    daemon.router.swap_recorder(port, Some(recorder));
    let config = daemon.router.config();
    let (with_flows, aqm) =
        (config.needs_flows(&config.ports[port]), config.aqm(&config.ports[port]));
    Ok(ActiveRecording { port, watch, start, with_flows, with_ecn: !aqm.is_empty() })
}

/// Whether the client has sent more, which is how it ends a recording early.
fn has_spoken(client: &UnixStream) -> bool {
    recv(client, &mut [0; 64], RecvFlags::DONTWAIT).is_ok_and(|(_, length)| length > 0)
}

/// Turns a recorder's events into the rows of a CSV trace.
struct Rows {
    ring: Consumer<RecordedEvent>,
    begun: ActiveRecording,
    events: Vec<RecordedEvent>,
    text: Vec<u8>,
    latest: Nanos,
    packets: u64,
    missed: u64,
    /// Missed since the last row.
    gap: u64,
}

impl Rows {
    fn new(ring: Consumer<RecordedEvent>, begun: ActiveRecording) -> Self {
        let flow = if begun.with_flows { "flow," } else { "" };
        let ecn = if begun.with_ecn { ",ecn" } else { "" };
        let text = format!("time_ns,dscp,bytes,{flow}missed{ecn}\n").into_bytes();
        let events = Vec::with_capacity(ROWS_A_WRITE);
        Self { ring, begun, events, text, latest: begun.start, packets: 0, missed: 0, gap: 0 }
    }

    /// Returns how many events there were.
    fn write_some(&mut self, mut out: impl Write) -> io::Result<usize> {
        let (count, mut digits) = (self.ring.pop_into(&mut self.events), itoa::Buffer::new());
        for event in self.events.drain(..) {
            match event {
                RecordedEvent::Gap(count) => {
                    (self.gap, self.missed) = (self.gap + count, self.missed + count)
                }
                RecordedEvent::Arrival { time, bytes, traffic_class, flow } => {
                    // Another lcore's packet may reach the scheduler after one that came later.
                    self.latest = self.latest.max(time);
                    let time = self.latest.since(self.begun.start).0;
                    let fields =
                        [time, traffic_class.dscp().value().into(), bytes.into(), flow.into()];
                    for &field in &fields[..3 + usize::from(self.begun.with_flows)] {
                        self.text.extend_from_slice(digits.format(field).as_bytes());
                        self.text.push(b',');
                    }
                    if self.gap > 0 {
                        let gap = digits.format(std::mem::take(&mut self.gap));
                        self.text.extend_from_slice(gap.as_bytes());
                    }
                    if self.begun.with_ecn {
                        self.text.extend([b',', b'0' + traffic_class.ecn() as u8]);
                    }
                    self.text.push(b'\n');
                    self.packets += 1;
                }
            }
        }
        out.write_all(&self.text)?;
        self.text.clear();
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use laneway_qos::TrafficClass;

    #[test]
    fn rows_are_in_order_of_time_and_say_what_was_missed_before_them() {
        let (mut producer, ring) = ring::channel(8);
        let arrival = |time| RecordedEvent::Arrival {
            time: Nanos(time),
            bytes: 60,
            traffic_class: TrafficClass(0xba),
            flow: 7,
        };
        producer.push_all(&mut vec![
            arrival(105),
            arrival(103),
            RecordedEvent::Gap(9),
            arrival(110),
        ]);
        let begun = ActiveRecording {
            port: 0,
            watch: 0,
            start: Nanos(100),
            with_flows: true,
            with_ecn: true,
        };
        let (mut rows, mut text) = (Rows::new(ring, begun), Vec::new());
        rows.write_some(&mut text).unwrap();
        let expected =
            "time_ns,dscp,bytes,flow,missed,ecn\n5,46,60,7,,2\n5,46,60,7,,2\n10,46,60,7,9,2\n";
        assert_eq!((&*String::from_utf8_lossy(&text), rows.packets, rows.missed), (expected, 3, 9));
    }
}
