//! Reading the trace that a command is given.

use std::path::Path;

use laneway_config::Config;
use laneway_lab::sim::{TraceMatcher, folded_dscp};
use laneway_lab::traffic::{Arrival, Recording, Selection, Trace};

use super::output::Progress;
use super::{ConfigArgs, bad_file};

pub fn open(
    path: &Path,
    selection: &Selection,
    mtu: u16,
    progress: &Progress,
) -> anyhow::Result<Trace> {
    let file =
        std::fs::File::open(path).map_err(|e| bad_file(path, format!("cannot read it: {e}")))?;
    Trace::new(progress.reading(file), selection, mtu).map_err(|error| bad_file(path, error))
}

/// Reads all of it as the rules leave it, and puts its average in place of the configuration's traffic
/// and rules.
pub fn load(
    path: &Path,
    selection: &Selection,
    args: &ConfigArgs,
    config: &mut Config,
    port: usize,
) -> anyhow::Result<Recording> {
    let link = config.ports[port].require_link().map_err(|error| args.blame(error))?;
    let progress = Progress::new("reading the trace", 1.0);
    let mut trace = open(path, selection, config.ports[port].mtu, &progress)?;
    let (matcher, mut caution, mut refusal) = (TraceMatcher::new(config, port), None, None);
    let adjust = |arrival, origin| {
        let arrival = matcher.apply(arrival, origin);
        caution = matcher.caution(origin);
        let dscp = folded_dscp(config, arrival.matched.into(), arrival.dscp)
            .map_err(|error| refusal = Some(error));
        Some(Arrival { dscp: dscp.ok()??, ..arrival })
    };
    let recording = Recording::read(&mut trace, adjust);
    refusal.map_or(Ok(()), |error| Err(args.blame(error)))?;
    let recording = recording.map_err(|error| bad_file(path, error))?;
    progress.finish();
    trace.log_notices(path);
    caution.iter().for_each(|text| log::warn!("{}: {text}", path.display()));
    (config.traffic, config.rules) = (recording.averaged(link.framing), None);
    Ok(recording)
}
