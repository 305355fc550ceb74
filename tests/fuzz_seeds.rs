//! The fuzzer's seeds, which include each input that has found a fault. The control socket's are
//! replayed in `fuzz_control.rs`, since a process can start DPDK only once.

#[path = "../fuzz/config.rs"]
mod config;
#[path = "../fuzz/frames.rs"]
mod frames;
#[path = "../fuzz/key.rs"]
mod key;
#[path = "../fuzz/seeds.rs"]
mod seeds;
#[path = "../fuzz/trace.rs"]
mod trace;

#[test]
fn configurations() {
    seeds::replay("config", config::check);
}

#[test]
fn traces() {
    seeds::replay("trace", trace::check);
}

#[test]
fn frames() {
    seeds::replay("frames", |seed| {
        frames::check(seed);
        assert!(!frames::run(seed).is_empty(), "a seed should reach an output");
    });
}

#[test]
fn keys() {
    seeds::replay("key", key::check);
}
