//! Drawing one segregation group's winners.

use std::hint::select_unpredictable;

use bytemuck::{Pod, Zeroable};

use super::tickets::Tickets;
use crate::ClassSet;
use crate::random::{BufferedRandom, scaled};

/// The lottery wheel from which one group's winners are drawn. Tickets are counted times the number
/// of winners, so that their spacing is exact. Classes are numbered from the group's first.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Wheel {
    /// The busy classes that it was laid out for.
    pub laid_out: ClassSet,
    /// How the tickets lie, if the group has a table of them.
    pub table_state: usize,
    /// Its length, and the distance between winners.
    length: u64,
    spacing: u64,
    /// Where the next winner stands.
    point: u64,
    winners_left: u64,
}

impl Wheel {
    /// The next winner among the `busy`, in super-quanta of so many `winners`. Where tickets are
    /// traded, whether a new one begins is a matter of chance, so nothing branches on it.
    #[inline(always)]
    pub fn turn(
        &mut self,
        tickets: &mut impl Tickets,
        (busy, winners): (ClassSet, u64),
        draws: &mut BufferedRandom,
    ) -> usize {
        if busy != self.laid_out {
            self.length = tickets.lay_out(busy);
            self.spacing = self.length.checked_div(winners).unwrap_or(0);
            (self.laid_out, self.winners_left) = (busy, 0);
        }
        let anew = self.winners_left == 0;
        let drawn = scaled(draws.take_if(anew), self.spacing) * winners;
        let point = select_unpredictable(anew, drawn, self.point);
        let left = select_unpredictable(anew, winners, self.winners_left) - 1;
        let (winner, next) = (tickets.holder(point), point + self.spacing);
        self.point = next.min(next.wrapping_sub(self.length));
        self.winners_left = select_unpredictable(tickets.transfer(winner), 0, left);
        winner
    }
}
