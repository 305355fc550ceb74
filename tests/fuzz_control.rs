//! The seeds of the control socket's fuzzer.

#[path = "../fuzz/control.rs"]
mod control;
#[path = "../fuzz/seeds.rs"]
mod seeds;

#[test]
fn requests() {
    seeds::replay("control", control::check);
}
