//! The wrappers against the real library.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{Ipv4Net, Ipv6Net};

use super::*;
use crate::random::{Random, Seed};

/// Nested prefixes of every length, crowded round a few addresses and both ends of the space.
fn crowded_routes(random: &mut Random, bits: u8, default: bool) -> Vec<(u128, u8, u32)> {
    let mut wide = || u128::from(random.below(u64::MAX)) << 64 | u128::from(random.below(u64::MAX));
    let centres = [0, u128::MAX, 1 << 127, wide(), wide()];
    let mut routes = Vec::from_iter(default.then_some((0, 0, 7)));
    for _ in 0..300 {
        let address = centres[wide() as usize % 5] ^ wide() >> (wide() % u128::from(bits));
        let length = 1 + (wide() % u128::from(bits)) as u8;
        routes.push((
            address & !u128::MAX.unbounded_shr(length.into()),
            length,
            1 + wide() as u32 % 5,
        ));
    }
    routes
}

/// Each route's first and last address, and those just outside.
fn edges(routes: &[(u128, u8, u32)]) -> Vec<u128> {
    let edges = |&(first, length, _): &(u128, u8, u32)| {
        let last = first | u128::MAX.unbounded_shr(length.into());
        [first.wrapping_sub(1), first, last, last.wrapping_add(1)]
    };
    routes.iter().flat_map(edges).collect()
}

fn linear_scan(routes: &[(u128, u8, u32)], address: u128) -> u64 {
    let holding = routes.iter().filter(|r| (r.0 ^ address).leading_zeros() >= r.1.into());
    holding.max_by_key(|r| r.1).map_or(0, |r| r.2.into())
}

#[test]
fn both_tables_agree_with_a_linear_scan() {
    let eal = Eal::for_tests();
    for seed in 0..6 {
        let mut random = Random::new(Seed(seed));
        let routes = crowded_routes(&mut random, 32, seed % 2 == 0);
        let top = |address: u128| (address >> 96) as u32;
        let nets = routes.iter().map(|r| (Ipv4Net::new_assert(Ipv4Addr::from(top(r.0)), r.1), r.2));
        let probes = edges(&routes);
        let expected: Vec<u64> = probes.iter().map(|&a| linear_scan(&routes, a)).collect();
        let mut hops = vec![u64::MAX; probes.len()];
        let keys: Vec<u32> = probes.iter().map(|&a| top(a)).collect();
        Fib4::new(eal, &Vec::from_iter(nets)).unwrap().lookup(&keys, &mut hops);
        assert!(hops == expected, "IPv4, seed {seed}");

        let routes = crowded_routes(&mut random, 128, seed % 2 == 0);
        let nets = routes.iter().map(|r| (Ipv6Net::new_assert(Ipv6Addr::from(r.0), r.1), r.2));
        let probes = edges(&routes);
        let expected: Vec<u64> = probes.iter().map(|&a| linear_scan(&routes, a)).collect();
        let keys: Vec<[u8; 16]> = probes.iter().map(|a| a.to_be_bytes()).collect();
        Fib6::new(eal, &Vec::from_iter(nets)).unwrap().lookup(&keys, &mut hops);
        assert!(hops == expected, "IPv6, seed {seed}");
    }
}

#[test]
fn a_ring_keeps_order_refuses_the_excess_and_drops_each_item_once() {
    let witness = Arc::new(());
    let (mut producer, mut consumer) = ring::channel(Eal::for_tests(), 3).unwrap();
    let mut items: Vec<_> = (0..5u64).map(|n| (n, witness.clone())).collect();
    producer.push_all(&mut items);
    assert_eq!(items.iter().map(|item| item.0).collect::<Vec<_>>(), [3, 4]);
    assert!(producer.push(items.pop().unwrap()).is_err());
    assert_eq!(consumer.pop().map(|item| item.0), Some(0));
    assert_eq!(Arc::strong_count(&witness), 4);
    drop((producer, consumer, items));
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn a_partial_transmit_neither_leaks_nor_frees_twice() {
    let eal = Eal::for_tests();
    let pool =
        Pool::new(eal, &PoolSetup { buffers: 1500, frame_room: 2048, node: None, for_dma: false })
            .unwrap();
    let device = Device::open_all(eal, &["net_ring_partial".to_owned()]).unwrap().remove(0);
    let setup = PortSetup {
        pool,
        rx_queues: 1,
        tx_queues: 1,
        rx_descriptors: 64,
        tx_descriptors: 64,
        mtu: 1500,
        offloads: Offloads::default(),
        mac: None,
    };
    let (_port, mut queues) = device.start(&setup).unwrap();
    let again = Device::open_all(eal, &["net_ring_partial".to_owned()]);
    assert!(again.is_err_and(|(_, error)| error.to_string().contains("open already")));

    // Twice over, with a pause between: a pool this small cannot hide a loss.
    for _ in 0..2 {
        let mut frames = Vec::with_capacity(1500);
        assert!(pool.alloc(&mut frames, 1500));
        for (number, frame) in (0u16..).zip(&mut frames) {
            assert!(frame.resize(2049).is_none());
            frame.resize(2).unwrap().copy_from_slice(&number.to_be_bytes());
        }
        // The port loops back through a ring that holds fewer.
        let sent = queues.tx[0].send(&mut frames);
        assert!((1..1500).contains(&sent));
        assert_eq!(frames[0].frame(), (sent as u16).to_be_bytes());
        let mut received = Vec::with_capacity(1500);
        assert_eq!(queues.rx[0].receive(&mut received), sent);
        assert_eq!(pool.in_use(), 1500);
        Mbuf::free_all(&mut received);
        drop(frames);
        assert_eq!(pool.in_use(), 0);
    }
}
