//! ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use laneway_packet::arp::Arp;
use laneway_packet::ndp::{self, Message};
use laneway_packet::{DropReason, Mac, ethernet, ip};
use laneway_qos::units::Nanos;

use super::IpStack;
use crate::route::Interface;
use crate::route::neighbours::{Confirmation, Key};

const ASKING: usize = 0;
const ANSWERING: usize = 1;

impl IpStack {
    pub(super) fn hear_arp(
        &mut self,
        interface: &Interface,
        payload: &[u8],
        now: Nanos,
    ) -> Result<(), DropReason> {
        let arp = Arp::parse(payload)
            .filter(|arp| arp.sender_mac.is_station())
            .ok_or(DropReason::BadMessage)?;
        let (sender, for_us) = (IpAddr::V4(arp.sender), self.owns(interface, arp.target.into()));
        if self.owns(interface, sender) {
            return Err(DropReason::MartianSource);
        }
        let on_link = interface.addresses.iter().any(|net| net.contains(&sender));
        let evidence = Confirmation {
            // A link with no address of its own asks from another link's.
            solicited: !arp.request
                && (for_us || self.is_beside_linux && arp.target_mac == self.mac(interface.link)),
            overrides: true,
            creates: for_us && arp.request && on_link,
        };
        self.neighbours.learn((interface.link, sender), Some(arp.sender_mac), evidence, now);
        if for_us && arp.request && !self.is_beside_linux {
            let sender_mac = self.mac(interface.link);
            let reply = Arp {
                request: false,
                sender_mac,
                sender: arp.target,
                target_mac: arp.sender_mac,
                target: arp.sender,
            };
            self.speak(interface, ANSWERING, arp.sender_mac, ethernet::ARP, &reply.bytes(), now);
        }
        Ok(())
    }

    /// `from` is the frame's source.
    pub(super) fn hear_discovery(
        &mut self,
        interface: &Interface,
        from: Mac,
        packet: ip::Packet,
        now: Nanos,
    ) -> Result<(), DropReason> {
        match Message::parse(packet).ok_or(DropReason::BadMessage)? {
            Message::Solicitation { target, mac } if self.owns(interface, target.into()) => {
                // A host that is checking for duplicates has no address to be answered at.
                let asker = match packet.source {
                    IpAddr::V6(asker) if !asker.is_unspecified() => Some(asker),
                    _ => None,
                };
                if let (Some(asker), Some(_)) = (asker, mac) {
                    let evidence =
                        Confirmation { solicited: false, overrides: true, creates: true };
                    self.neighbours.learn((interface.link, asker.into()), mac, evidence, now);
                }
                if self.is_beside_linux {
                    return Ok(());
                }
                let own = Some(self.mac(interface.link));
                let answer = Message::Advertisement {
                    target,
                    mac: own,
                    solicited: asker.is_some(),
                    overrides: true,
                };
                let to = asker.map_or(ndp::group_mac(ndp::ALL_NODES), |_| mac.unwrap_or(from));
                self.speak(
                    interface,
                    ANSWERING,
                    to,
                    ethernet::IPV6,
                    &answer.packet(target, asker.unwrap_or(ndp::ALL_NODES)),
                    now,
                );
            }
            Message::Solicitation { .. } => {}
            Message::Advertisement { target, mac, solicited, overrides } => {
                let evidence = Confirmation { solicited, overrides, creates: false };
                self.neighbours.learn((interface.link, target.into()), mac, evidence, now);
            }
        }
        Ok(())
    }

    pub(super) fn solicit(&mut self, (link, ip): Key, holder: Option<Mac>, now: Nanos) {
        let interfaces = self.interfaces.clone();
        let Some(interface) = interfaces.get(&link) else { return };
        let (sender_mac, own) = (self.mac(link), self.address_towards(interface, ip));
        match ip {
            IpAddr::V4(target) => {
                // ARP stays on the link, so a link-local address is better than another link's.
                let here = interface.addresses.iter().map(|net| net.addr()).find(IpAddr::is_ipv4);
                let own = own.filter(|&own| self.owns(interface, own)).or(here).or(own);
                let sender =
                    if let Some(IpAddr::V4(own)) = own { own } else { Ipv4Addr::UNSPECIFIED };
                let request =
                    Arp { request: true, sender_mac, sender, target_mac: Mac::default(), target };
                self.speak(
                    interface,
                    ASKING,
                    holder.unwrap_or(Mac::BROADCAST),
                    ethernet::ARP,
                    &request.bytes(),
                    now,
                );
            }
            IpAddr::V6(target) => {
                let source: Ipv6Addr = match own {
                    Some(IpAddr::V6(own)) if self.owns(interface, own.into()) => own,
                    _ => ndp::link_local(sender_mac),
                };
                let group = ndp::solicited_node(target);
                let (to, destination) =
                    holder.map_or((ndp::group_mac(group), group), |mac| (mac, target));
                let packet = Message::Solicitation { target, mac: Some(sender_mac) }
                    .packet(source, destination);
                self.speak(interface, ASKING, to, ethernet::IPV6, &packet, now);
            }
        }
    }

    fn speak(
        &mut self,
        interface: &Interface,
        kind: usize,
        to: Mac,
        ether_type: u16,
        payload: &[u8],
        now: Nanos,
    ) {
        // A scan may use up the allowance for asking everyone, but not hold up a refresh.
        let kind = if to.is_group() { kind } else { ANSWERING };
        if self.discovery[interface.link.port()][kind].allows(now) {
            self.counts.generated += 1;
            self.emit(interface, to, ether_type, payload, None);
        }
    }
}
