//! Traffic classes, and which codepoint belongs to which.

use std::ops::{BitAnd, BitOr};

use bytemuck::{Pod, Zeroable};

use super::Dscp;
use super::meter::MeterSpec;
use crate::units::Nanos;

/// One bit for each class fits a word.
pub const MAX_CLASSES: usize = 64;

/// A traffic class: the codepoints that select it, its delay and loss targets, and its meter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Class {
    pub name: String,
    pub dscp: Vec<Dscp>,
    pub deadline: Option<Nanos>,
    /// The fraction of sent packets that may miss the deadline.
    pub max_late: Option<f64>,
    /// The fraction of offered packets that may be dropped.
    pub max_loss: Option<f64>,
    pub meter: Option<MeterSpec>,
}

/// The classes, highest priority first: at least one, and at most [`MAX_CLASSES`].
#[derive(Clone, Debug, PartialEq)]
pub struct Classes {
    list: Vec<Class>,
    by_dscp: [u8; 64],
}

impl Classes {
    /// With no classes, all traffic forms one, named `default`.
    pub fn new(mut list: Vec<Class>) -> Self {
        assert!(list.len() <= MAX_CLASSES);
        if list.is_empty() {
            list.push(Class { name: "default".to_owned(), ..Class::default() });
        }
        let listed = |value| {
            let holds = |class: &Class| class.dscp.iter().any(|d| usize::from(d.value()) == value);
            list.iter().position(holds)
        };
        let unlisted = listed(0).unwrap_or(list.len() - 1);
        let by_dscp = std::array::from_fn(|value| listed(value).unwrap_or(unlisted) as u8);
        Self { list, by_dscp }
    }

    /// For each class, the one of the same name among `others`.
    pub fn places_in(&self, others: &Self) -> Vec<Option<usize>> {
        self.iter().map(|own| others.iter().position(|other| other.name == own.name)).collect()
    }

    #[inline]
    pub fn classify(&self, dscp: Dscp) -> usize {
        self.by_dscp[usize::from(dscp.value())].into()
    }
}

impl std::ops::Deref for Classes {
    type Target = [Class];

    fn deref(&self) -> &[Class] {
        &self.list
    }
}

/// The class that a rule has put a packet in, whatever its DSCP: its index plus one, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChosenClass(pub u8);

impl ChosenClass {
    pub const NONE: Self = Self(0);

    pub fn new(class: usize) -> Self {
        Self(class as u8 + 1)
    }

    pub fn get(self) -> Option<usize> {
        usize::from(self.0).checked_sub(1)
    }
}

/// A set of classes. It iterates from the highest priority, class 0, down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct ClassSet(u64);

impl ClassSet {
    pub const EMPTY: Self = Self(0);

    #[inline]
    pub fn insert(&mut self, class: usize) {
        self.0 |= 1 << class;
    }

    /// Does not branch, since `condition` is often hard to predict.
    #[inline]
    pub fn remove_if(&mut self, class: usize, condition: bool) {
        self.0 &= !(u64::from(condition) << class);
    }

    #[inline]
    pub fn contains(self, class: usize) -> bool {
        self.0 >> class & 1 == 1
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn highest(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize)
    }

    #[inline]
    pub fn only_highest(self) -> Self {
        Self(self.0 & self.0.wrapping_neg())
    }

    #[inline]
    pub fn lowest(self) -> Option<usize> {
        self.0.checked_ilog2().map(|class| class as usize)
    }

    /// The members of higher priority than `class`.
    #[inline]
    pub fn above(self, class: usize) -> Self {
        Self(self.0 & ((1 << class) - 1))
    }

    /// The members of lower priority than `class`.
    #[inline]
    pub fn below(self, class: usize) -> Self {
        Self(self.0 & (!1 << class))
    }

    #[inline]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The class just above each member.
    #[inline]
    pub fn one_higher(self) -> Self {
        Self(self.0 >> 1)
    }

    /// The class just below each member.
    #[inline]
    pub fn one_lower(self) -> Self {
        Self(self.0 << 1)
    }

    /// `class`, and every one below it.
    #[inline]
    pub fn from_class(class: usize) -> Self {
        Self(!0 << class)
    }

    /// Bit n stands for class n.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }
}

impl BitAnd for ClassSet {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for ClassSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Iterator for ClassSet {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let class = self.highest()?;
        self.0 &= self.0 - 1;
        Some(class)
    }
}

impl FromIterator<usize> for ClassSet {
    fn from_iter<I: IntoIterator<Item = usize>>(classes: I) -> Self {
        Self(classes.into_iter().fold(0, |set, class| set | 1 << class))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn class_of(lists: &[&[u8]], value: u8) -> usize {
        let class = |values: &&[u8]| Class {
            dscp: values.iter().filter_map(|&v| Dscp::new(v)).collect(),
            ..Class::default()
        };
        Classes::new(lists.iter().map(class).collect()).classify(Dscp::new(value).unwrap())
    }

    #[test]
    fn unlisted_codepoints_follow_zero_or_else_the_last_class() {
        assert_eq!(class_of(&[&[46], &[0], &[1]], 46), 0);
        assert_eq!(class_of(&[&[46], &[0], &[1]], 33), 1);
        assert_eq!(class_of(&[&[46], &[10], &[1]], 33), 2);
        assert_eq!(class_of(&[], 33), 0);
    }

    #[test]
    fn sets_work_at_both_ends_of_the_word() {
        let all = ClassSet::from_iter(0..64);
        assert_eq!((all.highest(), all.lowest()), (Some(0), Some(63)));
        assert!(all.above(0).is_empty() && all.below(63).is_empty());
        assert_eq!(all.below(60).above(63).collect::<Vec<_>>(), [61, 62]);
    }
}
