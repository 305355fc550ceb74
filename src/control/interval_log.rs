//! Writing a running router's delays to an HdrHistogram log.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use laneway_config::Config;
use laneway_lab::report::hdr_log::HdrLog;
use laneway_qos::units::Nanos;

use crate::datapath::Counts;

/// An HdrHistogram log of the classes' delays, written at every interval. A full disk ends the log,
/// but not the router.
pub struct IntervalLog {
    file: io::Result<HdrLog<File>>,
    pub(super) interval: Nanos,
}

impl IntervalLog {
    /// Empties `file`.
    pub fn new(file: File, interval: Nanos) -> Self {
        // A pipe cannot be emptied, and need not be.
        let _ = file.set_len(0);
        Self { file: HdrLog::new(file, SystemTime::now()), interval }
    }

    pub(super) fn write(&mut self, config: &Config, counts: &Counts, from: Nanos, to: Nanos) {
        let Ok(file) = &mut self.file else { return };
        let written = config.ports.iter().zip(&counts.ports).try_for_each(|(port, counts)| {
            let mut classes =
                config.classes.iter().zip(&counts.classes).filter(|(_, stats)| stats.sent() > 0);
            classes.try_for_each(|(class, stats)| {
                file.write(&[&port.name, &class.name], from, to, &stats.delay.histogram())
            })
        });
        if let Err(error) = written {
            log::warn!("cannot write the interval log: {error}");
            self.file = Err(error);
        }
    }

    pub fn close(self) -> io::Result<()> {
        self.file.map(drop)
    }
}
