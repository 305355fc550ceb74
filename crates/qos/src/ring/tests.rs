//! The containers against the standard library's.

use std::sync::Arc;

use super::*;
use crate::random::{Random, Seed};

#[test]
fn a_table_is_aligned_zeros_and_keeps_what_it_holds_when_it_is_populated() {
    #[derive(Clone, Copy, bytemuck::Zeroable)]
    #[repr(align(64))]
    struct Line(usize);
    for len in [0, 1, 100, 100_000] {
        let mut table = Table::<Line>::new(len);
        assert!(table.as_ptr().is_aligned() && table.iter().all(|line| line.0 == 0));
        table.iter_mut().zip(0..).for_each(|(line, number)| line.0 = number);
        Region::of(&table).populate(usize::MAX);
        assert!(table.iter().map(|line| line.0).eq(0..len));
    }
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
