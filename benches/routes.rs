//! The routing table under traffic: its memory, a reload's time, and how fast routes can change.
//!
//! A live router holds a million routes. Its generator sends to prefixes that never change, while
//! their neighbours flap. Every packet must leave, and by the right port.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;
use laneway::internal::{Config, LinkId, NextHop, Prefix, Router, RunOptions, Target};

const ROUTES: u32 = 1_000_000;
const CHANGES: u32 = 10_000_000;
/// Prefixes that carry traffic, in each IP version.
const WATCHED: u32 = 16;

/// Distinct, and most of them /24, as in the Internet's table.
fn table_prefix(n: u32) -> IpNet {
    let block = (12 << 16) + u64::from(n) * 2_654_435_761 % 1_800_000 * 4;
    let length = [24, 24, 24, 24, 24, 23, 22, 22][n as usize % 8];
    IpNet::new_assert(Ipv4Addr::from((block as u32) << 8).into(), length)
}

fn watched(n: u32, v6: bool) -> IpAddr {
    match v6 {
        false => table_prefix(n).network(),
        true => Ipv6Addr::new(0x2001, 0xdb8, 0x100 + n as u16, 0, 0, 0, 0, 0).into(),
    }
}

/// Half are the table's own routes. The rest lie inside a watched prefix, beside its traffic.
fn flapping(n: u32) -> IpNet {
    let (near, variety) = (n / 4 % WATCHED, (n / 64 % 97) as u8);
    match (n % 4, watched(near, n % 4 == 1)) {
        (0, IpAddr::V4(ip)) => IpNet::new_assert(
            Ipv4Addr::from(ip.to_bits() + 128 + u32::from(variety)).into(),
            25 + variety % 8,
        ),
        (1, IpAddr::V6(ip)) => IpNet::new_assert(
            Ipv6Addr::from(ip.to_bits() + ((128 + u128::from(variety)) << 72)).into(),
            49 + variety % 80,
        ),
        _ => table_prefix(WATCHED + n % (ROUTES - WATCHED)),
    }
}

/// The field of `/proc/self/status`, in MiB.
fn memory(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

/// The first `routes` of the table. Watched prefixes leave by `right`, and all others by `wrong`.
fn config(folder: &std::path::Path, routes: u32) -> impl FnOnce() -> Config {
    let (mut lines, mut traffic) = (String::new(), String::new());
    (0..routes).for_each(|n| {
        writeln!(lines, "{} via 10.0.{}.2", table_prefix(n), 1 + u32::from(n >= WATCHED)).unwrap()
    });
    for n in 0..WATCHED {
        writeln!(lines, "{}/48 via 2001:db8:1::2", watched(n, true)).unwrap();
        for to in [false, true].map(|v6| watched(n, v6)) {
            write!(traffic, "{{arrivals: constant, rate: 20Mbit, size: 100, to: '{to}'}}, ")
                .unwrap();
        }
    }
    let path = folder.join("routes");
    std::fs::write(&path, lines).unwrap();
    let port = |n, name| {
        format!(
            "{{name: {name}, device: 'net_null{n},no-rx=1', rate: 100Gbit, addresses: [10.0.{n}.1/24, '2001:db8:{n}::1/64']}}"
        )
    };
    let neighbours = ["10.0.1.2", "10.0.2.2", "2001:db8:1::2"]
        .map(|ip| format!("{{ip: '{ip}', mac: '02:00:00:00:00:02'}}"));
    let text = format!(
        "{{dpdk: {{hugepages: false}}, ports: [{{name: lan, device: traffic}}, {}, {}], neighbours: [{}], \
         routes: {{file: '{}'}}, traffic: [{traffic}]}}",
        port(1, "right"),
        port(2, "wrong"),
        neighbours.join(", "),
        path.display()
    );
    move || Config::parse(&text).unwrap()
}

fn reload(router: &mut Router, load: impl FnOnce() -> Config, what: &str) {
    let start = Instant::now();
    let config = load();
    let read = start.elapsed().as_secs_f64();
    router.reload(config, &mut router.zero_counts()).unwrap();
    let all = start.elapsed().as_secs_f64();
    println!(
        "{what}: {all:.2} s, of which {read:.2} s to read the file; {:.0} MiB resident",
        memory("VmRSS")
    );
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let options = RunOptions { target: Some("right".to_owned()), ..RunOptions::default() };
    let mut router = Router::start(&config(folder.path(), WATCHED)(), &options).unwrap();
    // For the buffers' pages to be touched.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let fixed = memory("VmRSS");
    println!("with no table to speak of: {fixed:.0} MiB resident");
    reload(&mut router, config(folder.path(), ROUTES), "a reload that adds a million routes");
    println!(
        "{:.0} bytes a route",
        (memory("VmRSS") - fixed) * 1024.0 * 1024.0 / f64::from(ROUTES)
    );
    reload(&mut router, config(folder.path(), ROUTES + 1), "a reload that adds one more");
    println!("{:.0} MiB resident at the most", memory("VmHWM"));

    let wrong = [NextHop { link: LinkId::untagged(2), via: Some([10, 0, 2, 2].into()) }];
    for tenth in 0..10 {
        let start = Instant::now();
        // Each thousand routes is set, and then removed. The table's own are put back at once.
        for first in (tenth * CHANGES / 20..(tenth + 1) * CHANGES / 20).step_by(1000) {
            for present in [true, false] {
                let change = |n: u32| {
                    (
                        Prefix::from(flapping(n)),
                        (present == (n % 4 < 2)).then_some(Target::Via(&wrong)),
                    )
                };
                router.change_routes(&Vec::from_iter((first..first + 1000).map(change))).unwrap();
            }
        }
        let rate = f64::from(CHANGES / 10) / start.elapsed().as_secs_f64();
        println!(
            "{:>8} changes: {rate:.0} a second, {:.1} MiB resident",
            (tenth + 1) * CHANGES / 10,
            memory("VmRSS")
        );
    }

    let mut counts = router.zero_counts();
    router.collect(&mut counts);
    counts.add(&router.finish().unwrap().counts);
    let [lan, right, wrong] = &counts.ports[..] else { unreachable!() };
    println!(
        "{} packets came, {} left by the right port and {} by the wrong one",
        lan.rx_packets, right.tx_packets, wrong.tx_packets
    );
    assert!(lan.rx_packets > 0 && (right.tx_packets, wrong.tx_packets) == (lan.rx_packets, 0));
}
