//! Putting records in order of time. Several CPUs or interfaces write to one file, each in its turn.

use std::collections::{BTreeMap, VecDeque};

/// A record may be this many nanoseconds, and this many records, out of its place.
pub const LEEWAY: i128 = 1_000_000_000;
const MOST_HELD: usize = 1 << 20;

/// A buffer that sorts items by time, holding each until no earlier one is likely to come.
pub struct Sorter<T> {
    /// Each with its time and its number. Most come in order, and need no tree.
    in_order: VecDeque<((i128, u64), T)>,
    late: BTreeMap<(i128, u64), T>,
    latest: i128,
    released: i128,
}

impl<T> Sorter<T> {
    pub fn new() -> Self {
        Self {
            in_order: VecDeque::new(),
            late: BTreeMap::new(),
            latest: i128::MIN,
            released: i128::MIN,
        }
    }

    /// Fails, with how much earlier than the latest it is, if its place has already gone.
    pub fn push(&mut self, time: i128, number: u64, item: T) -> Result<(), i128> {
        if time >= self.latest {
            self.latest = time;
            self.in_order.push_back(((time, number), item));
        } else if time >= self.released && self.latest - time <= LEEWAY {
            self.late.insert((time, number), item);
        } else {
            return Err(self.latest - time);
        }
        Ok(())
    }

    /// The earliest, if it has waited long enough or nothing more is to come.
    pub fn pop(&mut self, has_ended: bool) -> Option<(i128, T)> {
        let late = self.late.first_key_value().map(|(&key, _)| key);
        let first = self.in_order.front().map(|&(key, _)| key).into_iter().chain(late).min()?;
        let is_full = self.in_order.len() + self.late.len() > MOST_HELD;
        if !(has_ended || is_full || self.latest - first.0 > LEEWAY) {
            return None;
        }
        self.released = first.0;
        let (_, item) =
            if late == Some(first) { self.late.pop_first() } else { self.in_order.pop_front() }?;
        Some((first.0, item))
    }
}
