//! Warning that an lcore has fallen behind, or is close to it.

use std::collections::BTreeMap;

use laneway_config::{Config, Device};
use laneway_qos::units::Nanos;

use crate::datapath::{Counts, LcoreTime};

/// An lcore is warned of if it is at least this busy over a [`WINDOW`].
const NEARLY_FULL: f64 = 0.95;
const WINDOW: Nanos = Nanos::from_secs(5);
/// Between two warnings of one port, or of one lcore.
const QUIET: Nanos = Nanos::from_secs(60);

/// What has been seen of each port and lcore, and not yet warned of.
#[derive(Default)]
pub(super) struct OverloadWatch {
    missed: BTreeMap<usize, (u64, Quiet)>,
    lcores: BTreeMap<usize, LcoreWatch>,
}

#[derive(Default)]
struct LcoreWatch {
    window: LcoreTime,
    quiet: Quiet,
    /// Of the present spell. An lcore may keep up for days at this load, by taking longer bursts.
    warned: bool,
}

/// The time until which a warning is not repeated.
#[derive(Default)]
struct Quiet(Nanos);

impl Quiet {
    fn allows(&mut self, now: Nanos) -> bool {
        let allowed = now >= self.0;
        if allowed {
            self.0 = now + QUIET;
        }
        allowed
    }
}

impl OverloadWatch {
    /// The warnings that are due, given what was counted since the last call.
    pub fn warnings(&mut self, config: &Config, latest: &Counts, now: Nanos) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, (port, counts)) in config.ports.iter().zip(&latest.ports).enumerate() {
            let (missed, quiet) = self.missed.entry(index).or_default();
            *missed += counts.nic.missed;
            if *missed > 0 && quiet.allows(now) {
                warnings.push(format!(
                    "port {}: {} frames were missed, because its lcore fell behind and the RX ring \
                     filled; keep other work off that CPU, give the lcore less to do, or {}",
                    port.name,
                    std::mem::take(missed),
                    longer_ring(port.device.as_ref()),
                ));
            }
        }
        for time in &latest.lcores {
            let LcoreWatch { window, quiet, warned } = self.lcores.entry(time.cpu).or_default();
            window.add(time);
            if window.elapsed < WINDOW {
                continue;
            }
            let share = std::mem::take(window).busy_share();
            if share < NEARLY_FULL {
                *warned = false;
            } else if !*warned && quiet.allows(now) {
                *warned = true;
                warnings.push(format!(
                    "lcore {} has been {:.0}% busy for {} s, so more traffic may be lost before it \
                     reaches a scheduler; keep other work off that CPU, or spread the ports over \
                     more `dpdk.lcores`",
                    time.cpu,
                    100.0 * share,
                    WINDOW.as_secs(),
                ));
            }
        }
        warnings
    }
}

/// Three drivers ignore `rx_descriptors`.
fn longer_ring(device: Option<&Device>) -> &'static str {
    match device {
        Some(device) if device.is_af_packet() => "raise `framecnt` in its `device`",
        Some(device) if device.is_tap() => "raise the tap's `txqueuelen` with `ip link`",
        Some(device) if device.is_pcap() => "use af_packet, whose ring can be made longer",
        _ => "raise `rx_descriptors`",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The warnings, each with its second, given each second's missed frames and busy milliseconds.
    fn warnings(seconds: u64, each: impl Fn(u64) -> (u64, u64)) -> Vec<(u64, String)> {
        let config = Config::parse("ports: [{name: a, device: '03:00.0'}]").unwrap();
        let mut watch = OverloadWatch::default();
        let step = |second| {
            let ((missed, busy), mut counts) = (each(second), Counts::new([0].into_iter()));
            let (busy, elapsed) = (Nanos::from_millis(busy), Nanos::from_secs(1));
            counts.ports[0].nic.missed = missed;
            counts.lcores.push(LcoreTime { cpu: 3, busy, elapsed });
            let warnings = watch.warnings(&config, &counts, Nanos::from_secs(second));
            warnings.into_iter().map(move |warning| (second, warning))
        };
        (1..=seconds).flat_map(step).collect()
    }

    #[test]
    fn frames_missed_while_the_log_is_quiet_are_in_the_next_warning() {
        let said = warnings(200, |second| (if second <= 4 { 10 } else { 0 }, 0));
        let [(1, first), (61, second)] = &said[..] else { panic!("{said:?}") };
        assert!(first.starts_with("port a: 10 frames") && second.starts_with("port a: 30 frames"));
    }

    #[test]
    fn an_lcore_is_warned_of_once_for_each_spell_and_not_for_a_moments_work() {
        assert_eq!(warnings(100, |second| (0, if second % 4 == 0 { 500 } else { 1000 })), []);
        let said = warnings(200, |second| (0, if second == 20 { 0 } else { 980 }));
        let [(5, first), (65, _)] = &said[..] else { panic!("{said:?}") };
        assert!(first.starts_with("lcore 3 has been 98% busy for 5 s"));
    }
}
