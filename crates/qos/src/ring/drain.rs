//! Emptying a vector in a plain loop.
//!
//! `Vec::drain` wraps each item in an `Option`, and so tests every buffer's pointer for null. Its
//! adapters are also not always inlined, which puts the loop's state in memory.

/// Gives `take` each of `items` in order, with its index and those after it, and leaves the vector empty.
#[inline(always)]
pub fn drain_each<T>(items: &mut Vec<T>, mut take: impl FnMut(usize, T, &[T])) {
    let (count, first) = (items.len(), items.as_ptr());
    // SAFETY: the vector gives up its items first, stays borrowed, and each is read once, after
    // the last slice that holds it.
    unsafe {
        items.set_len(0);
        for index in 0..count {
            let later = std::slice::from_raw_parts(first.add(index + 1), count - index - 1);
            take(index, first.add(index).read(), later);
        }
    }
}

/// Moves all of `from` to the end of `to`, by way of `convert`. `to` grows only if it lacks room.
#[inline(always)]
pub fn convert_all<A, B>(
    from: &mut Vec<A>,
    to: &mut Vec<B>,
    mut convert: impl FnMut(usize, A) -> B,
) {
    let count = from.len();
    to.reserve(count);
    let spare = to.spare_capacity_mut().as_mut_ptr().cast::<B>();
    // SAFETY: there is room for `count` items, and that many are written.
    unsafe {
        drain_each(
            from,
            #[inline(always)]
            |index, item, _| spare.add(index).write(convert(index, item)),
        );
        to.set_len(to.len() + count);
    }
}

/// As [`convert_all`], giving each item its companion. There must be enough of those.
#[inline(always)]
pub fn zip_all<A, C: Copy, B>(
    from: &mut Vec<A>,
    companions: &[C],
    to: &mut Vec<B>,
    join: impl Fn(A, C) -> B,
) {
    let companions = &companions[..from.len()];
    // SAFETY: there are as many companions as items.
    convert_all(
        from,
        to,
        #[inline(always)]
        |index, item| join(item, unsafe { *companions.get_unchecked(index) }),
    );
}

/// Takes up to 128 items out of a vector, in any order. Those that are not picked are dropped.
pub struct Picker<'a, T> {
    /// The emptied vector. Its spare slots still hold the items that have a bit in `left`.
    items: &'a mut Vec<T>,
    left: [u64; 2],
}

impl<'a, T> Picker<'a, T> {
    #[inline(always)]
    pub fn new(items: &'a mut Vec<T>) -> Self {
        items.truncate(128);
        let left = !u128::MAX.unbounded_shl(items.len() as u32);
        // SAFETY: from here on `left` owns the items.
        unsafe { items.set_len(0) };
        Self { items, left: [left as u64, (left >> 64) as u64] }
    }

    /// Moves the items that are left and have a bit in `chosen` to the end of `to`, by way of
    /// `convert`. `chosen` covers the first 64 items or, if `half` is 1, the rest. `to` grows only
    /// if it lacks room.
    #[inline(always)]
    pub fn move_to<B>(
        &mut self,
        half: usize,
        chosen: u64,
        to: &mut Vec<B>,
        convert: impl Fn(usize, T) -> B,
    ) {
        let (mut chosen, items) = (chosen & self.left[half], self.items.as_ptr());
        self.left[half] &= !chosen;
        to.reserve(chosen.count_ones() as usize);
        let (first, mut count) = (to.spare_capacity_mut().as_mut_ptr().cast::<B>(), 0);
        // SAFETY: each chosen item is initialised and read once, and there is room for all.
        unsafe {
            while chosen != 0 {
                let index = 64 * half + chosen.trailing_zeros() as usize;
                first.add(count).write(convert(index, items.add(index).read()));
                (chosen, count) = (chosen & (chosen - 1), count + 1);
            }
            to.set_len(to.len() + count);
        }
    }
}

impl<T> Drop for Picker<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.left != [0; 2] {
            (0..2).for_each(|half| {
                self.move_to(half, u64::MAX, &mut Vec::new(), |_, item| drop(item))
            });
        }
    }
}
