//! A table as large as the Internet's, fed by BIRD while traffic flows.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use rustix::process::Signal;

use super::daemons::start_bird;
use super::following::many;
use super::tables::await_equal;
use super::*;

const ROUTES: [usize; 2] = [1_000_000, 200_000];
/// Behind `b`, by routes of their own. Every other route leads to `a`, those that cover them too.
const STABLE: [(&str, &str); 2] = [("60.0.0.1", "60.0.0.0/25"), ("2a00:60::1", "2a00:60::/64")];

/// Mostly /24s and /48s, as in the Internet's table. IPv6's lie in 30,000 allocations.
fn bird_config() -> String {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut v4, mut v6) = (BTreeSet::new(), BTreeSet::new());
    while v4.len() < ROUTES[0] {
        let length = [24, 24, 24, 24, 24, 24, 23, 22, 21, 20][random.next_u32() as usize % 10];
        v4.insert((
            ((70 << 24) + random.next_u32() % (56 << 24)) >> (32 - length) << (32 - length),
            length,
        ));
    }
    while v6.len() < ROUTES[1] {
        let length = [48, 48, 48, 48, 48, 44, 40, 36, 32][random.next_u32() as usize % 9];
        let allocation =
            0x2400_0000 + (random.next_u32() % 30_000).wrapping_mul(0x9e37_79b1) % (1 << 26);
        let bits = u128::from(allocation) << 96 | u128::from(random.next_u64()) << 32;
        v6.insert((bits >> (128 - length) << (128 - length), length));
    }
    let v4 = v4
        .into_iter()
        .map(|(bits, n)| format!("route {}/{n} via 10.0.0.2;\n", Ipv4Addr::from(bits)));
    let v6 = v6
        .into_iter()
        .map(|(bits, n)| format!("route {}/{n} via 2001:db8::2;\n", Ipv6Addr::from(bits)));
    format!(
        "router id 10.0.0.1; protocol device {{}}
         protocol kernel k4 {{ scan time 3600; ipv4 {{ export all; }}; }}
         protocol kernel k6 {{ scan time 3600; ipv6 {{ export all; }}; }}
         protocol static {{ ipv4; {} }} protocol static {{ ipv6; {} }}",
        String::from_iter(v4),
        String::from_iter(v6)
    )
}

/// Linux's own count of its prefixes, a few local ones included.
fn routes_in_linux(hosts: &Hosts) -> usize {
    let v4 = hosts.sh("r", "awk '/Prefixes/ {print $2; exit}' /proc/net/fib_triestat");
    let v6 = hosts.sh("r", "cut -d ' ' -f 4 /proc/net/rt6_stats");
    v4.trim().parse::<usize>().unwrap() + usize::from_str_radix(v6.trim(), 16).unwrap()
}

/// Adds or removes 10,000 routes a second for ten seconds, around the stable ones. Returns the rate.
fn flap(hosts: &Hosts) -> f64 {
    let around = |verb: &str| {
        let near = ["60.0.0.0/8", "60.0.0.128/25", "60.0.0.64/26"]
            .map(|to| format!("route {verb} {to} via 10.0.0.2\n"));
        near.concat()
            + &format!("route {verb} 2a00:60::/32 via 2001:db8::2\n")
            + &many(verb, 60, 248)
    };
    let mut ip = hosts.command("r", "ip -batch -").stdin(Stdio::piped()).spawn().unwrap();
    let (start, mut input, mut sent) = (Instant::now(), ip.stdin.take().unwrap(), 0);
    for commands in [around("add"), around("del")].iter().cycle().take(200) {
        std::thread::sleep(Duration::from_micros(100 * sent).saturating_sub(start.elapsed()));
        input.write_all(commands.as_bytes()).unwrap();
        sent += commands.lines().count() as u64;
    }
    drop(input);
    assert!(ip.wait().unwrap().success());
    sent as f64 / start.elapsed().as_secs_f64()
}

#[test]
#[ignore = "it takes two minutes and 2 GiB; run scripts/daemons"]
fn a_full_table_is_followed_while_other_traffic_loses_nothing() {
    let Some(mut hosts) = having(&["bird"]).and_then(|()| Hosts::new()) else { return };
    hosts.patience = Duration::from_secs(900);
    let router = hosts.start(&example("{}"));
    let empty = router.status("VmRSS");
    for ((address, prefix), gateway) in STABLE.into_iter().zip(crate::support::hosts::B) {
        hosts.sh("b", &format!("ip address add {address} dev lo"));
        hosts.sh("r", &format!("ip route add {prefix} via {gateway}"));
        eventually("the stable route worked", || hosts.answers("a", address));
    }
    hosts.spawn("a", "tcpdump -Q in -lni eth0 dst 60.0.0.1 or dst 2a00:60::1 > misrouted");
    let all = routes_in_linux(&hosts) + ROUTES[0] + ROUTES[1];
    let own = count(&status(&hosts)["routes"]) + (ROUTES[0] + ROUTES[1]) as u64;
    start_bird(&mut hosts, "r", &bird_config());

    let done = AtomicBool::new(false);
    let (hosts, start) = (&hosts, Instant::now());
    let pings = std::thread::scope(|scope| {
        let keep_pinging = |to: &'static str| {
            let done = &done;
            let rounds = std::iter::repeat_with(move || {
                hosts.ping("a", 500, &format!("-i 0.002 {to}")).len()
            });
            scope.spawn(move || {
                rounds
                    .take_while(|_| {
                        !done.load(Ordering::Relaxed) && start.elapsed().as_secs() < 300
                    })
                    .sum::<usize>()
            })
        };
        let pings = STABLE.map(|(address, _)| keep_pinging(address));
        // The last route came after the last look that missed it began.
        let mut lacking_at = Instant::now();
        within(200, "Linux had every route", || {
            std::thread::sleep(Duration::from_millis(400));
            let (now, is_whole) = (Instant::now(), routes_in_linux(hosts) >= all);
            lacking_at = if is_whole { lacking_at } else { now };
            is_whole
        });
        within(60, "the router had every route", || {
            let status = status(hosts);
            count(&status["routes"]) == own && status["in_step"] == true
        });
        let (lag, memory) = (lacking_at.elapsed(), (router.status("VmHWM") - empty) >> 10);
        println!(
            "fed in {:.1?}; in step at most {lag:.1?} after the last, in {memory} MiB more",
            start.elapsed()
        );
        assert!(lag < Duration::from_secs(5) && memory < 400);
        let rate = flap(hosts);
        println!("{rate:.0} changes a second; {}", status(hosts));
        done.store(true, Ordering::Relaxed);
        assert!(rate > 9_500.0);
        pings.map(|pings| pings.join().unwrap())
    });
    println!("all of {pings:?} pings were answered");
    assert_eq!(hosts.lab.read("misrouted").trim(), "");
    assert_eq!(await_equal(hosts, "the feed").len(), ROUTES[0] + ROUTES[1] + STABLE.len());
    let start = Instant::now();
    assert_holds(&hosts.lab.text(&format!("show routes 60.0.0.1 {SOCKET}")), "60.0.0.0/25");
    println!("one lookup took {:.1?}", start.elapsed());

    router.signal(Signal::STOP);
    batch(hosts, &(many("add", 30, 100_000) + &many("del", 30, 99_000)));
    router.signal(Signal::CONT);
    let start = Instant::now();
    within(60, "the overrun was made up for", || {
        let status = status(hosts);
        count(&status["overruns"]) > 0 && status["in_step"] == true
    });
    println!("in step {:.1?} after an overrun", start.elapsed());
    assert_eq!(
        await_equal(hosts, "the overrun").len(),
        ROUTES[0] + ROUTES[1] + STABLE.len() + 2000
    );
    router.stop(Signal::INT);
}
