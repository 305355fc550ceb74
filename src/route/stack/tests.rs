//! The slow path in virtual time, with neighbours that answer or keep silent.

use laneway_config::Config;
use laneway_packet::arp::Arp;
use laneway_packet::flow::Ip;

use super::*;

const OWN: Mac = Mac::new([2, 0, 0, 0, 0, 0xaa]);
const LINK: LinkId = LinkId { port: 0, vlans: [0; 2] };

/// A router with one port. Each neighbour is known by the last byte of its address and of its MAC.
struct Bench {
    stack: IpStack,
    now: Nanos,
}

impl Bench {
    fn new(routes: &str) -> Self {
        let port = "{name: wan, addresses: [192.0.2.1/24, '2001:db8::1/64']}";
        let config = Config::parse(&format!("{{ports: {port}, routes: [{routes}]}}")).unwrap();
        let (table, timeout) = (Table::new(&[OWN], None).unwrap(), Nanos::from_secs(5));
        let stack = IpStack::with_topology(table, &config.topology, timeout, &[BitRate::FASTEST]);
        Self { stack: stack.unwrap(), now: Nanos::ZERO }
    }

    fn hear(&mut self, from: u8, ether_type: u16, payload: &[u8], reason: DropReason) {
        let header = [&OWN.octets()[..], &mac(from).octets(), &ether_type.to_be_bytes()].concat();
        self.stack.receive(LINK, &[&header, payload].concat(), reason, self.now);
    }

    /// Lets `seconds` pass, in which only the `living` answer.
    fn pass(&mut self, seconds: u64, living: &[u8]) {
        for _ in 0..10 * seconds {
            self.now = self.now + Nanos::from_millis(100);
            self.stack.tick(self.now);
            for Outgoing { frame, .. } in std::mem::take(&mut self.stack.outbox) {
                self.answer(&frame[ethernet::HEADER..], living);
            }
        }
    }

    fn answer(&mut self, question: &[u8], living: &[u8]) {
        if let Some(Arp { sender, target, .. }) = Arp::parse(question) {
            let (from, sender, target) = (target.octets()[3], target, sender);
            let reply =
                Arp { request: false, sender_mac: mac(from), sender, target_mac: OWN, target };
            if living.contains(&from) {
                self.hear(from, ethernet::ARP, &reply.bytes(), DropReason::NotIp);
            }
        } else if let Some(packet) = ip::Packet::of(question)
            && let IpAddr::V6(asker) = packet.source
            && let Some(ndp::Message::Solicitation { target, .. }) = ndp::Message::parse(packet)
            && living.contains(&target.octets()[15])
        {
            let from = target.octets()[15];
            let mac = Some(mac(from));
            let reply =
                ndp::Message::Advertisement { target, mac, solicited: true, overrides: true };
            self.hear(from, ethernet::IPV6, &reply.packet(target, asker), DropReason::ForRouter);
        }
    }

    /// The neighbour that an lcore would give each of many flows to; 0 if it could not.
    fn gateways(&mut self, to: &str) -> Vec<u8> {
        let reader = self.stack.reader();
        let gateway = |flow| {
            let packet = packet(to, to, flow);
            let adjacency = reader.lookup().adjacency(Ip::new(&packet).unwrap()).unwrap();
            if adjacency.takes(48) { adjacency.header().first.to_ne_bytes()[5] } else { 0 }
        };
        (0..4000).map(gateway).collect()
    }
}

fn mac(last: u8) -> Mac {
    Mac::new([2, 0, 0, 0, 0, last])
}

fn packet(from: &str, to: &str, source_port: u16) -> Vec<u8> {
    let (mut packet, ends) = (vec![0; 48], (from.parse().unwrap(), to.parse().unwrap()));
    ip::write_header(&mut packet, ends, 0, 64, 17).unwrap()[..2]
        .copy_from_slice(&source_port.to_be_bytes());
    packet
}

#[test]
fn only_the_flows_of_a_silent_gateway_move_and_they_come_back() {
    for (to, subnet) in [("20.0.0.1", "192.0.2."), ("3fff::1", "2001:db8::")] {
        let via = [2, 3, 4, 5].map(|n| format!("'{subnet}{n}'")).join(", ");
        let mut bench = Bench::new(&format!("{{to: default, via: [{via}]}}"));
        let mut after = |seconds, living: &[u8]| {
            bench.pass(seconds, living);
            bench.gateways(to)
        };
        let never_answered = after(4, &[2, 3, 4]);
        let all = after(2, &[2, 3, 4, 5]);
        let (three, two) = (after(9, &[2, 3, 4]), after(9, &[2, 4]));
        for (before, after, living) in [
            (&all, &never_answered, &[2, 3, 4][..]),
            (&all, &three, &[2, 3, 4]),
            (&three, &two, &[2, 4]),
        ] {
            assert!(before.iter().zip(after).all(|(was, is)| was == is || !living.contains(was)));
            assert!(after.iter().all(|gateway| living.contains(gateway)));
            for gateway in living {
                let share = after.iter().filter(|&taken| taken == gateway).count();
                assert!(share.abs_diff(4000 / living.len()) < 200, "{share} of {living:?}");
            }
        }
        assert!(after(9, &[]).iter().all(|&gateway| gateway == 0));
        assert!(after(2, &[3]).iter().all(|&gateway| gateway == 3));
        assert!(after(2, &[2, 3, 4, 5]) == all && all.contains(&5));
    }
}

#[test]
fn a_gateway_that_is_heard_but_does_not_answer_gets_no_flows() {
    let mut bench = Bench::new("{to: default, via: [192.0.2.2, 192.0.2.3]}");
    bench.pass(4, &[2]);
    let (sender, target) = ([192, 0, 2, 3].into(), [192, 0, 2, 1].into());
    let request = Arp { request: true, sender_mac: mac(3), sender, target_mac: OWN, target };
    for _ in 0..6 {
        bench.hear(3, ethernet::ARP, &request.bytes(), DropReason::NotIp);
        assert!(bench.gateways("20.0.0.1").iter().all(|&gateway| gateway == 2));
        bench.pass(1, &[2]);
    }
}

#[test]
fn when_no_gateway_answers_the_sender_is_told() {
    let mut bench = Bench::new("{to: default, via: [192.0.2.2, 192.0.2.3]}");
    bench.pass(4, &[]);
    bench.hear(9, ethernet::IPV4, &packet("192.0.2.9", "20.0.0.1", 1), DropReason::NoNeighbour);
    bench.pass(4, &[9]);
    assert_eq!(bench.stack.counts.drops.get(DropReason::NoNeighbour), 1);
    assert!(bench.stack.neighbours.list().iter().any(|entry| entry.2 == Some(mac(9))));
}

#[test]
fn a_route_that_discards_wins_over_the_default_and_answers_as_linux_does() {
    for (via, reason, messages) in [
        ("blackhole", DropReason::Blackhole, [None, None]),
        ("unreachable", DropReason::NoRoute, [Some([3, 1]), Some([1, 0])]),
        ("prohibit", DropReason::NoRoute, [Some([3, 13]), Some([1, 1])]),
    ] {
        let ends =
            [("192.0.2.9", "20.0.0.1", "20.0.0.0/8"), ("2001:db8::9", "3fff::1", "3fff::/20")];
        for ((from, to, prefix), message) in ends.into_iter().zip(messages) {
            let mut bench = Bench::new(&format!(
                "{{to: default, via: '{from}'}}, {{to: '{prefix}', via: {via}}}"
            ));
            let sender =
                crate::route::Neighbour { link: LINK, ip: from.parse().unwrap(), mac: mac(9) };
            bench.stack.neighbours.fix(&[sender]);
            let packet = packet(from, to, 1);
            bench.hear(9, ip::ether_type(&packet), &packet, DropReason::NoRoute);
            let at = ethernet::HEADER + ip::header_len(sender.ip);
            let sent = bench.stack.outbox.pop().map(|out| [out.frame[at], out.frame[at + 1]]);
            assert_eq!((sent, bench.stack.counts.drops.get(reason)), (message, 1));
        }
    }
}

#[test]
fn while_routes_change_both_old_and_new_subnets_are_spoken_to_from_their_own_addresses() {
    let link = LinkId::untagged(0);
    let topology = |address: &str| {
        let addresses = vec![address.parse().unwrap()];
        let interface =
            Interface { name: String::new(), link, tags: Default::default(), mtu: 1500, addresses };
        Topology { interfaces: vec![interface], ..Topology::default() }
    };
    let mut stack = IpStack::new(Table::new(&[Mac::default()], None).unwrap());
    stack.add_links(&topology("10.0.0.1/24"));
    stack.add_links(&topology("10.9.0.1/24"));
    for subnet in [0, 9] {
        let own = stack.address_towards(&stack.interfaces[&link], [10, subnet, 0, 2].into());
        assert_eq!(own, Some([10, subnet, 0, 1].into()));
    }
}
