//! A configuration file together with what the command line changes in it.

use std::path::PathBuf;

use laneway_qos::random::Seed;
use laneway_qos::settings::Result;

use super::Config;

/// Where the configuration comes from, and what the command line changes in it.
#[derive(Clone, Debug)]
pub struct ConfigSource {
    pub path: PathBuf,
    pub policy: Option<String>,
    pub seed: Option<u64>,
}

impl ConfigSource {
    pub fn load(&self) -> Result<Config> {
        self.adjust(Config::read(&self.path)?)
    }

    pub fn adjust(&self, mut config: Config) -> Result<Config> {
        self.policy.iter().try_for_each(|name| config.use_policy(name))?;
        config.seed = self.seed.map_or(config.seed, Seed);
        Ok(config)
    }
}
