//! The forwarding loop allocates nothing. DPDK starts once a process, so this test has its own.

use std::sync::atomic::{AtomicU64, Ordering};

use laneway::Nanos;
use laneway::internal::{Config, Router, RunOptions};

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

/// Every scheduler and AQM under overload, rules, subscribers, both IP versions, drops on the way,
/// and reading the counts.
#[test]
fn the_lcores_allocate_nothing() {
    let policies = [
        "fifo",
        "priority",
        "fsb, thresholds: [50, 100]",
        "fsb, thresholds: [50, 100], flows: {rate: 1Mbit, burst: 2KiB}",
        "wfq, weights: [2, 1]",
        "drr, weights: [2, 1], shared: {size: 90}",
        "dynamic-wfq, w: 0.4, priority: [0.6, 0.4], cycle: 9",
        "edf, deadlines: 1ms",
        "hybrid, upper_time: 1ms",
        "mpp, probability: [0.6, 1], transfer: 0.1",
        "drr, weights: [2, 1], limit: 200, aqm: [wred, fq-codel]",
        "wfq, weights: [2, 1], aqm: [pie, codel]",
        "fifo, aqm: dualpi2",
        "priority, aqm: [codel, fq-codel]",
    ];
    let cpus = core_affinity::get_core_ids().unwrap();
    let cpus: Vec<usize> = cpus.iter().rev().take(2).map(|cpu| cpu.id).collect();
    let each = |line: &dyn Fn(usize) -> String| (0..policies.len()).map(line).collect::<String>();
    let last = policies.len() - 1;
    let tree = format!(
        "subscribers: {{nodes: [{{name: n, max: 9Mbit}}], default: {{parent: n, min: 1Mbit}}, \
         list: [{{name: s, parent: n, addresses: 10.0.{last}.2, max: 5Mbit}}]}}"
    );
    let ports = each(&|n| {
        let tree = if n == last { &tree } else { "" };
        format!(
            "{{name: p{n}, device: 'net_null{n},no-rx=1', rate: 10Mbit, policy: p{n}, \
             addresses: [10.0.{n}.1/24, '2001:db8:{n}::1/64'], {tree}}}, "
        )
    });
    let neighbours = each(&|n| {
        let mac = "mac: '02:00:00:00:00:02'";
        format!("{{ip: 10.0.{n}.2, {mac}}}, {{ip: '2001:db8:{n}::2', {mac}}}, ")
    });
    let traffic = each(&|n| {
        format!(
            "{{dscp: EF, ecn: ect1, arrivals: ipp, on: 1ms, off: 1ms, load: 2, size: 100, to: 10.0.{n}.2}}, \
             {{load: 2, size: 100, flows: 99, to: '2001:db8:{n}::2'}}, {{load: 0.1, size: 100, to: 10.0.{n}.3}}, "
        )
    });
    let named = each(&|n| format!("p{n}: {{scheduler: {}}}, ", policies[n]));
    let meter = "{type: srtcm, cir: 20Mbit, cbs: 2KiB, ebs: 2KiB, yellow: LE, red: drop}";
    let config = format!(
        "{{dpdk: {{lcores: {cpus:?}}}, ports: [{ports} {{name: lan, device: traffic}}], \
         classes: [{{name: a, dscp: EF, meter: {meter}}}, {{name: b}}], policies: {{{named}}}, \
         rules: [{{destination: 10.0.0.3, drop: true}}, {{destination: 10.0.1.2, class: b, set_dscp: 1}}], \
         neighbours: [{neighbours}], traffic: [{traffic}]}}"
    );
    let options = RunOptions {
        duration: Some(Nanos(500_000_000)),
        target: Some("p0".to_owned()),
        ..RunOptions::default()
    };
    let mut router =
        Router::start_with(&Config::parse(&config).unwrap(), &options, |lcore, clock, end| {
            let measured = allocation_counter::measure(|| lcore.run(clock, end));
            // Memory that is freed shows as a negative balance.
            let calls = measured.count_total + measured.count_current.unsigned_abs();
            ALLOCATIONS.fetch_add(calls, Ordering::Relaxed);
        })
        .unwrap();

    let mut counts = router.zero_counts();
    while !router.is_ending() {
        std::thread::sleep(std::time::Duration::from_millis(50));
        router.collect(&mut counts);
    }
    counts.add(&router.finish().unwrap().counts);
    for port in &counts.ports[..policies.len()] {
        assert!(port.tx_packets > 1000 && port.classes.iter().any(|class| class.dropped > 0));
    }
    assert_eq!(ALLOCATIONS.load(Ordering::Relaxed), 0);
}
