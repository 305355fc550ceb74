//! The wrappers against the real library.

use super::*;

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
