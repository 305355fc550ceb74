//! Any bytes as a trace: it is refused, or each of its packets is sent or dropped.

use std::sync::LazyLock;

use laneway::internal::{Config, replay};

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    Config::parse(
        "ports: [{name: wan, rate: 1Gbit, policy: fsb}]\n\
         classes: [{name: a, dscp: EF, meter: {type: srtcm, cir: 1M, cbs: 2K, red: 0}}, {name: b}]\n\
         policies: {fsb: {scheduler: fsb, thresholds: [2, 6], flows: {rate: 1M, burst: 2000, table: 4}}}",
    )
    .unwrap()
});

pub fn check(input: &[u8]) {
    if let Ok((read, ended)) = replay(&CONFIG, input.to_vec()) {
        assert_eq!(read, ended);
    }
}
