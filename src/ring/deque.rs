//! A double-ended queue of fixed size.

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use super::cold_path;

/// A queue that holds at most `limit` items, and hands back any more.
///
/// The items lie from `head` up to `tail`, going round from `end` to `start`. There is one slot
/// more than the limit, so the two are equal only when it is empty. Either may rest at `end`, and
/// goes round when it is next used; `tail` is at `start` only when `head` is.
#[repr(C, align(64))]
pub struct Deque<T> {
    head: NonNull<T>,
    tail: NonNull<T>,
    /// There is room up to here, so one comparison covers both the limit and the end.
    stop: NonNull<T>,
    end: NonNull<T>,
    start: NonNull<T>,
    limit: usize,
}

// SAFETY: it owns its items, as a `Vec` does.
unsafe impl<T: Send> Send for Deque<T> {}

impl<T> Deque<T> {
    pub fn new(limit: usize) -> Self {
        const { assert!(size_of::<T>() > 0) };
        let start = NonNull::from(Box::leak(Box::<[T]>::new_uninit_slice(limit + 1))).cast::<T>();
        // SAFETY: both lie within the slots, or just past them.
        let (stop, end) = unsafe { (start.add(limit), start.add(limit + 1)) };
        Self { head: start, tail: start, stop, end, start, limit }
    }

    /// The slots from one place up to another, without going round.
    #[inline(always)]
    fn span(from: NonNull<T>, to: NonNull<T>) -> usize {
        // SAFETY: callers give two places among the same slots, in order.
        unsafe { to.offset_from_unsigned(from) }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        match self.head <= self.tail {
            true => Self::span(self.head, self.tail),
            false => self.limit + 1 - Self::span(self.tail, self.head),
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.tail == self.stop && self.len() == self.limit
    }

    /// Call this only just before writing at the tail, which it may take round to `start`.
    #[inline(always)]
    fn find_room(&mut self) -> bool {
        if self.tail != self.stop {
            return true;
        }
        cold_path();
        let room = self.limit - self.len();
        if room > 0 && self.tail == self.end {
            self.rewind();
            self.tail = self.start;
        }
        // SAFETY: this lies within the slots, or just past them.
        self.stop = unsafe { self.tail.add(room.min(Self::span(self.tail, self.end))) };
        room > 0
    }

    /// Hands `item` back if the queue is full.
    #[inline(always)]
    pub fn push_back(&mut self, item: T) -> Option<T> {
        let mut refused = None;
        self.push_back_or(item, |item| refused = Some(item));
        refused
    }

    /// Gives `item` to `refuse` if the queue is full.
    #[inline(always)]
    pub fn push_back_or(&mut self, item: T, refuse: impl FnOnce(T)) {
        if !self.find_room() {
            return refuse(item);
        }
        let tail = self.tail;
        // SAFETY: the slot at the tail is free.
        unsafe {
            self.tail = tail.add(1);
            tail.write(item);
        }
    }

    /// Hands `item` back if the queue is full.
    #[inline]
    pub fn push_front(&mut self, item: T) -> Option<T> {
        if self.is_empty() || self.len() == self.limit {
            return self.push_back(item);
        }
        let next = if self.head == self.start { self.end } else { self.head };
        // SAFETY: the slot before the head is free.
        unsafe {
            self.head = next.sub(1);
            self.head.write(item);
        }
        self.stop = self.tail;
        None
    }

    /// The slot of the first item, if there is one.
    #[inline(always)]
    fn first(&self) -> Option<NonNull<T>> {
        if self.is_empty() {
            None
        } else if self.head != self.end {
            Some(self.head)
        } else {
            cold_path();
            Some(self.start)
        }
    }

    #[inline(always)]
    pub fn front(&self) -> Option<&T> {
        // SAFETY: that slot is initialised.
        self.first().map(|first| unsafe { first.as_ref() })
    }

    /// Shows `change` every item.
    pub fn for_each_mut(&mut self, mut change: impl FnMut(&mut T)) {
        let mut place = self.head;
        for _ in 0..self.len() {
            place = if place == self.end { self.start } else { place };
            // SAFETY: this is one of the items, and `self` is borrowed uniquely.
            unsafe {
                change(place.as_mut());
                place = place.add(1);
            }
        }
    }

    #[inline(always)]
    pub fn pop_front(&mut self) -> Option<T> {
        self.pop_front_to(|item, _| item)
    }

    /// Gives the first item to `take`, with the queue that is left.
    #[inline(always)]
    pub fn pop_front_to<R>(&mut self, take: impl FnOnce(T, &mut Self) -> R) -> Option<R> {
        let first = self.first()?;
        // SAFETY: the slot was initialised, and is now outside the queue.
        let item = unsafe {
            self.head = first.add(1);
            first.read()
        };
        Some(take(item, self))
    }

    #[inline]
    pub fn pop_back(&mut self) -> Option<T> {
        self.first()?;
        // SAFETY: the tail of a queue that has items is past `start`, and the slot before it is
        // initialised.
        let (last, item) = unsafe { (self.tail.sub(1), self.tail.sub(1).read()) };
        self.tail = if last == self.start && self.head != last { self.end } else { last };
        self.stop = self.tail;
        Some(item)
    }

    /// The first item's slot, and how many items lie in a row from there.
    #[inline(always)]
    pub(super) fn front_run(&self) -> Option<(NonNull<T>, usize)> {
        let first = self.first()?;
        Some((first, Self::span(first, if first < self.tail { self.tail } else { self.end })))
    }

    /// Passes the items before `head` without dropping them.
    ///
    /// # Safety
    /// `head` must be past the first slot of the [`front_run`](Self::front_run), by no more than its length.
    #[inline(always)]
    pub(super) unsafe fn forget_up_to(&mut self, head: NonNull<T>) {
        self.head = head;
    }

    /// Goes back to the first slot if empty, which keeps a short queue in the nearest cache.
    #[inline(always)]
    pub fn rewind(&mut self) {
        if self.is_empty() {
            // SAFETY: there is a slot more than the limit.
            (self.head, self.tail, self.stop) =
                (self.start, self.start, unsafe { self.end.sub(1) });
        }
    }
}

impl<T> Drop for Deque<T> {
    fn drop(&mut self) {
        while self.pop_front().is_some() {}
        let slots = std::ptr::slice_from_raw_parts_mut(
            self.start.as_ptr().cast::<MaybeUninit<T>>(),
            self.limit + 1,
        );
        // SAFETY: this is the box that `new` leaked.
        drop(unsafe { Box::from_raw(slots) });
    }
}
