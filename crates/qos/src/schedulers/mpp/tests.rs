use proptest::prelude::*;

use super::tickets::Tickets;
use super::*;
use crate::schedulers::testing::*;

/// The classes served in `count` turns, with the `busy` ones never running dry.
fn served(classes: usize, parameters: &str, busy: &[usize], count: usize) -> Vec<usize> {
    let mut mpp = scheduler(classes, &format!("{{scheduler: mpp, {parameters}}}"));
    for &class in busy.iter().chain(busy) {
        mpp.enqueue(packet(0, class, 0));
    }
    let turn = |_| {
        let class = mpp.dequeue(Nanos::ZERO).unwrap().class();
        mpp.enqueue(packet(0, class, 0));
        class
    };
    (0..count).map(turn).collect()
}

fn share(served: &[usize], class: usize) -> f64 {
    served.iter().filter(|&&c| c == class).count() as f64 / served.len() as f64
}

/// Section 2.4's four classes, twice over.
#[test]
fn tickets_follow_equation_1_within_each_group() {
    let mpp: Mpp =
        params(&classes(8), "{probability: [0.5, 0.55, 0.6, 1, 0.5, 0.55, 0.6, 1]}").unwrap();
    let group = [500, 275, 135, 90].map(|thousandths| thousandths * TICKETS / 1000);
    assert_eq!(mpp.tickets(), [group, group].concat());
    let steep: Mpp = params(&classes(3), "{probability: [0.999999, 0.999999, 1]}").unwrap();
    assert_eq!(steep.tickets()[2], 1);
}

#[test]
fn every_super_quantum_holds_each_share_in_wheel_order() {
    let served = served(3, "probability: [0.5, 0.6, 1]", &[0, 1, 2], 2000);
    for quantum in served.chunks(20) {
        assert_eq!([0, 1, 2].map(|class| share(quantum, class)), [0.5, 0.3, 0.2]);
        assert!(quantum.windows(2).filter(|pair| pair[1] < pair[0]).count() <= 1, "{quantum:?}");
    }
    let firsts: Vec<usize> = served.iter().copied().step_by(20).collect();
    assert!((0..3).all(|class| firsts.contains(&class)), "the wheel must start at the drawn point");
}

#[test]
fn near_equal_probabilities_give_near_equal_shares() {
    // Tickets of 1.70 and 1.71 to 1.
    for (p, expected) in [("170/270", 1.70 / 2.70), ("171/271", 1.71 / 2.71)] {
        let served = served(2, &format!("probability: [{p}, 1]"), &[0, 1], 100_000);
        assert!((share(&served, 0) - expected).abs() < 0.001);
    }
}

/// Tickets of 500, 275, 135 and 90 thousandths after each of `turns`, with a transfer of 100.
fn after_transfers(busy: &[usize], turns: &[usize]) -> Vec<u64> {
    let issued = [500, 275, 135, 90];
    let holders = issued.map(|issued| Holder { issued, transfer: 100 });
    let mut ledger = Ledger::new(&holders, ClassSet::EMPTY);
    ledger.lay_out(busy.iter().copied().collect());
    turns.iter().for_each(|&served| _ = ledger.transfer(served));
    (0..4)
        .map(|class| if busy.contains(&class) { ledger.held[class] } else { issued[class] })
        .collect()
}

#[test]
fn transfer_follows_table_1() {
    let all = [0, 1, 2, 3];
    // Step 1: upward, but never to below the next class.
    assert_eq!(after_transfers(&all, &[1]), [600, 175, 135, 90]);
    assert_eq!(after_transfers(&all, &[1, 1]), [640, 135, 135, 90]);
    // Step 2: then from the lowest class that has any, and only what it has.
    assert_eq!(after_transfers(&all, &[1, 1, 1]), [730, 135, 135, 0]);
    assert_eq!(after_transfers(&all, &[1, 1, 1, 1]), [830, 135, 35, 0]);
    // Step 3: serving the highest busy class restores all.
    assert_eq!(after_transfers(&all, &[1, 3, 0]), [500, 275, 135, 90]);
    assert_eq!(after_transfers(&[1, 3], &[3]), [500, 365, 135, 0]);
    assert_eq!(after_transfers(&[1, 3], &[3, 1]), [500, 275, 135, 90]);
}

#[test]
fn transfer_bounds_how_long_the_highest_class_is_passed_over() {
    // The lower class holds 0.4, and gives up 0.15 at each win.
    let served = served(2, "probability: [0.6, 1], transfer: 0.15", &[0, 1], 100_000);
    let longest = served.split(|&class| class == 0).map(<[_]>::len).max();
    assert_eq!(longest, Some(3));
}

#[test]
fn a_change_in_the_busy_set_ends_the_super_quantum() {
    let mut mpp = scheduler(3, "{scheduler: mpp, probability: [0.999999, 0.5, 1], winners: 1000}");
    for id in 0..20 {
        mpp.enqueue(packet(id, 1 + id as usize % 2, 0));
    }
    for _ in 0..10 {
        mpp.dequeue(Nanos::ZERO);
        mpp.enqueue(packet(0, 0, 0));
        assert_eq!(mpp.dequeue(Nanos::ZERO).unwrap().class(), 0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, ..seeded() })]

    #[test]
    fn the_busy_classes_share_by_equation_2(
        percents in prop::collection::vec(5..95u32, 4),
        busy in prop::sample::subsequence(vec![0, 1, 2, 3, 4], 1..=5),
        winners in prop::sample::select(vec![1, 7, 20]),
    ) {
        let p: Vec<f64> = percents.iter().map(|&n| f64::from(n) / 100.0).chain([1.0]).collect();
        let r = |i: usize| p[i] * p[..i].iter().map(|p| 1.0 - p).product::<f64>();
        let served = served(5, &format!("probability: {p:?}, winners: {winners}"), &busy, 20_000);
        for &class in &busy {
            let expected = r(class) / busy.iter().map(|&i| r(i)).sum::<f64>();
            // Over four standard deviations of plain PP.
            prop_assert!((share(&served, class) - expected).abs() < 0.015);
        }
    }

    #[test]
    fn the_table_moves_tickets_as_the_ledger_does(
        holders in prop::collection::vec((1..12u64, 0..5u64), 2..=6),
        turns in prop::collection::vec((1..64u64, 0..30, 0..1000u64), 300),
    ) {
        let holder = |&(issued, transfer): &(u64, u64)| Holder { issued, transfer: transfer * 3 };
        let holders = Vec::from_iter(holders.iter().map(holder));
        let mut ledger = Ledger::new(&holders, ClassSet::EMPTY);
        let Some(table) = TicketTable::new(&holders) else { return Err(TestCaseError::reject("too many states")) };
        let (mut cursor, mut length) = (table.cursor(0), 0);
        for (busy, luck, point) in turns {
            if luck == 0 || length == 0 {
                let busy = ClassSet::from_bits(busy % (1 << holders.len()));
                length = ledger.lay_out(busy);
                prop_assert_eq!(cursor.lay_out(busy), length);
                continue;
            }
            let winner = ledger.holder(point % length);
            prop_assert_eq!(cursor.holder(point % length), winner);
            prop_assert_eq!(cursor.transfer(winner), ledger.transfer(winner));
        }
    }

    #[test]
    fn groups_are_served_in_strict_order(script in steps(6)) {
        let group_of = [0, 0, 1, 2, 2, 2];
        let policy = "{scheduler: mpp, probability: [0.3, 1, 1, 0.2, 0.5, 1], transfer: [0.1, 0, 0.2]}";
        let mut mpp = scheduler(6, policy);
        let mut waiting = [0; 3];
        for step in script {
            if let Step::Arrive(class) = step {
                mpp.enqueue(packet(0, class, 0));
                waiting[group_of[class]] += 1;
            } else if let Some(sent) = mpp.dequeue(Nanos::ZERO) {
                prop_assert_eq!(Some(group_of[sent.class()]), waiting.iter().position(|&n| n > 0));
                waiting[group_of[sent.class()]] -= 1;
            }
        }
    }
}
