//! A link that is sometimes away, as in Laalaoua and Atmaca's multiplexer (section 3.2).
//!
//! Working and idle periods are exponential. A frame that is caught by one waits, then goes on.

use super::{LinkClock, Vacations};
use crate::random::{Random, Seed};
use crate::units::Nanos;

/// A stretch that spans this many vacations has averaged them out, and is finished at the mean.
const MOST_IN_A_STRETCH: usize = 1 << 16;

/// Draws the times at which a link stops sending, and for how long.
#[derive(Debug)]
pub(super) struct VacationSchedule {
    pub means: Vacations,
    random: Random,
    leaves_at: Nanos,
}

impl VacationSchedule {
    pub fn new(means: Vacations, seed: Seed) -> Self {
        let mut vacations = Self { means, random: Random::new(seed), leaves_at: Nanos::ZERO };
        vacations.leaves_at = vacations.draw(means.working);
        vacations
    }

    fn draw(&mut self, mean: Nanos) -> Nanos {
        Nanos((mean.0 as f64 * self.random.exponential()).round() as u64)
    }

    /// Passes the next vacation, and returns when it ends and how long it was.
    fn pass(&mut self) -> (Nanos, Nanos) {
        let length = self.draw(self.means.idle);
        let back = self.leaves_at + length;
        self.leaves_at = back + self.draw(self.means.working);
        (back, length)
    }

    /// Keeps a free wire from starting a frame while it is away.
    pub fn hold(&mut self, clock: &mut LinkClock) {
        for _ in 0..MOST_IN_A_STRETCH {
            if self.leaves_at > clock.free_at() {
                return;
            }
            clock.advance(self.pass().0, true);
        }
        let away = self.random.unit() * (1.0 + self.idle_per_working()) > 1.0;
        self.leaves_at =
            clock.free_at() + self.draw(if away { Nanos::ZERO } else { self.means.working });
        if away {
            clock.advance(self.pass().0, true);
        }
    }

    /// Lengthens the frame just begun by the vacations that interrupt it.
    pub fn interrupt(&mut self, clock: &mut LinkClock) {
        for _ in 0..MOST_IN_A_STRETCH {
            if self.leaves_at >= clock.free_at() {
                return;
            }
            clock.occupy(self.pass().1);
        }
        let left = clock.free_at().since(self.leaves_at);
        clock.occupy(Nanos((left.0 as f64 * self.idle_per_working()) as u64));
        self.leaves_at = clock.free_at() + self.draw(self.means.working);
    }

    fn idle_per_working(&self) -> f64 {
        self.means.idle.0 as f64 / self.means.working.0 as f64
    }
}
