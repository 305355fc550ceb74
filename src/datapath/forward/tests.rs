//! The three ways through the forwarder must give the same bytes. What those bytes should be is
//! tested from outside, against `etherparse`.

use laneway_config::Config;
use laneway_packet::Mac;
use laneway_packet::ip::write_header;
use laneway_qos::random::{Random, Seed};
use laneway_qos::units::{BitRate, Nanos};

use super::*;
use crate::dpdk::{self, Eal, Pool, PoolSetup};
use crate::route::{IpStack, Table};

const OWN: Mac = Mac::new([2, 0, 0, 0, 0, 1]);
const CONFIG: &str = "
ports:
  - name: trunk
    addresses: [10.0.0.1/24, '2001:db8::1/64']
    vlans:
      - {id: 10, addresses: [10.1.0.1/24, '2001:db8:1::1/64'], mtu: 1280}
      - {id: [100, 20], addresses: [10.2.0.1/24, '2001:db8:2::1/64']}
  - {name: wan, addresses: [10.3.0.1/24, '2001:db8:3::1/64']}
routes:
  - {to: default, via: 10.3.0.2}
  - {to: 20.0.0.0/8, via: [10.3.0.2, 10.3.0.3, 10.1.0.2]}
  - {to: 20.0.0.0/26, via: 10.0.0.2}
  - {to: 20.0.0.64/26, via: blackhole}
  - {to: 21.0.0.0/30, via: [10.3.0.2, 10.3.0.3]}
  - {to: '2001:db8:a::/48', via: ['2001:db8:3::2', '2001:db8:2::2']}
neighbours:";
/// Each with room for a last number.
const DESTINATIONS: [&str; 13] = [
    "10.0.0.",
    "10.1.0.",
    "10.2.0.",
    "10.3.0.",
    "20.0.0.",
    "20.0.0.13",
    "20.1.0.",
    "21.0.0.",
    "30.0.0.",
    "2001:db8::",
    "2001:db8:1::",
    "2001:db8:a::",
    "2001:db8:b::",
];
const TAGS: [&[u16]; 6] = [
    &[],
    &[0x8100, 10],
    &[0x88a8, 100, 0x8100, 20],
    &[0x8100, 0xa000],
    &[0x8100, 11],
    &[0x8100, 10, 0x8100, 0],
];
const TELLING_BYTES: [u8; 14] = [0, 1, 2, 6, 17, 0x45, 0x46, 0x60, 127, 169, 223, 224, 254, 255];

/// The first `kinds` of destinations and of tags are used. One frame in `rarity` is damaged.
fn frame(random: &mut Random, kinds: [usize; 2], rarity: u64) -> Vec<u8> {
    let mut below = |bound: usize| random.below(bound as u64) as usize;
    let to: std::net::IpAddr =
        format!("{}{}", DESTINATIONS[below(kinds[0])], 1 + below(4)).parse().unwrap();
    let from = if to.is_ipv4() { "169.253.0.9" } else { "fd00::9" }.parse().unwrap();
    let length = [if to.is_ipv4() { 34 } else { 40 }, 43, 46, 200, 1280, 1281][below(6)];
    let mut packet = Vec::from_iter((0..length).map(|_| below(256) as u8));
    write_header(
        &mut packet,
        (from, to),
        below(256) as u8,
        2 + below(254) as u8,
        [6, 17, 1, 132][below(4)],
    );
    if to.is_ipv4() {
        // Any identification, so that every checksum comes up.
        packet[4..6].fill_with(|| below(256) as u8);
    }
    let tags = Vec::from_iter(TAGS[below(kinds[1])].iter().flat_map(|word| word.to_be_bytes()));
    let ether_type = laneway_packet::ip::ether_type(&packet).to_be_bytes();
    let mut frame = [&OWN.octets()[..], &[2; 6], &tags, &ether_type, &packet].concat();
    let (start, damaged) = (HEADER + tags.len(), below(rarity as usize) == 0);
    if damaged {
        let place = below(frame.len().min(start + 26));
        frame[place..][..1].fill(TELLING_BYTES[below(TELLING_BYTES.len())]);
    }
    if to.is_ipv4() && !(damaged && below(8) == 0) {
        ipv4::set_checksum(&mut frame[start..][..ipv4::HEADER]);
    }
    if damaged && below(8) == 0 {
        frame.resize((frame.len() + below(20) - 10).max(48), 0xaa);
    }
    frame
}

/// For each port its frames with their facts, and then the exceptions.
fn emptied(forwarder: &mut Forwarder) -> Vec<String> {
    let routed = forwarder.routed.iter_mut().enumerate().flat_map(|(port, packets)| {
        packets
            .drain(..)
            .map(move |packet| format!("{port} {:?} {:x?}", packet.info(), packet.handle.frame()))
    });
    let exceptions = forwarder.exceptions.drain(..);
    routed
        .chain(
            exceptions
                .map(|each| format!("{:?} {:?} {:x?}", each.reason, each.link, each.mbuf.frame())),
        )
        .collect()
}

#[test]
fn the_vector_path_the_portable_one_and_the_long_way_give_the_same_bytes() {
    let hosts = (0..4)
        .flat_map(|n| [format!("10.{n}.0.2"), format!("10.{n}.0.3"), format!("2001:db8:{n}::2")]);
    let neighbours = hosts
        .zip(2..)
        .map(|(ip, n)| format!("\n  - {{ip: '{ip}', mac: '02:00:00:00:01:{n:02x}'}}"));
    let topology =
        Config::parse(&(CONFIG.to_owned() + &String::from_iter(neighbours))).unwrap().topology;
    let table = Table::new(&[OWN; 2], None).unwrap();
    let mut stack =
        IpStack::with_topology(table, &topology, Nanos::from_secs(1), &[BitRate::FASTEST; 2])
            .unwrap();
    let (reader, ingress) =
        (stack.reader(), &Ingress::of_ports(&topology.interfaces, &[OWN; 2])[0]);
    let setup = PoolSetup { buffers: 256, frame_room: 2048, node: None, for_dma: false };
    let pool = Pool::new(Eal::for_tests(), &setup).unwrap();
    let (mut forwarder, mut random, mut forwarded) = (Forwarder::new(2), Random::new(Seed(1)), 0);
    #[cfg(target_arch = "x86_64")]
    if forwarder.vector_path.is_none() {
        eprintln!("SKIPPED in part: this CPU has no AVX2, so the vector path is not compared");
    }

    for round in 0..3000 {
        let kinds = [[1, 4, 9, 13][round % 4], [1, 2, 3, 6][round / 4 % 4]];
        let (count, rarity) = (1 + random.below(dpdk::BURST as u64), [2, 1000][round / 16 % 2]);
        let frames = Vec::from_iter((0..count).map(|_| frame(&mut random, kinds, rarity)));
        let copies = || Vec::from_iter(frames.iter().map(|frame| pool.copy_of(frame).unwrap()));

        forwarder.forward(reader.lookup(), ingress, &mut copies());
        forwarded += forwarder.routed.iter().map(Vec::len).sum::<usize>();
        let quickest = emptied(&mut forwarder);
        copies()
            .into_iter()
            .for_each(|mbuf| forwarder.forward_one(&reader.lookup(), ingress, mbuf));
        let portable = emptied(&mut forwarder);
        for mut mbuf in copies() {
            let mut link = LinkId::untagged(0);
            let routed = unusual::forward(&reader.lookup(), ingress, &mut mbuf, &mut link);
            forwarder.sort(mbuf, link, routed);
        }
        for (index, line) in emptied(&mut forwarder).iter().enumerate() {
            assert_eq!((&quickest[index], &portable[index]), (line, line), "round {round}");
        }
    }
    assert!(forwarded > 20_000, "{forwarded}");
    assert_eq!(pool.in_use(), 0);
}
