//! What stands in for the router's commands in a build without DPDK.

use std::ffi::OsString;

use anyhow::{Result, anyhow};
use clap::Args;
use laneway_config::Config;
use laneway_lab::experiment::compare::Sweep;
use laneway_lab::report;
use laneway_lab::verdict::Series;

pub use self::{
    Absent as Run, Absent as Generate, Absent as Show, Absent as Top, Absent as Reload,
    Absent as Capture, Absent as Record, Absent as Doctor, Absent as VfioFiles,
};
use super::ConfigArgs;

/// A command that this build lacks. It takes any arguments, so that the real reason is what is told.
#[derive(Args)]
pub struct Absent {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Absent {
    pub fn execute(&self) -> Result<()> {
        require()
    }
}

pub fn require() -> Result<()> {
    Err(lack())
}

fn lack() -> anyhow::Error {
    anyhow!(
        "this build has no DPDK, so it can only check, sim, model, plan, compare without --live, and \
         report; install DPDK, and build again without --no-default-features"
    )
}

pub fn dpdk_version() -> String {
    "none".to_owned()
}

pub fn is_bad_input(_: &anyhow::Error) -> bool {
    false
}

impl ConfigArgs {
    pub(super) fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        error
    }
}

/// None can be started.
pub enum LiveSweep {}

impl LiveSweep {
    pub fn start(_: &Sweep, _: &Config) -> Result<Self> {
        Err(lack())
    }

    pub fn run(
        &mut self,
        _: f64,
        _: usize,
        _: &dyn Fn(f64),
    ) -> Result<Option<(report::Run, Series)>> {
        match *self {}
    }

    pub fn finish(self) -> Result<()> {
        match self {}
    }
}
