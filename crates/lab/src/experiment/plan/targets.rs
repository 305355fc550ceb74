//! The targets that are planned for, and how near a sample comes to each.

use laneway_config::Config;
use laneway_qos::ClassStats;
use laneway_qos::settings::{self, Place};

use crate::model::Workload;
use crate::verdict::{Kind, Target};

impl Target {
    /// 0 where the target is just met, and -1 where it is met with room to spare. Unlike the
    /// fraction that is late, it still slopes where every packet is, or none.
    pub(super) fn pressure(&self, stats: &ClassStats) -> f64 {
        match self.kind {
            Kind::Late if stats.sent() == 0 => 50.0 * f64::from(stats.offered > 0) - 1.0,
            Kind::Late => {
                let [at_most, at_half] =
                    stats.delay.quantiles([1.0 - self.most, 1.0 - self.most / 2.0]);
                let over = |delay: u64| {
                    libm::log(
                        (delay as f64 + 0.5) / (self.deadline.unwrap_or_default().0 as f64 + 1.0),
                    )
                };
                // Room to spare is half the late packets, and a tenth off the delay as well.
                (over(at_most.0) / 0.1).max(if over(at_half.0) > 0.0 { -0.5 } else { f64::MIN })
            }
            Kind::Loss if stats.dropped == 0 => -2.0,
            Kind::Loss => {
                let allowed = (self.most * stats.offered as f64).max(0.2);
                // Half of a small loss is a fair margin, but of a large one is more than needed.
                libm::log(stats.dropped as f64 / allowed) / (0.1 + 0.6 / (1.0 + 30.0 * self.most))
            }
        }
    }
}

/// The targets of the classes that have traffic.
pub(super) fn of(config: &Config, workload: &Workload) -> settings::Result<Vec<Target>> {
    let (targets, idle): (Vec<Target>, Vec<Target>) = Target::all(&config.classes)
        .partition(|target| workload.classes[target.class].rate() > 0.0);
    for idle in idle.chunk_by(|a, b| a.class == b.class) {
        log::warn!(
            "`{}` has no traffic, so its targets cannot be tested",
            config.classes[idle[0].class].name
        );
    }
    let problem = "there is nothing to plan for; give some class that has `traffic` a `deadline` or a `max_loss`";
    if targets.is_empty() { Err(Place::default().error(problem)) } else { Ok(targets) }
}
