//! Drawing charts as SVG. Series differ in marker and dash as well as in colour.

use std::collections::BTreeSet;
use std::fmt::Write;

use laneway_qos::text::markup;

const WIDTH: f64 = 460.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 36.0;
const BOTTOM: f64 = 250.0;
const LEGEND_ROW: f64 = 19.0;
/// A chart with more styles of line than this is drawn as several panels.
const MOST_ON_ONE_PANEL: usize = 5;
/// Each of those panels has at most this many.
const PANEL_LINES: usize = 4;
/// A generous mean for the font.
const CHARACTER: f64 = 7.0;

/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9"];
const DASHES: [&str; 5] = ["none", "7 3", "2 3", "9 3 2 3", "4 6"];
const MARKERS: [&str; 6] = [
    "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    "m-3-3h6v6h-6z",
    "m0-4l4 7h-8z",
    "m0-4.5l4.5 4.5l-4.5 4.5l-4.5-4.5z",
    "m0 4l4-7h-8z",
    "m-3.5-3.5l7 7m0-7l-7 7",
];
const HATCHES: [&str; 6] = ["", "M0 6L6 0", "M0 3H6", "M0 0L6 6", "M3 0V6", "M0 6L6 0M0 0L6 6"];

/// How values are spaced along an axis.
#[derive(Clone, Copy)]
pub enum Scale {
    Linear {
        from_zero: bool,
    },
    Log,
    /// The values are quantiles, and each further nine takes the same room.
    Percentile,
}

/// A chart's axis: its label, its scale and how its values are written.
#[derive(Clone, Copy)]
pub struct Axis {
    pub label: &'static str,
    pub scale: Scale,
    pub write: fn(f64) -> String,
}

/// One named line of a chart.
#[derive(Clone, Debug, Default)]
pub struct Series {
    pub name: String,
    /// Picks the colour, marker and dash.
    pub style: usize,
    /// Thin and unmarked, to stand beside another of its style.
    pub shadow: bool,
    /// x, y, and the half-width of y's interval.
    pub points: Vec<(f64, f64, f64)>,
}

/// A chart of several series on the same axes.
pub struct LineChart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
    /// A labelled level, such as a deadline.
    pub limit: Option<(&'static str, f64)>,
}

/// An axis fitted to its values.
struct Fitted {
    scale: Scale,
    ends: (f64, f64),
    ticks: Vec<f64>,
}

impl Scale {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear { .. } => value,
            Self::Log => value.max(f64::MIN_POSITIVE).log10(),
            Self::Percentile => -(1.0 - value).max(1e-9).log10(),
        }
    }

    fn fit(self, values: impl Iterator<Item = f64> + Clone) -> Fitted {
        let values = values.filter(|value| value.is_finite());
        let (least, most) =
            (values.clone().fold(f64::MAX, f64::min), values.clone().fold(0.0, f64::max));
        let ticks: Vec<f64> = match self {
            Self::Percentile => vec![0.0, 0.9, 0.99, 0.999, 0.9999],
            Self::Log => {
                let top = most.max(1e-9);
                // Below four decades under the top there is nothing worth the room.
                let bottom = values.filter(|&value| value > 0.0).fold(top, f64::min).max(top / 1e4);
                let (low, high) = (bottom.log10().floor() as i32, top.log10().ceil() as i32);
                let digits: &[f64] = if high - low <= 2 { &[1.0, 2.0, 5.0] } else { &[1.0] };
                let all =
                    Vec::from_iter((low - 1..=high + 1).flat_map(|power| {
                        digits.iter().map(move |digit| digit * 10f64.powi(power))
                    }));
                let first = all.iter().rposition(|&tick| tick <= bottom).unwrap_or(0);
                all[first
                    ..=all
                        .iter()
                        .position(|&tick| tick >= top)
                        .unwrap_or(all.len() - 1)
                        .max(first + 1)]
                    .to_vec()
            }
            Self::Linear { from_zero } => {
                let least = if from_zero || least >= most { 0.0 } else { least };
                let span = if most > least { most - least } else { 0.01 };
                let power = 10f64.powf((span / 5.0).log10().floor());
                let step = [1.0, 2.0, 5.0, 10.0]
                    .map(|digit| digit * power)
                    .into_iter()
                    .find(|step| span / step <= 5.5)
                    .unwrap_or(span);
                let (first, last) = (
                    (least / step + 1e-9).floor() as i64,
                    ((least + span) / step - 1e-9).ceil() as i64,
                );
                (first..=last).take(12).map(|n| n as f64 * step).collect()
            }
        };
        Fitted {
            scale: self,
            ends: (self.place(ticks[0]), self.place(ticks[ticks.len() - 1])),
            ticks,
        }
    }
}

impl Fitted {
    fn at(&self, value: f64, from: f64, to: f64) -> f64 {
        from + (to - from)
            * ((self.scale.place(value) - self.ends.0) / (self.ends.1 - self.ends.0))
                .clamp(0.0, 1.0)
    }
}

#[derive(Default)]
struct Canvas(String);

impl Canvas {
    fn text(&mut self, (x, y): (f64, f64), anchor: &str, more: &str, text: &str) {
        let _ = write!(
            self.0,
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}"{more}>{}</text>"#,
            markup(text)
        );
    }

    fn path(&mut self, data: &str, stroke: &str, more: &str) {
        let _ = write!(self.0, r#"<path d="{data}" stroke="{stroke}"{more}/>"#);
    }

    fn series(&mut self, series: &Series, points: &[(f64, f64)]) {
        let colour = COLOURS[series.style % COLOURS.len()];
        let line = String::from_iter(
            points
                .iter()
                .enumerate()
                .map(|(n, (x, y))| format!("{}{x:.1} {y:.1}", if n == 0 { 'M' } else { 'L' })),
        );
        let look = match series.shadow {
            true => r#"stroke-width="5" stroke-opacity=".25""#.to_owned(),
            false => format!(
                r#"stroke-width="1.7" stroke-dasharray="{}""#,
                DASHES[series.style % DASHES.len()]
            ),
        };
        self.path(&line, colour, &format!(r#" fill="none" {look}"#));
        // Staggered, so that lines that run together still show their own markers.
        let every = (points.len() / 7).max(1);
        let marked =
            points.iter().skip(series.style * 2 % every).step_by(every).filter(|_| !series.shadow);
        let marks = String::from_iter(
            marked.map(|(x, y)| format!("M{x:.1} {y:.1}{}", MARKERS[series.style % MARKERS.len()])),
        );
        if !marks.is_empty() {
            self.path(&marks, colour, r##" fill="#fff" stroke-width="1.4""##);
        }
    }

    /// Lays `names` out in rows from `top`, calling `key` at each one's place. Returns the bottom.
    fn legend(
        &mut self,
        names: &[&str],
        top: f64,
        key: impl Fn(&mut Self, usize, f64, f64),
    ) -> f64 {
        let (mut x, mut y) = (12.0, top);
        for (index, name) in names.iter().map(|name| shortened(name, 50)).enumerate() {
            let width = 50.0 + CHARACTER * name.chars().count() as f64;
            if x > 12.0 && x + width > WIDTH {
                (x, y) = (12.0, y + LEGEND_ROW);
            }
            key(self, index, x, y);
            self.text((x + 38.0, y + 4.0), "start", "", &name);
            x += width;
        }
        y + 14.0
    }

    fn finish(mut self, title: &str, height: f64) -> String {
        self.text(
            (12.0, 20.0),
            "start",
            r#" font-weight="bold" font-size="13""#,
            &shortened(title, 56),
        );
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" width="{WIDTH}" height="{height:.0}" role="img" font-family="sans-serif" font-size="12" fill="#222"><title>{}</title><rect width="100%" height="100%" fill="#fff"/>{}</svg>"##,
            markup(title),
            self.0
        )
    }
}

fn shortened(text: &str, most: usize) -> String {
    if text.chars().count() <= most {
        text.to_owned()
    } else {
        text.chars().take(most - 1).chain(['\u{2026}']).collect()
    }
}

impl LineChart {
    pub fn svg(&self) -> String {
        let points = self.series.iter().flat_map(|series| &series.points);
        let xs = self.x.scale.fit(points.clone().map(|point| point.0));
        // A limit far above everything would only flatten the rest.
        let highest = points.clone().map(|point| point.1).fold(0.0, f64::max);
        let limit = self.limit.filter(|limit| {
            limit.1 <= highest * if matches!(self.y.scale, Scale::Log) { 100.0 } else { 3.0 }
        });
        let ys = self.y.scale.fit(
            points.flat_map(|point| [point.1, point.1 + point.2]).chain(limit.map(|limit| limit.1)),
        );

        let (mut canvas, panels) = (Canvas::default(), self.panels());
        let mut height = self.draw_panel(&mut canvas, &panels[0], (&xs, &ys), limit);
        for panel in &panels[1..] {
            // Only the first has a title above it.
            let top = height - TOP / 2.0;
            let _ = write!(canvas.0, r#"<g transform="translate(0 {top:.0})">"#);
            height = top + self.draw_panel(&mut canvas, panel, (&xs, &ys), limit);
            canvas.0.push_str("</g>");
        }
        canvas.finish(&self.title, height)
    }

    /// The series, shared out evenly among panels. A shadow stays with the line of its style.
    fn panels(&self) -> Vec<Vec<&Series>> {
        let styles = BTreeSet::from_iter(self.series.iter().map(|series| series.style));
        let count = match styles.len() {
            ..=MOST_ON_ONE_PANEL => 1,
            styles => styles.div_ceil(PANEL_LINES),
        };
        let mut panels = vec![Vec::new(); count];
        for series in &self.series {
            panels[styles.range(..series.style).count() * count / styles.len()].push(series);
        }
        panels
    }

    /// Draws axes, `lines` and their legend, and returns the bottom. All panels have the same axes.
    fn draw_panel(
        &self,
        canvas: &mut Canvas,
        lines: &[&Series],
        (xs, ys): (&Fitted, &Fitted),
        limit: Option<(&str, f64)>,
    ) -> f64 {
        let (x, y) = (|value| xs.at(value, LEFT, RIGHT), |value| ys.at(value, BOTTOM, TOP));
        for &tick in &xs.ticks {
            canvas.path(&format!("M{:.1} {TOP}V{BOTTOM}", x(tick)), "#e4e4e4", "");
            canvas.text((x(tick), BOTTOM + 16.0), "middle", "", &(self.x.write)(tick));
        }
        for &tick in &ys.ticks {
            canvas.path(&format!("M{LEFT} {:.1}H{RIGHT}", y(tick)), "#e4e4e4", "");
            canvas.text((LEFT - 6.0, y(tick) + 4.0), "end", "", &(self.y.write)(tick));
        }
        canvas.path(&format!("M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"), "#555", r#" fill="none""#);
        canvas.text(((LEFT + RIGHT) / 2.0, BOTTOM + 33.0), "middle", "", self.x.label);
        canvas.text(
            (-(TOP + BOTTOM) / 2.0, 12.0),
            "middle",
            r#" transform="rotate(-90)""#,
            self.y.label,
        );
        if let Some((label, level)) = limit {
            canvas.path(
                &format!("M{LEFT} {:.1}H{RIGHT}", y(level)),
                "#666",
                r#" stroke-dasharray="1 2" stroke-width="1.5""#,
            );
            canvas.text((LEFT + 5.0, y(level) + 13.0), "start", r#" font-style="italic""#, label);
        }
        for series in lines {
            for &(at, value, half) in series.points.iter().filter(|point| point.2 > 0.0) {
                let bar = format!(
                    "M{:.1} {:.1}h6m-3 0V{:.1}m-3 0h6",
                    x(at) - 3.0,
                    y(value - half),
                    y(value + half)
                );
                canvas.path(&bar, COLOURS[series.style % COLOURS.len()], r#" fill="none""#);
            }
            canvas.series(
                series,
                &Vec::from_iter(series.points.iter().map(|point| (x(point.0), y(point.1)))),
            );
        }
        let names = Vec::from_iter(lines.iter().map(|series| series.name.as_str()));
        canvas.legend(&names, BOTTOM + 52.0, |canvas, index, x, y| {
            canvas.series(lines[index], &[(x + 4.0, y), (x + 30.0, y)])
        })
    }
}

/// A bar for each of `rows`, divided among `parts` by shares of 1.
pub fn shares(title: &str, parts: &[&str], rows: &[(&str, Vec<f64>)]) -> String {
    let mut canvas = Canvas::default();
    for part in 0..parts.len().min(42) {
        let (colour, hatch) = (COLOURS[part % COLOURS.len()], HATCHES[part % HATCHES.len()]);
        let _ = write!(
            canvas.0,
            r#"<pattern id="h{part}" width="6" height="6" patternUnits="userSpaceOnUse"><rect width="6" height="6" fill="{colour}" fill-opacity=".22"/><path d="M0 0{hatch}" stroke="{colour}" stroke-opacity=".7"/></pattern>"#
        );
    }
    let block = |canvas: &mut Canvas, part: usize, x: f64, y: f64, width: f64, height: f64| {
        canvas.path(
            &format!("M{x:.1} {y:.1}h{width:.1}v{height}h{:.1}z", -width),
            "#555",
            &format!(r#" fill="url(#h{})""#, part % 42),
        );
    };
    let (left, mut y) = (105.0, TOP);
    for (name, shares) in rows {
        canvas.text((left - 6.0, y + 16.0), "end", "", &shortened(name, 14));
        let mut x = left;
        for (part, share) in shares.iter().enumerate() {
            let width = (RIGHT - left) * share.clamp(0.0, 1.0);
            block(&mut canvas, part, x, y, width, 23.0);
            if width > 30.0 {
                let halo = r##" stroke="#fff" stroke-width="3" paint-order="stroke""##;
                canvas.text(
                    (x + width / 2.0, y + 16.0),
                    "middle",
                    halo,
                    &format!("{:.0}%", share * 100.0),
                );
            }
            x += width;
        }
        y += 30.0;
    }
    let height = canvas.legend(parts, y + 14.0, |canvas, part, x, y| {
        block(canvas, part, x + 4.0, y - 6.0, 26.0, 12.0)
    });
    canvas.finish(title, height)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_lines_are_shared_out_among_panels_with_their_shadows() {
        let sizes = |styles: usize, shadows: &[bool]| {
            let line = |style, shadow| Series { style, shadow, ..Series::default() };
            let series = (0..styles).flat_map(|n| shadows.iter().map(move |&s| line(n, s)));
            let axis = Axis { label: "", scale: Scale::Log, write: |_| String::new() };
            let (title, series) = (String::new(), series.collect());
            let chart = LineChart { title, x: axis, y: axis, series, limit: None };
            Vec::from_iter(chart.panels().iter().map(Vec::len))
        };
        assert_eq!(sizes(5, &[false]), [5]);
        assert_eq!(sizes(10, &[false]), [4, 3, 3]);
        assert_eq!(sizes(6, &[false, true]), [6, 6]);
    }
}
