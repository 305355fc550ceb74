//! Streaming the lcores' copies of frames to a client, as pcapng.

use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant, SystemTime};

use laneway_qos::ring::Consumer;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};

use super::daemon::{Daemon, DaemonHandle};
use super::protocol::{CaptureSpec, Refusal};
use super::reply::{answer, has_left};
use crate::datapath::MirroredFrame;

/// libpcap refuses a file whose interfaces differ in this, or give none.
const WHOLE_FRAMES: usize = 65_535;

struct Capture {
    rings: Vec<Consumer<MirroredFrame>>,
    names: Vec<String>,
    /// The time of day at which the router's clock read zero.
    epoch: Duration,
}

pub(super) fn serve(
    client: &UnixStream,
    daemon_handle: &DaemonHandle,
    spec: CaptureSpec,
) -> io::Result<()> {
    let (port, snap_length) = (
        spec.port.clone(),
        spec.snap_length.filter(|&n| n > 0).unwrap_or(WHOLE_FRAMES).min(WHOLE_FRAMES),
    );
    let capture = match daemon_handle.call(move |daemon| begin(daemon, port, snap_length)).flatten()
    {
        Ok(capture) => capture,
        Err(refusal) => return answer::<()>(client, Err(refusal)),
    };
    let streamed =
        answer(client, Ok(())).and_then(|()| stream(client, capture, &spec, snap_length));
    let _ = daemon_handle.call(|daemon| {
        daemon.capturing = false;
        match daemon.router.end_capture() {
            0 => {}
            missed => {
                log::warn!("a capture missed {missed} frames; capture one port, or a lower rate")
            }
        }
    });
    streamed
}

fn begin(
    daemon: &mut Daemon,
    port: Option<String>,
    snap_length: usize,
) -> Result<Capture, Refusal> {
    if daemon.capturing {
        return Err(Refusal::failure("another capture is running; end it first"));
    }
    let config = daemon.router.config();
    let port =
        port.map(|name| config.target_port(Some(&name))).transpose().map_err(Refusal::bad_input)?;
    let names = config.ports.iter().map(|port| port.name.clone()).collect();
    let rings = daemon.router.begin_capture(port, snap_length).map_err(Refusal::failure)?;
    daemon.capturing = true;
    let today = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Ok(Capture { rings, names, epoch: today.saturating_sub(daemon.router.now().into()) })
}

fn stream(
    client: &UnixStream,
    mut capture: Capture,
    spec: &CaptureSpec,
    snap_length: usize,
) -> io::Result<()> {
    let mut out = PcapNgWriter::new(BufWriter::new(client)).map_err(io::Error::other)?;
    for name in capture.names {
        let mut interface = InterfaceDescriptionBlock::new(DataLink::ETHERNET, snap_length as u32);
        let nanoseconds = InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO);
        interface.options = vec![InterfaceDescriptionOption::IfName(name.into()), nanoseconds];
        out.write_pcapng_block(interface).map_err(io::Error::other)?;
    }
    let (start, longest) =
        (Instant::now(), Duration::from_nanos(spec.duration_ns.unwrap_or(u64::MAX)));
    let (mut left, mut batch, mut copies) =
        (spec.count.unwrap_or(u64::MAX), Vec::with_capacity(2048), Vec::new());
    while left > 0 && start.elapsed() < longest && !has_left(client) {
        out.get_mut().flush()?;
        std::thread::sleep(Duration::from_millis(1));
        for ring in &mut capture.rings {
            ring.pop_into(&mut batch);
            copies.append(&mut batch);
        }
        copies.sort_by_key(|copy: &MirroredFrame| copy.time);
        for copy in copies.drain(..).take(left.try_into().unwrap_or(usize::MAX)) {
            let packet = EnhancedPacketBlock {
                interface_id: copy.port.into(),
                timestamp: capture.epoch + copy.time.into(),
                original_len: copy.length,
                data: copy.mbuf.frame().into(),
                // 1 is inbound, and 2 outbound.
                options: vec![EnhancedPacketOption::Flags(1 + u32::from(copy.outgoing))],
            };
            out.write_pcapng_block(packet).map_err(io::Error::other)?;
            left -= 1;
        }
    }
    out.get_mut().flush()
}
