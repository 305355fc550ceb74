//! Writing HdrHistogram interval logs, which HdrHistogram's own tools read.

use std::io::{self, Write};
use std::time::SystemTime;

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use laneway_qos::text::percent_encoded;
use laneway_qos::units::Nanos;

/// Values are nanoseconds; the convention is for each line's maximum to be in milliseconds.
const MAX_DIVISOR: f64 = 1e6;

/// A writer of delay histograms in HdrHistogram's interval log format.
pub struct HdrLog<W> {
    out: W,
}

impl<W: Write> HdrLog<W> {
    pub fn new(mut out: W, start: SystemTime) -> io::Result<Self> {
        IntervalLogWriterBuilder::new()
            .add_comment("[Histogram log format version 1.3]")
            .add_comment("Laneway: delay in nanoseconds, tagged port/class")
            .with_start_time(start)
            .with_base_time(start)
            .begin_log_with(&mut out, &mut V2DeflateSerializer::new())?;
        out.flush().map(|()| Self { out })
    }

    /// Writes one interval of a class, unless it sent nothing. `names` make up its tag.
    pub fn write(
        &mut self,
        names: &[&str],
        from: Nanos,
        to: Nanos,
        delays: &Histogram<u64>,
    ) -> io::Result<()> {
        if delays.is_empty() {
            return Ok(());
        }
        let tag = names.iter().map(|name| percent_encoded(name)).collect::<Vec<_>>().join("/");
        let mut line = Vec::new();
        IntervalLogWriterBuilder::new()
            .with_max_value_divisor(MAX_DIVISOR)
            .begin_log_with(&mut line, &mut V2DeflateSerializer::new())?
            .write_histogram(delays, from.into(), to.since(from).into(), Tag::new(&tag))
            .map_err(io::Error::other)?;
        // The library opens every log with a comment; the file has its own.
        let record = line.split_inclusive(|&byte| byte == b'\n').filter(|l| !l.starts_with(b"#"));
        record.into_iter().try_for_each(|record| self.out.write_all(record))?;
        self.out.flush()
    }
}
