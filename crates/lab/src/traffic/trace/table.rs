//! Reading traces in CSV, however a spreadsheet saved them.

use csv::{ByteRecord, Reader, ReaderBuilder};
use laneway_qos::random::mix;
use laneway_qos::settings::{FromText, unmarked_encoding};
use laneway_qos::units::{Nanos, Ratio};
use laneway_qos::{Dscp, Ecn};

use super::{Format, Input, Notice, Origin, preview};
use crate::traffic::Arrival;

const COLUMNS: [&str; 3] = ["time_ns", "dscp", "bytes"];
/// Optional. Without it each DSCP is one flow.
const FLOW: &str = "flow";
/// Optional: the packets that `record` missed before the row.
const MISSED: &str = "missed";
/// Optional. Without it, or in an empty cell, the packet cannot be marked.
const ECN: &str = "ecn";
const DELIMITERS: [u8; 4] = *b",;\t|";

struct Table {
    reader: Reader<Input>,
    record: ByteRecord,
    columns: [usize; 3],
    flow: Option<usize>,
    ecn: Option<usize>,
    gaps: Option<usize>,
    missed: u64,
    width: usize,
    row: u64,
}

pub(super) fn open(start: &[u8], input: Input) -> Result<Box<dyn Format>, String> {
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    decoder
        .encoding(unmarked_encoding(start))
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true);
    let (text, input) =
        preview(Box::new(LineFeeds { input: decoder.build(input), previous: b'\n' }))
            .map_err(|e| e.to_string())?;

    // A title or blank rows may come first, so the header is the row that names most columns.
    let lines = (1u64..).zip(text.split_inclusive(|&byte| byte == b'\n'));
    // Making a reader for a line is slow, so only likely ones are split.
    let lines = lines.filter(|(_, line)| {
        let line = String::from_utf8_lossy(line).to_lowercase();
        ["time", "dscp", "bytes"].iter().any(|word| line.contains(word))
    });
    let candidates = lines.flat_map(|(row, line)| DELIMITERS.map(|d| (row, d, names(line, d))));
    let known = |names: &[String]| COLUMNS.iter().filter(|&c| names.iter().any(|n| n == c)).count();
    let best = candidates.min_by_key(|(_, _, names)| COLUMNS.len() - known(names));
    let Some((row, delimiter, names)) = best.filter(|(_, _, names)| known(names) > 0) else {
        return Err(format!(
            "it is not pcap or pcapng, and has no CSV header; begin it with the row `{}`, or convert a capture with `editcap -F pcapng`",
            COLUMNS.join(",")
        ));
    };
    let find =
        |column: &str| match Vec::from_iter((0..names.len()).filter(|&i| names[i] == column))[..] {
            [] => Ok(None),
            [index] => Ok(Some(index)),
            _ => Err(format!("row {row}: there are two `{column}` columns; keep one")),
        };
    let mut columns = [0; 3];
    for (index, column) in columns.iter_mut().zip(COLUMNS) {
        let missing = || {
            format!("row {row}: there is no `{column}` column; name them `{}`", COLUMNS.join(","))
        };
        *index = find(column)?.ok_or_else(missing)?;
    }

    let mut table = Table {
        reader: reader(input, delimiter),
        record: ByteRecord::new(),
        columns,
        flow: find(FLOW)?,
        ecn: find(ECN)?,
        gaps: find(MISSED).unwrap_or_default(),
        missed: 0,
        width: names.len(),
        row: 0,
    };
    while table.row < row && table.advance()? {}
    Ok(Box::new(table))
}

fn reader<R: std::io::Read>(input: R, delimiter: u8) -> Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(input)
}

/// The fields of a line, spelt as column names are.
fn names(line: &[u8], delimiter: u8) -> Vec<String> {
    let record = reader(line, delimiter).into_byte_records().flatten().next().unwrap_or_default();
    let name = |field| {
        let text = String::from_utf8_lossy(field).to_lowercase();
        let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join("_")
    };
    record.iter().map(name).collect()
}

/// Turns CRLF and a lone CR into LF, and ends the last line, so that rows can be numbered.
struct LineFeeds<R> {
    input: R,
    previous: u8,
}

impl<R: std::io::Read> std::io::Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        loop {
            let (count, mut kept) = (self.input.read(buffer)?, 0);
            for index in 0..count {
                let byte = buffer[index];
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += usize::from((self.previous, byte) != (b'\r', b'\n'));
                self.previous = byte;
            }
            if let (0, Some(first)) = (count, buffer.first_mut())
                && !b"\r\n".contains(&self.previous)
            {
                (*first, self.previous, kept) = (b'\n', b'\n', 1);
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

impl Table {
    fn advance(&mut self) -> Result<bool, String> {
        let found = self
            .reader
            .read_byte_record(&mut self.record)
            .map_err(|e| format!("cannot read it: {e}"))?;
        // The reader stands just past the row's line feed.
        self.row = self.reader.position().line() - 1;
        Ok(found)
    }

    fn field<T>(&self, column: usize, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
        let name = COLUMNS[column];
        let text =
            String::from_utf8_lossy(self.record.get(self.columns[column]).unwrap_or_default());
        // An apostrophe is how a spreadsheet marks a number as text.
        match text.trim().trim_start_matches('\'') {
            "" => Err(format!(
                "`{name}` is missing; fill it in, or remove the row if the file was cut short"
            )),
            text => parse(text).map_err(|problem| format!("{name}: {problem}")),
        }
    }
}

impl Format for Table {
    fn read(&mut self) -> Result<Option<Arrival>, String> {
        let blank = |field: &[u8]| field.trim_ascii().iter().all(|&byte| byte == 0x1a);
        loop {
            if !self.advance()? {
                return Ok(None);
            } else if !self.record.iter().all(blank) {
                break;
            }
        }
        if !self.record.iter().skip(self.width).all(blank) {
            return Err(
                "it has more fields than the header; remove any thousands separators".to_owned()
            );
        }
        let (time, dscp) = (Nanos(self.field(0, whole_number)?), self.field(1, codepoint)?);
        let bytes = self.field(2, whole_number)?.try_into().unwrap_or(u32::MAX);
        let flow = match self.flow.and_then(|column| self.record.get(column)) {
            Some(name) => {
                name.trim_ascii().iter().fold(0, |hash, &byte| mix(hash ^ u64::from(byte))) as u32
            }
            None => dscp.value().into(),
        };
        if let Some(gap @ [_, ..]) = self.gaps.and_then(|column| self.record.get(column)) {
            // Another program's column of this name may hold anything.
            let gap = whole_number(String::from_utf8_lossy(gap).trim()).unwrap_or(0);
            self.missed = self.missed.saturating_add(gap);
        }
        let ecn = self.ecn.and_then(|column| self.record.get(column)).unwrap_or_default();
        let ecn = match String::from_utf8_lossy(ecn).trim().trim_start_matches('\'') {
            "" => Ecn::NotEct,
            text => Ecn::from_text(text).map_err(|problem| format!("{ECN}: {problem}"))?,
        };
        Ok(Some(Arrival { time, bytes, dscp, ecn, entry: 0, flow, matched: Arrival::UNMATCHED }))
    }

    fn place(&self) -> Option<String> {
        Some(format!("row {}", self.row))
    }

    fn how_to_sort(&self) -> &'static str {
        "sort the rows by time_ns"
    }

    fn notices(&self) -> Vec<Notice> {
        let text =
            || format!("it lacks {} packets, so it is lighter than the traffic was", self.missed);
        Vec::from_iter((self.missed > 0).then(text).map(Notice::warning))
    }

    fn origin(&self) -> Origin {
        if self.gaps.is_some() { Origin::Recorded } else { Origin::Unknown }
    }

    fn missed(&self) -> u64 {
        self.missed
    }
}

fn codepoint(text: &str) -> Result<Dscp, String> {
    if let Some(dscp) = text.parse().ok().and_then(Dscp::new) {
        return Ok(dscp);
    }
    Dscp::from_text(text).or_else(|problem| match whole_number(text) {
        Ok(number) => Dscp::from_text(&number.to_string()),
        Err(_) => Err(problem),
    })
}

/// Whether a number such as `1.250E+03` is written out to its units.
fn has_every_digit(text: &str) -> bool {
    let parts = text.split_once(['.', ',']).and_then(|(_, rest)| rest.split_once(['e', 'E']));
    parts.is_some_and(|(decimals, power)| {
        power.parse().is_ok_and(|power: usize| power <= decimals.len())
    })
}

/// Takes `1500.0` and `1e6`, but nothing that has two readings or has lost digits.
fn whole_number(text: &str) -> Result<u64, String> {
    if let Ok(number) = text.parse() {
        return Ok(number);
    }
    const CURE: &str = "format the column as whole numbers, with no separators";
    let after_point = text.split_once(['.', ',']).map(|(_, rest)| rest);
    match (after_point, text.replace(',', ".").parse::<Ratio>()) {
        (Some(rest), _) if rest.contains(['e', 'E']) && !has_every_digit(text) => {
            Err(format!("`{text}` may have been rounded; {CURE}"))
        }
        (Some(rest), _) if rest.len() == 3 && !rest.contains(['e', 'E']) => {
            Err(format!("`{text}` could be thousands or a fraction; {CURE}"))
        }
        (_, Ok(ratio)) if ratio.denominator() == 1 && !text.contains(['%', '/']) => {
            Ok(ratio.numerator())
        }
        _ => Err(format!(
            "`{}` is not a whole number of 0 or more; {CURE}",
            text.escape_debug().take(40).collect::<String>()
        )),
    }
}
