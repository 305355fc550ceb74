//! The fuzzer's program, which `scripts/fuzz` builds. `FUZZ_TARGET` names what it tries.

#![no_main]

mod config;
mod control;
mod frames;
mod key;
mod trace;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
        Ok("config") => config::check,
        Ok("control") => control::check,
        Ok("frames") => frames::check,
        Ok("key") => key::check,
        Ok("trace") => trace::check,
        _ => panic!("set FUZZ_TARGET to config, control, frames, key or trace"),
    });

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
