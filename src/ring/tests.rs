//! The containers against the standard library's.

use std::collections::VecDeque;
use std::sync::Arc;

use super::*;
use crate::random::{Random, Seed};

#[test]
fn a_deque_acts_as_a_vec_deque_with_a_limit_and_drops_each_item_once() {
    let (mut random, witness) = (Random::new(Seed(1)), Arc::new(()));
    for limit in [0, 1, 3, 4, 5, 64] {
        let (mut ours, mut theirs) = (Deque::new(limit), VecDeque::new());
        for number in 0..5000 {
            let (item, fits) = ((number, witness.clone()), theirs.len() < limit);
            match random.below(8) {
                0 | 5 | 6 => {
                    assert_eq!(ours.push_back(item.clone()).is_none(), fits);
                    theirs.extend(fits.then_some(item));
                }
                1 => {
                    assert_eq!(ours.push_front(item.clone()).is_none(), fits);
                    fits.then(|| theirs.push_front(item));
                }
                2 => assert_eq!(ours.pop_front(), theirs.pop_front()),
                3 => assert_eq!(ours.pop_back(), theirs.pop_back()),
                4 => ours.rewind(),
                _ => {
                    let (mut run, mut units) = (Vec::with_capacity(3), Vec::with_capacity(3));
                    fill_pair(&mut run, &mut units, 3, |mut filler| {
                        filler.fill_from(
                            &mut ours,
                            |item| item.0 % 7 != 0,
                            |item| (item, 0u8, true),
                        );
                        (filler, ())
                    });
                    assert_eq!(run.is_empty(), theirs.front().is_none_or(|item| item.0 % 7 == 0));
                    assert!(theirs.drain(..run.len()).eq(run));
                }
            }
            let mut all = Vec::new();
            ours.for_each_mut(|item| all.push(item.0));
            assert!(theirs.iter().map(|item| item.0).eq(all));
            assert_eq!(ours.is_full(), theirs.len() == limit);
            assert_eq!((ours.front(), ours.len()), (theirs.front(), theirs.len()));
        }
    }
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn a_filler_stops_at_the_least_of_its_limits() {
    for (capacities, most, expected) in [([2, 9], 9, 2), ([9, 3], 9, 3), ([9, 9], 4, 4)] {
        let [mut first, mut second] = capacities.map(Vec::with_capacity);
        fill_pair(&mut first, &mut second, most, |mut filler| {
            (0..20).for_each(|number| filler.push(number, -number));
            (filler, ())
        });
        assert!(first.into_iter().eq(0..expected));
        assert!(second.into_iter().eq((0..expected).map(|number| -number)));
    }
}

#[test]
fn a_picker_gives_each_item_once_and_drops_the_rest() {
    let witness = Arc::new(());
    let (mut items, mut picked) =
        (Vec::from_iter((0..70).map(|n| (n, witness.clone()))), Vec::new());
    let mut picker = Picker::new(&mut items);
    for (half, chosen) in [(1, 0b1100_0001), (0, 0b101), (0, 0b110)] {
        picker.move_to(half, chosen, &mut picked, |index, (number, _)| (index, number));
    }
    drop(picker);
    assert_eq!(picked, [64, 0, 2, 1].map(|n| (n, n)));
    assert_eq!((items.len(), Arc::strong_count(&witness)), (0, 1));
}

#[test]
fn a_channel_keeps_order_refuses_the_excess_and_drops_each_item_once() {
    let witness = Arc::new(());
    let (mut producer, mut consumer) = channel(3);
    let mut items: Vec<_> = (0..5u64).map(|n| (n, witness.clone())).collect();
    assert_eq!(producer.push_all(&mut items), 3);
    assert_eq!(items.iter().map(|item| item.0).collect::<Vec<_>>(), [3, 4]);
    assert!(producer.push(items.pop().unwrap()).is_err());
    assert!(consumer.pop_if(|item| item.0 == 1).is_none());
    assert_eq!(consumer.pop().map(|item| item.0), Some(0));
    assert_eq!(Arc::strong_count(&witness), 4);
    drop((producer, consumer, items));
    assert_eq!(Arc::strong_count(&witness), 1);
}

#[test]
fn bursts_of_any_size_cross_between_threads_whole_and_in_order() {
    const ITEMS: u64 = 100_000;
    let (mut producer, mut consumer) = channel(1000);
    let writer = std::thread::spawn(move || {
        let (mut random, mut numbers, mut burst) = (Random::new(Seed(1)), 0..ITEMS, Vec::new());
        while !(numbers.is_empty() && burst.is_empty()) {
            burst.extend(numbers.by_ref().take(random.below(70) as usize).map(Box::new));
            if producer.push_all(&mut burst) == 0 {
                std::thread::yield_now();
            }
        }
    });
    let (mut random, mut all) = (Random::new(Seed(2)), Vec::with_capacity(ITEMS as usize));
    while all.len() < ITEMS as usize {
        if consumer.pop_up_to(1 + random.below(70) as usize, &mut all) == 0 {
            std::thread::yield_now();
        }
    }
    writer.join().unwrap();
    assert!(all.into_iter().map(|number| *number).eq(0..ITEMS));
}
