//! `laneway vfio-files`: lists the vfio device files that a configuration needs, so that the
//! service is given its own NICs and no others.

use std::path::PathBuf;

use clap::Args;
use laneway_config::Config;

use crate::cli::{bad_file, print_text};
use crate::doctor;
use crate::host::Host;

/// The arguments of the hidden `laneway vfio-files`.
#[derive(Args)]
#[command(about = None)]
pub struct VfioFiles {
    config: PathBuf,
}

impl VfioFiles {
    pub fn execute(&self) -> anyhow::Result<()> {
        let config = Config::read(&self.config).map_err(|error| bad_file(&self.config, error))?;
        let files = doctor::vfio_files(&Host::this(), &config);
        print_text(&String::from_iter(files.iter().map(|file| format!("{file}\n"))))
    }
}
