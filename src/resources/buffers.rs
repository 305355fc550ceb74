//! How many buffers the router needs so that it can never run out.
//!
//! A pool covers every place where a buffer can rest, all full at once. However congested one port
//! is, the others therefore still find theirs.

use laneway_config::{Config, Device, Port};
use laneway_packet::ethernet;
use laneway_qos::settings::FromText;
use laneway_qos::units::BitRate;
use laneway_qos::{LONGEST_BURST as BURST, MOST_PASSING};

use super::placement::Placement;
use crate::sizes::{BUFFERS_IN_TRANSIT, INJECTION_RING, PUNT_RING, PUNT_RINGS, PoolSetup};

/// Two VLAN tags and the frame check sequence, for which drivers want room.
const FRAME_SLACK: usize = 12;
/// Drivers round a buffer down to a multiple of this.
const FRAME_STEP: usize = 1024;
/// The ring port of the generator holds this many each way.
const GENERATOR_RINGS: usize = 2 * 1024;
/// Of a link that has no `rate`, until its device says better.
pub const ASSUMED_SPEED: BitRate = BitRate::new(10_000_000_000).unwrap();
/// A pcap file's header for each frame.
const PCAP_RECORD: u64 = 16;

/// The sizes of one port's rings and queues, from which its need for buffers follows.
#[derive(Clone, Debug)]
pub struct PortBuffers {
    pub placement: Placement,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    /// The room in its scheduler.
    pub waiting: usize,
}

impl PortBuffers {
    /// `top_speed` stands in for a missing `rate`, since the link is not up yet.
    pub fn new(
        config: &Config,
        port: &Port,
        placement: Placement,
        (rx_descriptors, tx_descriptors): (u16, u16),
        top_speed: Option<BitRate>,
    ) -> Self {
        let link = port.link(port.rate.or(top_speed).unwrap_or(ASSUMED_SPEED));
        let waiting = config.room_at_start(port, &link);
        Self { placement, rx_descriptors, tx_descriptors, waiting }
    }
}

/// The RX and TX descriptors to ask for. NICs' fastest paths want a power of two, and some refuse
/// a number that their batches do not divide.
pub fn descriptors(port: &Port) -> (u16, u16) {
    match port.pci_address() {
        Some(_) => {
            (port.rx_descriptors.next_power_of_two(), port.tx_descriptors.next_power_of_two())
        }
        None => (port.rx_descriptors, port.tx_descriptors),
    }
}

/// The pool for the ports on one NUMA node. Their frames may leave by any port.
pub fn pool(config: &Config, loads: &[PortBuffers], node: Option<u32>) -> PoolSetup {
    let mut pollers: Vec<usize> = loads.iter().flat_map(|l| l.placement.rx.clone()).collect();
    pollers.sort_unstable();
    pollers.dedup();
    let of_port = |load: &PortBuffers| {
        let Placement { tx, feeders, .. } = &load.placement;
        // Drivers refill their rings in batches, from a reserve of their own.
        let rx = load.placement.rx_queues() * (usize::from(load.rx_descriptors) + 2 * BURST);
        let slow = INJECTION_RING + PUNT_RING;
        let tx = tx.len() * (usize::from(load.tx_descriptors) + 2 * BURST);
        rx + feeders.len() * BUFFERS_IN_TRANSIT + slow + MOST_PASSING + tx
    };
    // Any port's scheduler may be an lcore that polls nothing, and the main thread has a cache too.
    let caches = (pollers.len() + loads.len() + 1) * (PoolSetup::CACHE * 3 / 2 + 2 * BURST);
    let devices = || config.ports.iter().filter_map(|port| port.device.as_ref());
    PoolSetup {
        buffers: loads.iter().map(of_port).sum::<usize>()
            + caches
            + queue_room(config, loads)
            + (pollers.len() * PUNT_RINGS[usize::from(config.linux.is_some())] + 1) * PUNT_RING
            + devices().map(held_by_driver).sum::<usize>(),
        frame_room: frame_room(config),
        node,
        for_dma: devices().any(Device::may_use_dma),
    }
}

fn held_by_driver(device: &Device) -> usize {
    if *device == Device::Traffic {
        return GENERATOR_RINGS;
    }
    if device.arguments("infinite_rx").all(|value| value == "0") {
        return 0;
    }
    // A looping pcap port keeps its whole file in buffers.
    let frames = |path| {
        let counted = std::fs::File::open(path).ok().and_then(|file| {
            let mut reader = pcap_file::pcap::PcapReader::new(file).ok()?;
            Some(std::iter::from_fn(|| reader.next_raw_packet()?.ok().map(drop)).count())
        });
        let smallest = PCAP_RECORD + ethernet::MIN_FRAME as u64;
        counted
            .unwrap_or_else(|| std::fs::metadata(path).map_or(0, |m| m.len() / smallest) as usize)
    };
    device.arguments("rx_pcap").map(frames).sum()
}

/// The room in all the schedulers, now or after a reload.
pub fn queue_room(config: &Config, loads: &[PortBuffers]) -> usize {
    loads.iter().map(|load| load.waiting).sum::<usize>() + config.dpdk.spare_buffers()
}

/// The frame size that an af_packet ring needs for this port, with the ring's own header.
/// The driver takes its frames to follow each other without gaps, so large ones fill whole pages.
pub fn af_packet_frame(port: &Port) -> usize {
    match port.max_frame() as usize + FRAME_SLACK + 128 {
        ..=2048 => 2048,
        size => size.next_multiple_of(4096),
    }
}

pub fn frame_room(config: &Config) -> u16 {
    let room = |port: &Port| {
        let sizes = port.device.iter().flat_map(Device::frame_sizes);
        let kernel = port.device.as_ref().is_some_and(Device::is_af_packet);
        let least =
            if kernel { af_packet_frame(port) } else { port.max_frame() as usize + FRAME_SLACK };
        sizes.filter_map(|size| usize::from_text(size).ok()).fold(least, usize::max)
    };
    config.ports.iter().map(room).fold(2048, usize::max).next_multiple_of(FRAME_STEP) as u16
}
