//! What comes with the program: examples, shell completions and manual pages.

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, CommandFactory, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, print_text};

/// The arguments of `laneway example`.
#[derive(Args)]
pub struct Example {
    #[arg(value_enum, default_value = "demo")]
    name: Name,
}

#[derive(Clone, Copy, ValueEnum)]
enum Name {
    /// An overloaded link on virtual devices; runs anywhere
    Demo,
    /// Two 10G NICs and eight classes
    #[value(name = "bare-metal-10g")]
    BareMetal,
    /// Every scheduler, for `sim`, `model`, `plan` and `compare`
    Study,
    /// A router between kernel interfaces
    Veth,
    /// For `gen`
    Tester,
    /// TCP under each AQM, for `sim`, `plan` and `compare`
    Tcp,
    /// A router whose routes come from FRR or BIRD
    Linux,
    /// An access provider, with rules and subscribers
    Provider,
}

impl Example {
    pub fn execute(&self) -> anyhow::Result<()> {
        print_text(match self.name {
            Name::Demo => include_str!("../../config/demo.yaml"),
            Name::BareMetal => include_str!("../../config/bare-metal-10g.yaml"),
            Name::Study => include_str!("../../config/study.yaml"),
            Name::Veth => include_str!("../../config/veth.yaml"),
            Name::Tester => include_str!("../../config/tester.yaml"),
            Name::Tcp => include_str!("../../config/tcp.yaml"),
            Name::Linux => include_str!("../../config/linux/laneway.yaml"),
            Name::Provider => include_str!("../../config/provider.yaml"),
        })
    }
}

/// The arguments of `laneway completions`.
#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn execute(&self) -> anyhow::Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut public_commands(), "laneway", &mut script);
        print_text(&String::from_utf8(script)?)
    }
}

/// The arguments of the hidden `laneway manual`, which writes the package's manual pages.
#[derive(Args)]
#[command(about = None)]
pub struct Manual {
    folder: PathBuf,
}

impl Manual {
    pub fn execute(&self) -> anyhow::Result<()> {
        let mut top = public_commands().disable_help_subcommand(true);
        top.build();
        let source = concat!("Laneway ", env!("CARGO_PKG_VERSION"));
        let own_sections = include_str!("../../packaging/laneway.1.tail");
        let commands =
            top.get_subcommands().map(|command| (command, ".SH SEE ALSO\n.BR laneway (1)\n"));
        for (command, tail) in commands.chain([(&top, own_sections)]) {
            let (manual, mut page) = (Man::new(command.clone()).source(source), Vec::new());
            manual.render(&mut page)?;
            let path = self.folder.join(manual.get_filename());
            std::fs::write(&path, [&page, tail.as_bytes()].concat())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// The completion scripts would offer hidden commands too.
fn public_commands() -> clap::Command {
    let all = Cli::command();
    clap::Command::new("laneway")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(env!("CARGO_PKG_VERSION"))
        .subcommand_required(true)
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()))
}
