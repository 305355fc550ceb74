//! Passing frames between the slow path and the taps.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use foldhash::HashMap;
use laneway_config::Linux;
use laneway_packet::ethernet::{self, ADDRESSES};
use laneway_packet::key::Ports;
use laneway_packet::service::Protocol;
use laneway_packet::{DropReason, ip};
use laneway_qos::Link;
use laneway_qos::units::Nanos;
use rustix::event::{Timespec, epoll};

use super::gate::{Gate, RST, SYN, tcp_flags};
use super::pacer::Pacer;
use crate::route::{
    ControlFrame, ControlKind, Interface, IpStack, LinkId, Peers, PuntQueue, StackCounts, Throttle,
};

/// From one tap in one pass, so that a busy one cannot hold up the rest.
const READS_A_PASS: usize = 256;
/// Of those that Linux gives to a socket that asks for none.
const FIRST_EPHEMERAL_PORT: u16 = 32768;
/// More than any tap's MTU can be.
const FRAME_ROOM: usize = 1 << 16;

/// BFD frames a second from addresses that no daemon talks to. A daemon may log each, and meanwhile
/// miss its real sessions' frames. These few let a passive session begin.
const STRANGERS_BFD: u64 = 10;

/// The frames a second that Linux is given from each ring.
fn allowance(queue: PuntQueue) -> u64 {
    match queue {
        PuntQueue::Bfd | PuntQueue::Sessions => 50_000,
        PuntQueue::LinkRouting => 20_000,
        PuntQueue::Local => 10_000,
        PuntQueue::Neighbours => 5_000,
        _ => 1_000,
    }
}

/// The slow path's side of the taps: it hands Linux the router's own traffic, and takes Linux's.
pub struct Exchange {
    pub peers: Arc<Peers>,
    taps: Vec<(Interface, Arc<OwnedFd>)>,
    /// Indexes into `taps`, as `epoll` gives them too.
    by_link: HashMap<LinkId, usize>,
    epoll: OwnedFd,
    gate: Gate,
    policers: [Throttle; PuntQueue::ALL.len()],
    strangers_bfd: Throttle,
    /// For each port.
    pub pacers: Vec<Pacer>,
    frame: Vec<u8>,
}

impl Exchange {
    /// `links` are the ports'.
    pub fn new(settings: &Linux, links: &[Link], salt: u64) -> io::Result<Self> {
        let mut exchange = Self {
            peers: Arc::new(Peers::new(salt)),
            taps: Vec::new(),
            by_link: HashMap::default(),
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            gate: Gate::default(),
            policers: PuntQueue::ALL.map(allowance).map(|rate| Throttle::new(rate, rate / 10)),
            strangers_bfd: Throttle::new(STRANGERS_BFD, STRANGERS_BFD),
            pacers: links.iter().map(Pacer::new).collect(),
            frame: vec![0; FRAME_ROOM],
        };
        exchange.configure(settings, links);
        Ok(exchange)
    }

    pub fn configure(&mut self, settings: &Linux, links: &[Link]) {
        self.gate.accept = settings.accept.clone();
        self.pacers.iter_mut().zip(links).for_each(|(pacer, link)| pacer.set_link(link));
    }

    /// Returns the taps that it had, since closing one takes Linux some milliseconds.
    pub fn set_taps(&mut self, taps: Vec<(Interface, Arc<OwnedFd>)>) -> impl Sized + use<> {
        self.taps.iter().for_each(|(_, fd)| _ = epoll::delete(&self.epoll, fd));
        for ((interface, fd), index) in taps.iter().zip(0..) {
            let token = epoll::EventData::new_u64(index);
            if let Err(error) = epoll::add(&self.epoll, fd, token, epoll::EventFlags::IN) {
                log::warn!("cannot listen to the tap {}: {error}", interface.name);
            }
        }
        self.by_link = taps.iter().map(|(interface, _)| interface.link).zip(0..).collect();
        std::mem::replace(&mut self.taps, taps)
    }

    /// Gives Linux a punted frame if it is to have it, and otherwise leaves it to `stack`.
    pub fn receive(
        &mut self,
        stack: &mut IpStack,
        (queue, link, reason): (PuntQueue, LinkId, DropReason),
        frame: &[u8],
        now: Nanos,
    ) {
        let (control, tap) =
            (ControlFrame::parse(frame), self.by_link.get(&link).map(|&index| &self.taps[index]));
        let Some(control) = control.filter(|control| {
            tap.is_some_and(|(tap, _)| is_addressed_to_router(stack, tap, control, frame))
                && self.gate.admits(control, now)
        }) else {
            return match PuntQueue::of(reason, frame) {
                Some(_) => stack.receive(link, frame, reason, now),
                None => stack.counts.drops.count(reason, 1),
            };
        };
        // Linux ignores the answers to the router's own questions, and the router needs them.
        if control.kind == ControlKind::Neighbours {
            stack.overhear(link, frame, now);
        }
        let is_strange_bfd = control.kind == ControlKind::Bfd && queue != PuntQueue::Bfd;
        let policer = if is_strange_bfd {
            &mut self.strangers_bfd
        } else {
            &mut self.policers[queue as usize]
        };
        if !policer.allows(now) {
            stack.counts.drops.count(DropReason::RateLimited, 1);
        } else if tap.is_some_and(|(_, fd)| rustix::io::write(fd, frame).is_ok()) {
            stack.counts.delivered += 1;
        } else {
            stack.counts.drops.count(DropReason::LinkDown, 1);
        }
    }

    /// Moves what Linux has sent into the pacers. Returns whether there was any.
    pub fn read_taps(&mut self, counts: &mut StackCounts, now: Nanos) -> bool {
        let (mut ready, before) = (Vec::with_capacity(64), counts.generated);
        let room = rustix::buffer::spare_capacity(&mut ready);
        let _ = epoll::wait(&self.epoll, room, Some(&Timespec::default()));
        for index in ready.into_iter().map(|event| event.data.u64() as usize) {
            for _ in 0..READS_A_PASS {
                let Ok(length) = rustix::io::read(&self.taps[index].1, &mut self.frame[..]) else {
                    break;
                };
                counts.generated += 1;
                if let Err(reason) = self.queue_frame(index, length, now) {
                    counts.drops.count(reason, 1);
                }
            }
        }
        counts.generated > before
    }

    fn queue_frame(&mut self, tap: usize, length: usize, now: Nanos) -> Result<(), DropReason> {
        let (interface, frame) = (&self.taps[tap].0, &self.frame[..length]);
        let control = ControlFrame::parse(frame).ok_or(DropReason::BadMessage)?;
        if length > ethernet::HEADER + usize::from(interface.mtu) {
            return Err(DropReason::MtuExceeded);
        }
        self.gate.note_sent(&control, now);
        if let Some(key) = control.key.filter(|_| is_to_peer(&control)) {
            self.peers.insert(key.destination());
        }
        let is_peer = control.key.is_some_and(|key| self.peers.contains(key.destination()));
        let mut tagged =
            [&frame[..ADDRESSES], interface.tags.bytes(), &frame[ADDRESSES..]].concat();
        tagged.resize(tagged.len().max(ethernet::MIN_FRAME), 0);
        let kind = PuntQueue::of_control(&control, is_peer);
        let pacer = &mut self.pacers[interface.link.port()];
        pacer.push(kind, tagged).then_some(()).ok_or(DropReason::SlowPathFull)
    }
}

/// Whether a daemon sent `frame` to one address. What Linux answers any caller by itself does not
/// count, or a flood of SYNs would make peers of its senders.
fn is_to_peer(frame: &ControlFrame) -> bool {
    let has_data =
        || frame.segment.get(12).is_some_and(|&at| frame.segment.len() > usize::from(at >> 4) * 4);
    // Nor does another service's answer to a caller who chose a daemon's port as its own.
    let is_daemons = match frame.key.map(|key| (key.protocol, key.ports)) {
        Some((protocol, Ports::Known([own, _]))) => {
            ControlKind::of_port(protocol, own) != ControlKind::Other
                || protocol == Protocol::UDP && own >= FIRST_EPHEMERAL_PORT
        }
        _ => true,
    };
    matches!(frame.kind, ControlKind::Bfd | ControlKind::Routing)
        && !frame.link.destination.is_group()
        && tcp_flags(frame).map_or(is_daemons, |flags| {
            flags & 0x3f == SYN || is_daemons && flags & RST == 0 && has_data()
        })
}

/// Linux must see no transit traffic, or it might forward that too.
fn is_addressed_to_router(
    stack: &IpStack,
    tap: &Interface,
    control: &ControlFrame,
    frame: &[u8],
) -> bool {
    // A kernel interface shows its own frames too.
    if control.link.source == stack.table().mac(tap.link.port()) || control.link.source.is_group() {
        return false;
    }
    let Some(to) = control.key.map(|key| key.destination()) else { return true };
    let to_all = control.link.destination.is_group();
    match stack.table().next_hop(&frame[ethernet::HEADER..]) {
        _ if to.is_multicast() => ip::is_link_multicast(to),
        // Linux would take an IPv4 one for any of the host's interfaces.
        _ if ip::is_link_local(to) => {
            to.is_ipv6() || tap.addresses.iter().any(|net| net.addr() == to)
        }
        Err(DropReason::ForRouter) => true,
        // One that was routed here from afar is not for the router (RFC 2644).
        Err(DropReason::Broadcast) => to_all,
        _ => to_all && to == std::net::Ipv4Addr::BROADCAST,
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    #[test]
    fn only_a_daemons_own_packets_make_a_peer() {
        let makes_peer = |own: u16, far: u16, is_syn: bool| {
            let ip =
                PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
            let (tcp, mut frame) = (ip.tcp(own, far, 1, 1000), Vec::new());
            if is_syn {
                tcp.syn().write(&mut frame, &[])
            } else {
                tcp.ack(1).write(&mut frame, b"data")
            }
            .unwrap();
            is_to_peer(&ControlFrame::parse(&frame).unwrap())
        };
        assert!(makes_peer(40_000, 179, true) && makes_peer(179, 40_000, false));
        assert!(!makes_peer(22, 179, false));
    }
}
