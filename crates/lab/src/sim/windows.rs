//! A simulation's delay and loss over time, in windows of equal width.

use std::ops::Range;

use laneway_qos::ClassStats;
use laneway_qos::units::Nanos;

/// Past this many, neighbouring windows are merged, so that memory stays bounded.
const MAX_WINDOWS: usize = 10_000;

/// What became of one class's packets in a stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    pub offered: u64,
    pub sent: u64,
    pub late: u64,
    pub dropped: u64,
    pub max: Nanos,
    sum: u128,
}

impl Window {
    pub fn mean(&self) -> Option<f64> {
        (self.sent > 0).then(|| self.sum as f64 / self.sent as f64)
    }

    /// In nanoseconds.
    pub fn total_delay(&self) -> f64 {
        self.sum as f64
    }

    /// By how many packets the class's queue grew.
    pub fn growth(&self) -> f64 {
        self.offered as f64 - (self.sent + self.dropped) as f64
    }

    #[inline]
    pub fn merged(self, other: Self) -> Self {
        Self {
            offered: self.offered + other.offered,
            late: self.late + other.late,
            sent: self.sent + other.sent,
            dropped: self.dropped + other.dropped,
            max: self.max.max(other.max),
            sum: self.sum + other.sum,
        }
    }
}

/// A time series of each class's counts. A packet is offered in the window in which it arrives, and
/// is otherwise counted in that in which it starts or is dropped.
#[derive(Clone, Debug)]
pub struct Windows {
    pub start: Nanos,
    pub width: Nanos,
    /// The same number for each class.
    pub classes: Vec<Vec<Window>>,
    /// The window that was last used, and its times. Most events fall in it too.
    latest: (usize, Range<Nanos>),
}

impl Windows {
    pub fn new(start: Nanos, width: Nanos, classes: usize) -> Self {
        let (classes, latest) = (vec![Vec::new(); classes], (0, start..start));
        Self { start, width: width.max(Nanos(1)), classes, latest }
    }

    pub fn offered(&mut self, time: Nanos, class: usize) {
        self.at(time, class).offered += 1;
    }

    pub fn sent(&mut self, time: Nanos, class: usize, delay: Nanos, late: bool) {
        let (window, late, sum) = (self.at(time, class), late.into(), delay.0.into());
        *window = window.merged(Window { sent: 1, late, max: delay, sum, ..Window::default() });
    }

    /// All that a class did in a stretch that began at `time`.
    pub fn add(&mut self, time: Nanos, class: usize, stats: &ClassStats) {
        let window = self.at(time, class);
        *window = window.merged(Window {
            offered: stats.offered,
            sent: stats.sent(),
            late: stats.deadline_missed,
            dropped: stats.dropped,
            max: stats.delay.max(),
            sum: stats.delay.sum(),
        });
    }

    pub fn dropped(&mut self, time: Nanos, class: usize) {
        self.at(time, class).dropped += 1;
    }

    #[inline]
    fn at(&mut self, time: Nanos, class: usize) -> &mut Window {
        if !self.latest.1.contains(&time) {
            self.move_to(time);
        }
        &mut self.classes[class][self.latest.0]
    }

    fn move_to(&mut self, time: Nanos) {
        let offset = time.since(self.start).0;
        while offset / self.width.0 >= MAX_WINDOWS as u64 {
            self.width = self.width + self.width;
            for windows in &mut self.classes {
                let merge =
                    |pair: &[Window]| pair.iter().copied().fold(Window::default(), Window::merged);
                *windows = windows.chunks(2).map(merge).collect();
            }
        }
        let index = (offset / self.width.0) as usize;
        if self.classes.first().is_some_and(|windows| index >= windows.len()) {
            self.classes
                .iter_mut()
                .for_each(|windows| windows.resize(index + 1, Window::default()));
        }
        let from = self.start + Nanos(index as u64 * self.width.0);
        self.latest = (index, from..from + self.width);
    }
}
