//! `laneway model`: prints what queueing theory predicts for a port.

use clap::Args;
use laneway_lab::model::{self, Method, ModelQuery};
use laneway_lab::report::ModelReport;

use super::{ConfigArgs, print};

/// The arguments of `laneway model`.
#[derive(Args)]
pub struct Model {
    #[command(flatten)]
    config: ConfigArgs,
    /// Another analysis of `priority` than the one that fits best
    #[arg(long, value_enum)]
    method: Option<Method>,
    /// The classes that have packets waiting, for MPP's shares [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    busy: Vec<String>,
}

impl Model {
    pub fn execute(&self) -> anyhow::Result<()> {
        let mut config = self.config.load()?;
        let question = ModelQuery {
            port: self.config.target(&config)?,
            method: self.method,
            busy: self.busy.clone(),
        };
        laneway_lab::sim::fold_rules(&mut config, question.port)
            .map_err(|error| self.config.blame(error))?;
        let prediction =
            model::predict(&config, &question).map_err(|error| self.config.blame(error))?;
        print(&ModelReport::from(prediction), self.config.json)
    }
}
