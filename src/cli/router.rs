//! The commands that need DPDK, or a router that runs on it.

mod capture;
mod doctor;
mod generate;
mod record;
mod reload;
mod run;
mod show;
mod top;
mod vfio_files;

use std::path::PathBuf;

use clap::Args;
use laneway_config::Config;

pub use capture::Capture;
pub use doctor::Doctor;
pub use generate::Generate;
pub use record::Record;
pub use reload::Reload;
pub use run::Run;
pub use show::Show;
pub use top::Top;
pub use vfio_files::VfioFiles;

use super::{ConfigArgs, bad_file};
pub use crate::live::LiveSweep;
use crate::{control, dpdk, router};

/// Fails in a build that has no router.
pub fn require() -> anyhow::Result<()> {
    Ok(())
}

pub fn dpdk_version() -> String {
    dpdk::Eal::version()
}

/// Whether a running router has refused what the user gave.
pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.downcast_ref::<control::Refusal>().is_some_and(|refusal| refusal.bad_input)
}

impl ConfigArgs {
    pub(super) fn explain(&self, error: router::Error) -> anyhow::Error {
        match error {
            router::Error::Config(error) => self.blame(error),
            other => other.into(),
        }
    }
}

/// What every command that talks to a router takes.
#[derive(Args)]
struct SocketArgs {
    /// The router's control socket [default: laneway/control.sock in /run or $XDG_RUNTIME_DIR]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Use the control socket that this configuration names
    #[arg(long, value_name = "CONFIG", conflicts_with = "socket")]
    socket_of: Option<PathBuf>,
}

impl SocketArgs {
    fn client(&self) -> anyhow::Result<control::Client> {
        Ok(control::Client::new(match &self.socket_of {
            Some(path) => Config::read_socket(path).map_err(|error| bad_file(path, error))?,
            None => self.socket.clone(),
        }))
    }
}
