//! The classifier against a scan of the rules in order, and the directory against one of the prefixes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use laneway_qos::Dscp;
use laneway_qos::random::{Random, Seed};
use laneway_qos::tree::{Member, Profile, Share};

use super::*;
use crate::LinkId;
use crate::key::{Addresses, PacketKey, Piece, Ports};
use crate::service::{PortRange, Protocol};

/// Draws from few values, among them each field's ends, so that rules overlap and packets hit them.
struct Draw(Random);

impl Draw {
    fn one<T: Copy>(&mut self, values: &[T]) -> T {
        values[self.0.below(values.len() as u64) as usize]
    }

    /// Empty as often as `wild` in 8.
    fn some<T>(&mut self, wild: u64, mut draw: impl FnMut(&mut Self) -> T) -> Vec<T> {
        let count = if self.0.below(8) < wild { 0 } else { 1 + self.0.below(2) };
        (0..count).map(|_| draw(self)).collect()
    }

    fn address(&mut self, v6: bool) -> IpAddr {
        let bytes: [u8; 4] = std::array::from_fn(|_| self.one(&[0, 1, 128, 255]));
        match v6 {
            true => Ipv6Addr::from(std::array::from_fn::<_, 16, _>(|at| bytes[at / 4])).into(),
            false => Ipv4Addr::from(bytes).into(),
        }
    }

    fn prefix(&mut self) -> IpNet {
        let v6 = self.one(&[false, true]);
        // Few are short, or the first rules would take every packet.
        let length = (0..2).map(|_| self.0.below(if v6 { 129 } else { 33 }) as u8).max().unwrap();
        IpNet::new(self.address(v6), length).unwrap().trunc()
    }

    fn link(&mut self) -> LinkId {
        LinkId { vlans: self.one(&[[0, 0], [7, 0], [7, 9]]), ..LinkId::untagged(self.one(&[0, 1])) }
    }

    fn dscp(&mut self) -> Dscp {
        Dscp::new(self.one(&[0, 1, 46, 63])).unwrap()
    }

    fn port(&mut self) -> u16 {
        self.one(&[0, 1, 53, 54, 1023, 1024, 65534, 65535])
    }

    fn rule(&mut self, wild: u64) -> Rule {
        let range = |draw: &mut Self| {
            let (a, b) = (draw.port(), draw.port());
            PortRange(a.min(b)..=a.max(b))
        };
        Rule {
            inputs: self.some(6, Self::link),
            dscps: self.some(6, Self::dscp),
            protocols: self.some(4, |draw| Protocol(draw.one(&[1, 6, 17, 255]))),
            ports: [self.some(5, range), self.some(4, range)],
            addresses: [self.some(wild, Self::prefix), self.some(wild, Self::prefix)],
            ..Rule::default()
        }
    }

    fn packet(&mut self) -> (LinkId, PacketKey, Dscp) {
        let (v6, protocol) = (self.one(&[false, true]), self.one(&[1, 6, 17, 132, 255]));
        let piece = self.one(&[Piece::Whole, Piece::Whole, Piece::First, Piece::Later]);
        let has_ports = [6, 17, 132].contains(&protocol) && piece != Piece::Later;
        let ports =
            if has_ports { Ports::Known([self.port(), self.port()]) } else { Ports::Absent };
        let addresses = pair(self.address(v6), self.address(v6));
        (self.link(), PacketKey { addresses, protocol, ports, piece }, self.dscp())
    }
}

fn pair(source: IpAddr, destination: IpAddr) -> Addresses {
    match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => Addresses::V4([from.to_bits(), to.to_bits()]),
        (IpAddr::V6(from), IpAddr::V6(to)) => Addresses::V6([from.to_bits(), to.to_bits()]),
        _ => panic!("mixed versions"),
    }
}

fn matches(rule: &Rule, (link, key, dscp): &(LinkId, PacketKey, Dscp)) -> bool {
    fn any<T>(items: &[T], test: impl Fn(&T) -> bool) -> bool {
        items.is_empty() || items.iter().any(test)
    }
    let has_port = |end: usize| {
        any(
            &rule.ports[end],
            |range| matches!(key.ports, Ports::Known(ports) if range.0.contains(&ports[end])),
        )
    };
    any(&rule.inputs, |own| own == link)
        && any(&rule.dscps, |own| own == dscp)
        && any(&rule.protocols, |own| own.0 == key.protocol)
        && has_port(0)
        && has_port(1)
        && any(&rule.addresses[0], |net| net.contains(&key.source()))
        && any(&rule.addresses[1], |net| net.contains(&key.destination()))
}

#[test]
fn the_match_is_the_first_that_a_scan_finds() {
    for (count, wild) in
        [(1, 6), (9, 4), (64, 1), (128, 0), (200, 0), (400, 0), (1024, 0), (2500, 0)]
    {
        let mut draw = Draw(Random::new(Seed(count)));
        let rules = Vec::from_iter((0..count).map(|_| draw.rule(wild)));
        let (classifier, mut latest) = (Classifier::new(rules.clone()).unwrap(), None);
        for _ in 0..4000 {
            let packet @ (link, key, dscp) = draw.packet();
            let first = rules.iter().position(|rule| matches(rule, &packet));
            let expected = first.unwrap_or(rules.len());
            assert_eq!(classifier.find(Some(link), &key, dscp), expected, "{packet:?}");
            if let (Addresses::V4(addresses), Piece::Whole) = (key.addresses, key.piece) {
                let ports = if let Ports::Known(ports) = key.ports {
                    ports
                } else {
                    [draw.port(), draw.port()]
                };
                let (addresses, ports) =
                    (addresses.map(|own| [own; BURST]), ports.map(|own| [own; BURST]));
                let (protocols, dscps, mut found) =
                    ([key.protocol; BURST], [dscp.value(); BURST], [0; 3]);
                classifier.find_all(
                    Some(link),
                    &KeyBurst { addresses, ports, protocols, dscps },
                    &mut found,
                );
                assert_eq!(found, [expected as u32; 3], "{packet:?}");
            }
            latest = latest.max(first);
        }
        assert!(
            latest >= Some(rules.len() / 2),
            "no packet reached the later half of {count} rules"
        );
    }
}

#[test]
fn no_packet_matches_a_rule_that_is_said_never_to_match() {
    let mut warned = 0;
    for seed in 0..20 {
        let mut draw = Draw(Random::new(Seed(seed)));
        let rules = Vec::from_iter((0..30).map(|n| Rule { name: format!("r{n}"), ..draw.rule(6) }));
        let warnings = never_matching(&rules).concat();
        warned += warnings.matches("can never match").count();
        for packet in (0..2000).map(|_| draw.packet()) {
            if let Some(rule) = rules.iter().find(|rule| matches(rule, &packet)) {
                assert!(
                    !warnings.contains(&format!("`{}` can never", rule.name)),
                    "{rule:?} {packet:?}"
                );
            }
        }
    }
    assert!(warned > 50);
}

#[test]
fn a_packet_belongs_to_the_subscriber_with_its_longest_prefix() {
    let mut draw = Draw(Random::new(Seed(1)));
    let mut prefixes =
        Vec::from_iter((0..300).map(|_| draw.prefix()).filter(|net| net.prefix_len() > 1));
    prefixes.sort();
    prefixes.dedup();
    let member = |name: &str, addresses| {
        let (share, profile) = (Share::UNLIMITED, Some(Profile::default()));
        Member {
            name: name.to_owned(),
            label: None,
            parent: None,
            share,
            profile,
            addresses,
            vlans: None,
        }
    };
    let mut members = Vec::from_iter(prefixes.iter().map(|&net| member("listed", vec![net])));
    members.push(member(Member::DEFAULT_NAME, Vec::new()));
    let slots = Vec::from_iter(0..members.len() as u32);
    for by in [SubscriberKey::Source, SubscriberKey::Destination] {
        let directory = Directory::new(by, &members, &slots);
        for (_, key, _) in (0..5000).map(|_| draw.packet()) {
            let address =
                if by == SubscriberKey::Source { key.source() } else { key.destination() };
            let holding = (0..prefixes.len()).filter(|&index| prefixes[index].contains(&address));
            let owner =
                holding.max_by_key(|&index| prefixes[index].prefix_len()).unwrap_or(prefixes.len());
            assert_eq!(directory.find(Some(key.addresses), || [0; 2]) as usize, owner, "{address}");
        }
    }
}
