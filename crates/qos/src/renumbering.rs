//! What becomes of the packets that wait while a reload changes the classes.

use super::{ClassStats, Classes, MAX_CLASSES, Metadata};

/// Gives packets that were classified before a reload the class numbers from after it.
pub struct Renumbering {
    /// For each old class, the new one of the same name.
    kept: Vec<Option<usize>>,
    classes: Classes,
    /// Whether a packet may be in another class than its codepoint's.
    was_chosen: bool,
    /// A packet whose class is gone arrives again, in the class that it now belongs to. These are
    /// the committed and the excess ones that are yet to be counted.
    arrived_again: [[u64; 2]; MAX_CLASSES],
}

impl Renumbering {
    pub fn new(kept: &[Option<usize>], classes: &Classes, was_chosen: bool) -> Self {
        Self { kept: kept.into(), classes: classes.clone(), was_chosen, arrived_again: [[0; 2]; _] }
    }

    pub fn none() -> Self {
        Self::new(&[], &Classes::new(Vec::new()), false)
    }

    pub fn kept(&self) -> &[Option<usize>] {
        &self.kept
    }

    pub fn apply(&mut self, meta: Metadata) -> Metadata {
        let kept = |class: usize| self.kept.get(class).copied().flatten();
        let class = kept(meta.class()).filter(|_| self.was_chosen);
        let class = class.unwrap_or(self.classes.classify(meta.dscp()));
        let origin = kept(meta.origin());
        self.arrived_again[class][usize::from(meta.is_excess())] += u64::from(origin.is_none());
        meta.classified(origin.unwrap_or(class), false).requeued(class, meta.is_excess())
    }

    pub fn count_into(&mut self, stats: &mut [ClassStats]) {
        for (stats, again) in stats.iter_mut().zip(&mut self.arrived_again) {
            let [committed, excess] = std::mem::take(again);
            stats.offered += committed + excess;
            stats.offered_excess += excess;
        }
    }
}
