//! Concave curves of network calculus. Work is counted in the nanoseconds that it takes to send.

/// Rates that add up to the link's on paper may pass it in their last bits.
pub(super) const ROUNDING: f64 = 1e-14;

/// A token-bucket bound on work: at most `burst + rate * t` in any time t.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Line {
    pub burst: f64,
    pub rate: f64,
}

impl Line {
    /// When it meets a line of a lower rate.
    fn meets(self, flatter: Self) -> f64 {
        (flatter.burst - self.burst) / (self.rate - flatter.rate)
    }
}

/// A concave bound on work: the minimum of its lines, steepest first. With no line it is infinite.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Curve(Vec<Line>);

impl Curve {
    pub const UNCONSTRAINED: Self = Self(Vec::new());

    pub fn line(burst: f64, rate: f64) -> Self {
        Self(vec![Line { burst, rate }])
    }

    /// Keeps only the lines that are the least at some time from 0 on.
    pub fn least_of(lines: impl IntoIterator<Item = Line>) -> Self {
        let mut lines = Vec::from_iter(lines);
        lines.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.burst.total_cmp(&a.burst)));
        let mut kept: Vec<Line> = Vec::new();
        for line in lines {
            while match kept[..] {
                [.., last] if last.burst >= line.burst => true,
                [.., before, last] => last.meets(line) <= before.meets(last),
                _ => false,
            } {
                kept.pop();
            }
            kept.push(line);
        }
        Self(kept)
    }

    pub fn lines(&self) -> impl Iterator<Item = Line> {
        self.0.iter().copied()
    }

    pub fn is_constrained(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn map(&self, change: impl Fn(Line) -> Line) -> Self {
        Self::least_of(self.lines().map(change))
    }

    pub fn plus(&self, other: &Self) -> Self {
        Self::least_of(self.lines().flat_map(|a| {
            other.lines().map(move |b| Line { burst: a.burst + b.burst, rate: a.rate + b.rate })
        }))
    }

    pub fn at(&self, time: f64) -> f64 {
        if time == f64::INFINITY {
            return time;
        }
        self.lines().map(|line| line.burst + line.rate * time).fold(f64::INFINITY, f64::min)
    }

    /// Time 0, and each time at which the rate falls.
    pub fn corners(&self) -> impl Iterator<Item = f64> {
        std::iter::once(0.0).chain(self.0.windows(2).map(|pair| pair[0].meets(pair[1])))
    }

    /// The most by which it passes `rate * t`: the backlog at a server of that rate.
    pub fn backlog(&self, rate: f64) -> f64 {
        if self.0.last().is_none_or(|line| line.rate > rate * (1.0 + ROUNDING)) {
            return f64::INFINITY;
        }
        let excess = |(time, line): (f64, Line)| line.burst + (line.rate - rate) * time;
        self.corners().zip(self.lines()).map(excess).fold(f64::NEG_INFINITY, f64::max)
    }
}
