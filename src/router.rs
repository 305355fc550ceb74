//! The live router around its lcores: start-up, ports, memory, placement and reloads.

mod devices;
mod driver;
mod edge;
mod environment;
mod fair_mutex;
mod filters;
mod lcore_builder;
mod report;
mod route_feed;
mod running;
mod slow_path;
mod started_port;
mod tuning;

pub use edge::EdgeCounts;
pub use environment::check_settings;
pub use running::{ListedRoute, RouteSource, RouteView, Router, RunOptions, Trial, TrialResult};

use crate::doctor;
use crate::route::TableFull;
use crate::tester::PlanError;
use laneway_qos::settings::SettingError;

/// Why the router did not start, or did not keep running.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The configuration must change.
    #[error(transparent)]
    Config(#[from] SettingError),
    #[error(transparent)]
    Trace(#[from] laneway_lab::traffic::TraceError),
    /// The host must change. The text gives the cause and then the cure.
    #[error("{0}")]
    Host(String),
}

/// The result of starting, running or changing the router.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn panicked() -> Self {
        Self::Host("a thread panicked, which is a fault in Laneway".to_owned())
    }

    /// Adds what the doctor found wrong with the host.
    fn with_cures(self, findings: &[doctor::Finding]) -> Self {
        let Self::Host(text) = self else { return self };
        let untold = |finding: &&doctor::Finding| {
            finding.status == doctor::Status::Failed && !text.contains(&finding.message)
        };
        let failed = Vec::from_iter(findings.iter().filter(untold));
        Self::Host(failed.iter().fold(text, |text, finding| format!("{text}\n  {finding}")))
    }

    pub fn no_thread(error: std::io::Error) -> Self {
        Self::Host(format!("cannot start a thread: {error}"))
    }
}

impl From<crate::dpdk::Error> for Error {
    fn from(error: crate::dpdk::Error) -> Self {
        Self::Host(match error.is_out_of_memory() {
            true => format!(
                "{error}; reserve more hugepages, or without them raise `dpdk.memory`, \
                 or lower the queue limits"
            ),
            false => format!("{error}; run with --verbose for DPDK's own account"),
        })
    }
}

impl From<crate::linux::Error> for Error {
    fn from(error: crate::linux::Error) -> Self {
        Self::Host(error.to_string())
    }
}

impl From<TableFull> for Error {
    fn from(error: TableFull) -> Self {
        Self::Host(error.to_string())
    }
}

impl From<PlanError> for Error {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::Config(error) => error.into(),
            PlanError::Trace(error) => error.into(),
            PlanError::Thread(error) => Self::no_thread(error),
        }
    }
}
