use std::cmp::Ordering;
use std::collections::VecDeque;

use proptest::prelude::*;

use crate::schedulers::testing::*;
use crate::units::Nanos;
use crate::{ClassStats, Departures, Pacing};

/// Eq. 1 as a fraction; a zero denominator is minus infinity.
fn priority(wait: u64, upper: u64, congestion: u64) -> (i128, i128) {
    let excess = i128::from(wait) - i128::from(upper);
    if excess < 0 { (excess, wait.into()) } else { (excess * i128::from(congestion), 1) }
}

fn compare(a: (i128, i128), b: (i128, i128)) -> Ordering {
    (a.0 * b.1).cmp(&(b.0 * a.1))
}

/// U in units of `scale`, and C, for each class. Small numbers make ties common.
type Shape = Vec<(u64, u64)>;

fn cases() -> impl Strategy<Value = (Shape, u64, Vec<Step>)> {
    let scale = prop::sample::select(vec![1, 1000, 999_999_937, 1 << 50]);
    (prop_oneof![4 => 1..10usize, 1 => 10..=64usize], scale).prop_flat_map(|(classes, scale)| {
        (prop::collection::vec((0..40u64, 1..5u64), classes), Just(scale), steps(classes))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_advanced_choice_is_always_that_of_equation_1((shape, scale, script) in cases()) {
        let upper: Vec<_> = shape.iter().map(|s| format!("{}ns", s.0 * scale)).collect();
        let congestion: Vec<_> = shape.iter().map(|s| s.1).collect();
        let policy = format!("{{scheduler: hybrid, upper_time: {upper:?}, congestion: {congestion:?}}}");
        let [mut advanced, mut plain] = [(); 2].map(|()| scheduler(shape.len(), &policy));
        let mut queues = vec![VecDeque::new(); shape.len()];
        let (mut now, mut free_at) = (0, 0);
        for (id, step) in (0..).zip(script) {
            if let Step::Arrive(class) = step {
                now = free_at.min(now + id % 2 * scale);
                queues[class].push_back((id, now));
                advanced.enqueue(packet(id, class, now));
                plain.enqueue(packet(id, class, now));
                continue;
            }
            // Now and then the router comes later than it had planned.
            now = free_at + u64::from(id % 7 == 0) * scale;
            let of = |c: usize| priority(now - queues[c][0].1, shape[c].0 * scale, shape[c].1);
            let busy = (0..shape.len()).filter(|&class| !queues[class].is_empty());
            let best = busy.min_by(|&a, &b| compare(of(b), of(a)));
            let expected = best.map(|class| queues[class].pop_front().unwrap().0);
            prop_assert_eq!(advanced.dequeue(Nanos(now)).map(|p| p.handle), expected);
            prop_assert_eq!(plain.dequeue(Nanos(now)).map(|p| p.handle), expected);
            free_at = now + (1 + id % 3) * scale;
            advanced.prepare(Nanos(free_at));
        }
    }
}

#[test]
fn a_lower_class_that_arrives_late_can_overturn_the_advanced_choice() {
    let mut hybrid = scheduler(2, "{scheduler: hybrid, upper_time: [100us, 1us]}");
    hybrid.enqueue(packet(0, 0, 0));
    hybrid.prepare(Nanos(10_000));
    hybrid.enqueue(packet(1, 1, 5_000));
    assert_eq!(hybrid.dequeue(Nanos(10_000)).unwrap().handle, 1);
}

/// Mean delays in slots, with three classes each offering 0.4 of the link.
fn overloaded(parameters: &str) -> Vec<f64> {
    let mut output =
        output(3, &format!("{{scheduler: hybrid, limit: 100, {parameters}}}"), Pacing::EXACT);
    let mut stats = vec![ClassStats::default(); 3];
    for tick in 0..200_000u64 {
        let now = tick * SLOT / 10;
        if tick % 25 < 3 {
            offer(&mut output, 0, tick as usize % 25, now);
        }
        let mut sent = Departures::new(1);
        output.release(Nanos(now), &mut sent);
        if tick > 100_000 {
            output.record_sent(&sent.records, Nanos(now));
        }
    }
    output.swap_stats(&mut stats);
    stats.iter().map(|class| class.delay.mean() / SLOT as f64).collect()
}

/// The three modes of section 2.2, with the parameters of Figure 3 and a slot for every 10 us.
#[test]
fn delay_gaps_follow_equations_3_to_5() {
    for (upper, congestion) in [
        ([40.0, 40.0, 40.0], [4.0, 2.0, 1.0]),
        ([10.0, 40.0, 60.0], [4.0, 2.0, 1.0]),
        ([10.0, 40.0, 60.0], [1.0; 3]),
    ] {
        let written = upper.map(|u: f64| format!("{u}us"));
        let delays = overloaded(&format!("upper_time: {written:?}, congestion: {congestion:?}"));
        let excess = delays[0] - upper[0];
        assert!(excess > 20.0, "{delays:?}");
        for j in 1..3 {
            let gap: f64 = upper[j] - upper[0] + excess * (congestion[0] / congestion[j] - 1.0);
            assert!((delays[j] - delays[0] - gap).abs() < 0.02 * delays[j], "{delays:?}");
        }
    }
}
