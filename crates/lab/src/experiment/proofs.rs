//! Proving targets by worst-case bounds, so that no run has to show them.

use laneway_config::Config;
use laneway_qos::settings;

use crate::model::{self, Guarantee};
use crate::traffic::Recording;
use crate::verdict::{Finding, Kind, Target};

/// The worst-case guarantees of each class of a port; empty if nothing is proved.
#[derive(Clone, Debug, Default)]
pub struct Proofs(Vec<Guarantee>);

impl Proofs {
    pub fn of_traffic(config: &Config, port: usize) -> settings::Result<Self> {
        model::guarantees(config, port, true).map(Self)
    }

    /// For any traffic in frames that the port can be sent, so that only meters and limits count.
    pub fn of_any_traffic(config: &Config, port: usize) -> settings::Result<Self> {
        model::guarantees(config, port, false).map(Self)
    }

    /// The same, unless `recording` has other frames.
    pub fn of_recording(
        config: &Config,
        port: usize,
        recording: &Recording,
    ) -> settings::Result<Self> {
        let sizes = model::frame_sizes(&config.ports[port].require_link()?);
        match recording.arrivals().all(|arrival| sizes.contains(&arrival.bytes)) {
            true => Self::of_any_traffic(config, port),
            false => Ok(Self::default()),
        }
    }

    pub fn prove(&self, target: &Target) -> bool {
        self.0.get(target.class).is_some_and(|proved| match target.kind {
            Kind::Late => proved.wait.is_some_and(|wait| Some(wait) <= target.deadline),
            Kind::Loss => proved.lossless,
        })
    }

    pub fn apply(&self, target: &Target, finding: &mut Finding) {
        if self.prove(target) {
            let bound = self.0[target.class].wait.filter(|_| target.kind == Kind::Late);
            finding.guarantee(bound.map(|bound| bound.0));
        }
    }
}
