//! `laneway reload`: has a running router read its configuration again.

use clap::Args;

use super::SocketArgs;
use crate::control::Request;

/// The arguments of `laneway reload`.
#[derive(Args)]
pub struct Reload {
    #[command(flatten)]
    router: SocketArgs,
    /// Use this policy on every port that has a policy, until the next reload
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
}

impl Reload {
    pub fn execute(&self) -> anyhow::Result<()> {
        self.router.client()?.ask::<()>(&Request::Reload { policy: self.policy.clone() })?;
        log::info!("reloaded");
        Ok(())
    }
}
