//! `laneway record`: saves the arrivals at a running port's queues as a CSV trace.

use std::fmt;
use std::io::{BufRead, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::Args;
use laneway_lab::report::{duration, percent};
use laneway_qos::units::Nanos;
use serde::Serialize;

use super::SocketArgs;
use crate::cli::output::{OutputFile, Progress};
use crate::cli::{BadInput, print, stop_on_signals};
use crate::control::{RecordSpec, Recorded, Request};

/// The arguments of `laneway record`.
#[derive(Args)]
pub struct Record {
    #[command(flatten)]
    router: SocketArgs,
    /// The port whose queues the packets come to [default: the only port with a policy]
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
    /// How long to record; SIGINT ends it early
    #[arg(long, value_name = "TIME", default_value = "10s")]
    duration: Nanos,
    /// Write the trace here, as CSV
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Print JSON, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

impl Record {
    pub fn execute(&self) -> anyhow::Result<()> {
        let too_short = BadInput("--duration is 0; give a length, such as 10s".to_owned());
        ensure!(self.duration > Nanos::ZERO, too_short);
        let mut file = OutputFile::create(&self.out, &self.router.socket_of)?;
        let (client, stop) = (self.router.client()?, stop_on_signals()?);
        let spec = RecordSpec { port: self.port.clone(), duration_ns: self.duration.0 };
        let ((), mut input) = client.open(&Request::Record(spec))?;
        log::info!("recording for {}", self.duration);

        let (mut socket, length) = (input.get_ref().try_clone()?, self.duration.as_secs());
        let (start, progress) = (Instant::now(), Progress::new("recording", 1.0));
        let shown = progress.clone();
        // The rows may pause for any time, so signals are watched for apart from them.
        std::thread::spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                shown.set("recording", (start.elapsed().as_secs_f64() / length).min(1.0));
                std::thread::sleep(Duration::from_millis(50));
            }
            writeln!(socket)
        });
        copy_rows(&mut input, &mut file)?;
        progress.finish();
        file.keep()?;

        let (recorded, _): (Recorded, _) = client
            .read_answer(input)
            .with_context(|| format!("{} holds what came before this", self.out.display()))?;
        if recorded.missed > 0 {
            let share = recorded.missed as f64 / (recorded.missed + recorded.packets) as f64;
            log::warn!(
                "the recording missed {} packets, {} of all, so it is lighter than the traffic was; \
                 write it to a faster disk, and leave a CPU free of forwarding",
                recorded.missed,
                percent(share)
            );
        } else if recorded.packets == 0 {
            log::warn!("no packet was to leave by `{}`; name another with --port", recorded.port);
        }
        print(&Summary(recorded), self.json)
    }
}

/// Copies whole rows, up to the JSON that follows the last.
fn copy_rows(input: &mut impl BufRead, out: &mut impl Write) -> anyhow::Result<()> {
    let mut pending = Vec::new();
    loop {
        let fresh = input.fill_buf().unwrap_or_default();
        let length = fresh.iter().position(|&byte| byte == b'{').unwrap_or(fresh.len());
        input.by_ref().take(length as u64).read_to_end(&mut pending)?;
        if length == 0 || pending.len() >= 1 << 16 {
            let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            out.write_all(pending.drain(..whole).as_slice())?;
        }
        if length == 0 {
            return Ok(());
        }
    }
}

#[derive(Serialize)]
#[serde(transparent)]
struct Summary(Recorded);

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Recorded { port, packets, missed, report } = &self.0;
        let length = duration(report.duration_ns as f64);
        writeln!(f, "Recorded {packets} packets in {length}, and missed {missed}. Meanwhile:")?;
        report.ports.iter().filter(|own| own.name == *port).try_for_each(|port| write!(f, "{port}"))
    }
}
