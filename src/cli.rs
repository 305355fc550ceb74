//! The command line. Each command parses, calls and prints.

mod bundled;
mod check;
mod compare;
mod folder;
mod logging;
mod model;
mod output;
mod plan;
mod report;
#[cfg_attr(not(feature = "router"), path = "cli/no_router.rs")]
mod router;
mod sim;
mod trace;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Args, Parser, Subcommand};
use laneway_config::Config;
use laneway_qos::settings::SettingError;

#[derive(Parser)]
#[command(version, about, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log more, DPDK's own messages included
    #[arg(short, long, global = true)]
    verbose: bool,
    /// Log only warnings and errors
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Route until the time is up or a signal comes, drain, and print the report
    Run(router::Run),
    /// Validate a configuration without touching a device
    Check(check::Check),
    /// Simulate the same queues in virtual time; needs no device and no root
    Sim(sim::Sim),
    /// Say what queueing theory predicts
    Model(model::Model),
    /// Find a policy that meets the classes' targets, and confirm it by simulation
    Plan(plan::Plan),
    /// Run every policy on identical traffic, simulated or live
    Compare(compare::Compare),
    /// Load another device, and measure each class's one-way delay, loss and reordering
    Gen(router::Generate),
    /// Turn saved results into report.html
    Report(report::Report),
    /// Show a running router's counters, ports, routes, neighbours, rules or subscribers
    Show(router::Show),
    /// Watch a running router's classes
    Top(router::Top),
    /// Have a running router read its configuration again
    Reload(router::Reload),
    /// Capture a running router's frames as pcapng
    Capture(router::Capture),
    /// Record the packets that come to a running port's queues, for `plan` and `compare`
    Record(router::Record),
    /// Check this host, and say how to mend it; changes nothing
    Doctor(router::Doctor),
    /// Print a configuration to start from
    Example(bundled::Example),
    /// Print a shell's completion script
    Completions(bundled::Completions),
    // These two are for the package, and are no interface.
    #[command(hide = true)]
    Manual(bundled::Manual),
    #[command(hide = true)]
    VfioFiles(router::VfioFiles),
}

/// What every command that reads a configuration takes.
#[derive(Args)]
struct ConfigArgs {
    /// The YAML configuration
    #[arg(value_name = "CONFIG")]
    path: PathBuf,
    /// Use this policy on every port that has a policy
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// The port that the traffic is aimed at [default: the only port with a policy]
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
    /// Seed the traffic and the schedulers [default: the file's `seed`, or 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print JSON, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

impl ConfigArgs {
    fn load(&self) -> anyhow::Result<Config> {
        self.source().load().map_err(|error| self.blame(error))
    }

    /// With no `--policy` put to use.
    fn load_with_text(&self) -> anyhow::Result<(Config, String)> {
        let text = Config::read_text(&self.path).map_err(|error| self.blame(error))?;
        let config = Config::parse(&text).and_then(|config| {
            laneway_config::ConfigSource { policy: None, ..self.source() }.adjust(config)
        });
        Ok((config.map_err(|error| self.blame(error))?, text))
    }

    fn source(&self) -> laneway_config::ConfigSource {
        laneway_config::ConfigSource {
            path: self.path.clone(),
            policy: self.policy.clone(),
            seed: self.seed,
        }
    }

    fn target(&self, config: &Config) -> anyhow::Result<usize> {
        config.target_port(self.port.as_deref()).map_err(|error| self.blame(error))
    }

    /// The files that a command reads, and that its ports would write.
    fn files(&self, config: &Config, trace: Option<&PathBuf>) -> Vec<PathBuf> {
        config.files().chain([self.path.clone()]).chain(trace.cloned()).collect()
    }

    /// Fails if a port would write over another file that the command uses.
    fn check_devices(&self, config: &Config, trace: Option<&PathBuf>) -> anyhow::Result<()> {
        let files = self.files(config, trace);
        for port in &config.ports {
            // It is itself among the files, once.
            let is_shared = |path: &&str| {
                files
                    .iter()
                    .filter(|other| crate::files::is_among(Path::new(path), [other]))
                    .count()
                    > 1
            };
            if let Some(path) =
                port.device.iter().flat_map(|device| device.arguments("tx_pcap")).find(is_shared)
            {
                let problem = format!(
                    "`tx_pcap={path}` is also an input or another output, and would be lost; choose another name"
                );
                return Err(self.blame(port.place.error(problem)));
            }
        }
        Ok(())
    }

    fn blame(&self, error: SettingError) -> anyhow::Error {
        bad_file(&self.path, error)
    }
}

/// A fault in what the user gave, which exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

fn bad_file(path: &Path, problem: impl std::fmt::Display) -> anyhow::Error {
    BadInput(format!("{}: {problem}", path.display())).into()
}

/// The machine and the software, to be saved with results.
fn this_host() -> laneway_lab::report::Host {
    let machine = crate::host::Host::this();
    laneway_lab::report::Host {
        laneway: env!("CARGO_PKG_VERSION").to_owned(),
        dpdk: router::dpdk_version(),
        kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
        cpu: machine.cpu_model(),
        cpus: machine.online_cpus().len(),
    }
}

/// A flag that SIGINT and SIGTERM set.
fn stop_on_signals() -> std::io::Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    Ok(stop)
}

/// Reads a count such as `1000000` or `1e6`.
fn count(text: &str) -> Result<u64, String> {
    match text.replace('_', "").parse::<laneway_qos::units::Ratio>() {
        Ok(number) if number.denominator() == 1 => Ok(number.numerator()),
        _ => Err("write a whole number, such as 1000000 or 1e6".to_owned()),
    }
}

/// Reads a factor on the load.
fn load_factor(text: &str) -> Result<f64, String> {
    let factor = text.parse().map(laneway_qos::units::Ratio::as_f64).ok();
    let cure = "write a factor above 0 and at most 1000, such as 1.2";
    factor.filter(|factor| (1e-6..=1e3).contains(factor)).ok_or(cure.to_owned())
}

/// Prints a result, as JSON or as text.
fn print<T: serde::Serialize + std::fmt::Display>(result: &T, json: bool) -> anyhow::Result<()> {
    print_text(&if json {
        serde_json::to_string_pretty(result)? + "\n"
    } else {
        result.to_string()
    })
}

/// A reader that has gone away is no error.
fn print_text(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.verbose, cli.quiet);
    let result = match &cli.command {
        Command::Run(command) => command.execute(),
        Command::Check(command) => command.execute(),
        Command::Sim(command) => command.execute(),
        Command::Model(command) => command.execute(),
        Command::Plan(command) => command.execute(),
        Command::Compare(command) => command.execute(),
        Command::Gen(command) => command.execute(),
        Command::Report(command) => command.execute(),
        Command::Show(command) => command.execute(),
        Command::Top(command) => command.execute(),
        Command::Reload(command) => command.execute(),
        Command::Capture(command) => command.execute(),
        Command::Record(command) => command.execute(),
        Command::Doctor(command) => command.execute(),
        Command::Example(command) => command.execute(),
        Command::Completions(command) => command.execute(),
        Command::Manual(command) => command.execute(),
        Command::VfioFiles(command) => command.execute(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::last_words(&error);
            ExitCode::from(if router::is_bad_input(&error) || error.is::<BadInput>() {
                2
            } else {
                1
            })
        }
    }
}
