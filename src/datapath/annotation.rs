//! Applying the rules to frames as they arrive, and noting whose subscriber each packet is.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use laneway_packet::classify::{BURST, Classifier, Directory, KeyBurst};
use laneway_packet::flow::{Ip, change_traffic_class};
use laneway_packet::key::PacketKey;
use laneway_packet::service::Protocol;
use laneway_packet::{ethernet, ipv4, ndp};
use laneway_qos::tree::flow_of;
use laneway_qos::{ChosenClass, Descriptor, TrafficClass};

use crate::dpdk::Mbuf;
use crate::route::{Ingress, LinkId};

const _: () = assert!(BURST == crate::dpdk::BURST);

/// One lcore's access to the rules and the subscribers.
pub struct Annotator {
    pub rules: Option<Rules>,
    /// For each port.
    pub directories: Vec<Option<Arc<Directory>>>,
}

/// The rules, with one lcore's count of the packets that each has matched.
pub struct Rules {
    classifier: Arc<Classifier>,
    /// For each match. Only this lcore writes them.
    pub counts: Arc<[AtomicU64]>,
    /// The actions, in a form that is applied without a branch.
    effects: Box<[Effect]>,
    pub chooses_classes: bool,
}

#[derive(Clone, Copy)]
struct Effect {
    /// The bits of the traffic class that stay, and those that are then set.
    keep: u8,
    set: u8,
    class: ChosenClass,
    drops: bool,
}

impl Rules {
    pub fn new(classifier: Arc<Classifier>) -> Self {
        let effects = classifier.actions.iter().map(|action| {
            let (keep, set) = action.set_dscp.map_or((0xff, 0), |dscp| (3, dscp.value() << 2));
            Effect { keep, set, class: action.class, drops: action.drops }
        });
        Self {
            counts: classifier.actions.iter().map(|_| AtomicU64::new(0)).collect(),
            effects: effects.collect(),
            chooses_classes: classifier.chooses_classes(),
            classifier,
        }
    }

    /// Gives each of up to 64 frames its DSCP and its [class](Mbuf::chosen_class), or else moves
    /// it to `dropped`.
    #[inline(never)]
    pub fn apply(&self, ingress: &Ingress, burst: &mut Vec<Mbuf>, dropped: &mut Vec<Mbuf>) {
        burst.iter().for_each(Mbuf::prefetch_headers);
        let (count, mut found, mut to_drop) = (burst.len().min(BURST), [0; BURST], 0u64);
        let (keys, unusual) = read_keys(ingress, burst);
        self.classifier.find_all(Some(LinkId::untagged(ingress.port)), &keys, &mut found[..count]);
        for (place, (mbuf, found)) in burst.iter_mut().zip(found).enumerate() {
            let effect = match mbuf
                .frame_mut()
                .first_chunk_mut::<{ ethernet::HEADER + ipv4::HEADER }>()
                .and_then(|start| start.last_chunk_mut())
            {
                Some(header) if unusual >> place & 1 == 0 => {
                    let effect = self.take(found as usize);
                    ipv4::set_traffic_class(header, header[1] & effect.keep | effect.set);
                    effect
                }
                _ => self.apply_to_any(ingress, mbuf.frame_mut()),
            };
            mbuf.set_chosen_class(effect.class.0);
            to_drop |= u64::from(effect.drops) << place;
        }
        // From the back, so that the other places hold.
        while let Some(place) = to_drop.checked_ilog2() {
            dropped.push(burst.remove(place as usize));
            to_drop ^= 1 << place;
        }
    }

    #[inline(never)]
    fn apply_to_any(&self, ingress: &Ingress, frame: &mut [u8]) -> Effect {
        let find = || {
            let ((link, _), (vlans, _)) = (ethernet::Header::parse(frame)?, ethernet::vlans(frame));
            // A port may hear other stations' frames, and a kernel interface shows its own too.
            let is_ours = link.destination == ingress.mac
                || link.destination.is_group() && link.source != ingress.mac;
            let packet = Ip::in_frame(frame).filter(|_| is_ours && ingress.has_link(vlans))?;
            let (key, segment) = PacketKey::parse(packet);
            // Neighbour discovery is IPv6's ARP, and no rule can drop ARP.
            if key.protocol == Protocol::ICMP_V6
                && matches!(segment, [ndp::SOLICITATION | ndp::ADVERTISEMENT, ..])
                && ingress.is_local(key.destination())
            {
                return None;
            }
            let input = Some(LinkId { vlans, ..LinkId::untagged(ingress.port) });
            Some(self.classifier.find(input, &key, TrafficClass(packet.traffic_class()).dscp()))
        };
        let effect = self.take(find().unwrap_or(self.classifier.no_match()));
        if effect.keep != 0xff {
            change_traffic_class(frame, |old| old & effect.keep | effect.set);
        }
        effect
    }

    /// Counts a match, and returns its effect.
    #[inline(always)]
    fn take(&self, found: usize) -> Effect {
        let count = &self.counts[found];
        count.store(count.load(Relaxed) + 1, Relaxed);
        self.effects[found]
    }
}

/// The keys of the commonest frames: untagged and whole IPv4 packets for this port, with no options.
/// Also returns a bit for each of the others.
#[inline(always)]
fn read_keys(ingress: &Ingress, burst: &[Mbuf]) -> (KeyBurst, u64) {
    let (mut keys, mut unusual) = (KeyBurst::BLANK, 0);
    for (place, mbuf) in burst.iter().take(BURST).enumerate() {
        let Some(frame) = mbuf.frame().first_chunk::<{ ethernet::HEADER + ipv4::HEADER + 4 }>()
        else {
            unusual |= 1 << place;
            continue;
        };
        let short = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
        let long = |at: usize| {
            u32::from_be_bytes([frame[at], frame[at + 1], frame[at + 2], frame[at + 3]])
        };
        let (is_plain, has_room_for_ports, is_whole) =
            (long(12) >> 8 == 0x0008_0045, short(16) >= 24, short(20) & 0x3fff == 0);
        let is_ours =
            frame.first_chunk().is_some_and(|start| ethernet::is_addressed_to(start, ingress.mac));
        if !(is_plain && has_room_for_ports && is_whole && is_ours) {
            unusual |= 1 << place;
        }
        (keys.dscps[place], keys.protocols[place]) = (frame[15] >> 2, frame[23]);
        (keys.addresses[0][place], keys.addresses[1][place]) = (long(26), long(30));
        (keys.ports[0][place], keys.ports[1][place]) = (short(34), short(36));
    }
    (keys, unusual)
}

impl Annotator {
    /// Whether the frames that this lcore has received carry a class that a rule chose.
    #[inline]
    pub fn has_chosen_classes(&self) -> bool {
        self.rules.as_ref().is_some_and(|rules| rules.chooses_classes)
    }

    /// Gives packets that this lcore has received and routed to `port` their classes and subscribers.
    #[inline(never)]
    pub fn annotate(&self, port: usize, packets: &mut [Descriptor<Mbuf>]) {
        if self.has_chosen_classes() {
            packets
                .iter_mut()
                .for_each(|packet| packet.choose_class(ChosenClass(packet.handle.chosen_class())));
        }
        self.note_subscribers(port, packets);
    }

    /// Call this once their flows have been noted.
    #[inline]
    pub fn note_subscribers(&self, port: usize, packets: &mut [Descriptor<Mbuf>]) {
        if let Some(Some(directory)) = self.directories.get(port) {
            for packets in packets.chunks_mut(BURST) {
                let slots = &mut [0; BURST][..packets.len()];
                directory.of_frames(packets.iter().map(|packet| packet.handle.frame()), slots);
                for (packet, slot) in packets.iter_mut().zip(slots) {
                    packet.set_flow(flow_of(*slot, packet.info().flow));
                }
            }
        }
    }
}
