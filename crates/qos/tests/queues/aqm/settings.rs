//! Reading `aqm`.

use super::*;

#[test]
fn a_bad_setting_or_pair_is_refused_with_its_cure() {
    for (policy, words) in [
        ("fifo, aqm: cake", "fq-codel"),
        ("fifo, aqm: {target: 5ms}", "`type` is missing"),
        ("fifo, aqm: {type: pie, interval: 5ms}", "interval"),
        ("priority, aqm: [codel]", "give one for each class"),
        ("fifo, aqm: {type: wred, min: [20, 70, 20], max: 60}", "lower `min`, or raise `max`"),
        ("fifo, aqm: {type: wred, min: 20, max: 60ms}", "use one or the other"),
        ("fifo, aqm: {type: wred, min: [20, 30]}", "give one, or three"),
        ("fifo, aqm: {type: wred, max: 0}", "write a `max` above 0"),
        ("fifo, aqm: {type: wred, probability: 1.5}", "write a fraction"),
        ("fifo, limit: 10, aqm: {type: wred, min: 20, max: 60}", "raise `limit`"),
        ("fifo, aqm: {type: codel, target: 200ms}", "the target 5 to 10% of it"),
        ("fifo, aqm: {type: fq-codel, interval: 2ms}", "the target 5 to 10% of it"),
        ("fifo, aqm: {type: codel, target: 1ms}", "write at least that"),
        ("fifo, aqm: {type: pie, target: 1ms}", "write at least that"),
        ("fifo, aqm: {type: dualpi2, target: 1ms}", "write at least that"),
        ("fifo, aqm: {type: dualpi2, coupling: 0}", "write a number above 0"),
        ("fifo, aqm: {type: dualpi2, coupling: 0.5}", "write 1 or more"),
        ("fifo, aqm: [none, fq-codel]", "write one `aqm` for all"),
        ("fsb, thresholds: [10, 20], aqm: fq-codel", "moves packets between"),
        ("fsb, thresholds: [10, 20], aqm: [none, dualpi2]", "moves packets between"),
        ("priority, preemptive: true, aqm: codel", "remove `aqm` or `preemptive`"),
        ("priority, shared: {size: 9, excess: 5}, aqm: fq-codel", "or use `wred`"),
    ] {
        let error = config(&format!("{{scheduler: {policy}}}")).unwrap_err().to_string();
        assert!(error.contains(words) && error.contains("aqm"), "{policy}: {error}");
    }
}

#[test]
fn on_a_slow_link_the_default_target_is_one_frame() {
    let text = "{ports: {name: a, rate: 100kbit, policy: p}, policies: {p: {scheduler: fifo, aqm: codel}}}";
    let config = Config::parse(text).unwrap();
    let (aqm, link) = (config.aqm(&config.ports[0]), config.ports[0].require_link().unwrap());
    // 1538 bytes at 100 kbit/s.
    assert_eq!(aqm.of_class(0).unwrap().fit(&link, 100), Ok(Some(Nanos(123_040_000))));
}
