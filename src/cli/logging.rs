//! Logs, which go to standard error.

use std::io::Write;

use log::Level;

pub fn start(verbose: bool, quiet: bool) {
    let level = match (verbose, quiet) {
        (true, _) => "laneway=debug",
        (_, true) => "warn",
        _ => "warn,laneway=info",
    };
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("LANEWAY_LOG", level))
        .format(|out, record| out.write_all(lines(record.level(), record.args()).as_bytes()))
        .init();
}

/// Whatever the level of the logs.
pub fn last_words(error: &anyhow::Error) {
    let _ = std::io::stderr().write_all(lines(Level::Error, format_args!("{error:#}")).as_bytes());
}

fn lines(level: Level, message: impl std::fmt::Display) -> String {
    // systemd's journal takes each line's priority from its start.
    let (priority, word) = match level {
        Level::Error => ("<3>", "error: "),
        Level::Warn => ("<4>", "warning: "),
        _ => ("", ""),
    };
    let priority = if goes_to_journal() { priority } else { "" };
    format!("{word}{message}").lines().map(|line| format!("{priority}{line}\n")).collect()
}

fn goes_to_journal() -> bool {
    std::env::var("JOURNAL_STREAM").is_ok_and(|journal| {
        let ours = rustix::fs::fstat(std::io::stderr());
        ours.is_ok_and(|ours| journal == format!("{}:{}", ours.st_dev, ours.st_ino))
    })
}
