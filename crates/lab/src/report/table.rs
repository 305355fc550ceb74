//! Tables for a terminal, and the way that times and shares are written.

use std::fmt;

use comfy_table::{CellAlignment, presets};

/// A table for the terminal, with no rules: names on the left, figures on the right.
pub struct Table {
    inner: comfy_table::Table,
}

impl Table {
    /// The first `text_columns` are aligned left.
    pub fn new(header: &[&str], text_columns: usize) -> Self {
        let mut inner = comfy_table::Table::new();
        inner.load_style(presets::NOTHING).set_header(header);
        for (index, column) in inner.column_iter_mut().enumerate() {
            column.set_padding((2, 0));
            if index >= text_columns {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        Self { inner }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.inner.add_row(Vec::from_iter(cells));
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", self.inner.trim_fmt())
    }
}

/// Nanoseconds to three significant digits.
pub fn duration(nanos: f64) -> String {
    let (value, unit) = [(1e9, "s"), (1e6, "ms"), (1e3, "us")]
        .into_iter()
        .find(|(scale, _)| nanos >= 0.9995 * scale)
        .map_or((nanos, "ns"), |(scale, unit)| (nanos / scale, unit));
    let decimals = match value {
        _ if unit == "ns" => 0,
        99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}{unit}")
}

/// A share that is never shown as zero unless it is.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0".to_owned(),
        percent @ ..0.001 => format!("{percent:.0e}%"),
        percent @ ..0.1 => format!("{percent:.3}%"),
        percent => format!("{percent:.1}%"),
    }
}

/// A count or a rate, with k, M or G.
pub fn scaled(value: f64) -> String {
    match [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(scale, _)| value >= *scale) {
        Some((scale, prefix)) => {
            format!("{}{prefix}", format!("{:.1}", value / scale).trim_end_matches(".0"))
        }
        None => format!("{value:.0}"),
    }
}

pub(super) fn share(part: u64, whole: u64) -> String {
    if whole == 0 { "-".to_owned() } else { percent(part as f64 / whole as f64) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_and_never_round_to_nothing() {
        let times = [0.0, 999.0, 999.6, 12_340.0, 99_960.0, 1.5e9].map(duration);
        assert_eq!(times, ["0ns", "999ns", "1.00us", "12.3us", "100us", "1.50s"]);
        assert_eq!([0.0, 2e-8, 5e-4, 0.25].map(percent), ["0", "2e-6%", "0.050%", "25.0%"]);
    }
}
