use std::collections::VecDeque;

use proptest::prelude::*;

use super::*;
use crate::schedulers::testing::*;
use crate::{Class, Classes, Engine, Link, Scheduler};

fn state(classes: usize, text: &str) -> Engine<u64> {
    engine(classes, &text.replacen('{', "{scheduler: fsb, ", 1))
}

fn contents(fsb: &Engine<u64>) -> Vec<Vec<u64>> {
    fsb.contents().into_iter().map(|buffer| buffer.into_iter().copied().collect()).collect()
}

/// The paper's Figures 4 and 5: buffers of 4, 8 and 3. Packet 18 is buffer 1's eighth.
fn figure() -> Engine<u64> {
    let mut fsb = state(3, "{thresholds: [6, 12, 18], m: 1}");
    for id in (1..=4).chain(11..=18).chain(21..=23) {
        assert!(fsb.enqueue(packet(id, id as usize / 10, 0)).is_none());
    }
    fsb
}

#[test]
fn figure_4_an_arrival_at_a_full_threshold_joins_the_next_tail() {
    let mut fsb = figure();
    fsb.enqueue(packet(99, 1, 0));
    assert_eq!(
        contents(&fsb),
        [Vec::from_iter(1..=4), Vec::from_iter(11..=18), vec![21, 22, 23, 99]]
    );
    assert_eq!(fsb.take_events(1).unwrap().overflowed, 1);
}

#[test]
fn figure_5_an_arrival_above_pushes_one_out_and_promotes_another() {
    let mut fsb = figure();
    fsb.enqueue(packet(5, 0, 0));
    assert_eq!(
        contents(&fsb),
        [vec![1, 2, 3, 4, 5, 11], Vec::from_iter(12..=17), vec![18, 21, 22, 23]]
    );
    let events = fsb.take_events(1).unwrap();
    assert_eq!((events.overflowed, events.promoted), (1, 1));
}

/// Table 1: 1500 bits at 100 Mbit/s take 15 us, and the deadlines are multiples of 50 such slots.
#[test]
fn table_1_thresholds_follow_from_the_deadlines() {
    let class = |i: u64| Class { deadline: Some(Nanos::from_micros(750 * i)), ..Class::default() };
    let classes = Classes::new((1..=5).map(class).collect());
    let link = Link { rate: "800Mbit".parse().unwrap(), max_frame: 1500, ..LINK };
    let thresholds = |text| params::<Fsb>(&classes, text).unwrap().thresholds(&link).unwrap();
    assert_eq!(thresholds("{m: 1}"), [50, 75, 91, 104, 114]);
    assert_eq!(thresholds("{m: 2}"), [50, 66, 76, 83, 89]);
}

/// Twelve class-1 packets at once, then class 0 at line rate.
#[test]
fn the_nominal_delay_is_no_worst_case_but_nothing_starves() {
    let mut fsb = state(3, "{thresholds: [6, 12, 18], m: 1}");
    (1..=12).for_each(|id| assert!(fsb.enqueue(packet(id, 1, 0)).is_none()));
    let mut waits = Vec::new();
    for slot in 0..100 {
        if slot > 0 {
            fsb.enqueue(packet(0, 0, slot * SLOT));
        }
        if fsb.dequeue(Nanos(slot * SLOT)).unwrap().class() == 1 {
            waits.push(slot);
        }
    }
    // Eq. 9 gives 6 + 6 / (1/2) slots.
    let past = waits.iter().filter(|&&wait| wait > 18).count() as u64;
    assert_eq!((waits.len(), waits.last()), (12, Some(&22)));
    let events = fsb.take_events(1).unwrap();
    assert_eq!((events.overflowed, events.nominal_delay_passed), (0, past));
}

#[test]
fn an_overflow_reorders_its_class_and_is_counted() {
    let mut fsb = state(2, "{thresholds: [1, 4], m: 1000}");
    fsb.enqueue(packet(1, 0, 0));
    fsb.enqueue(packet(2, 0, 0));
    fsb.dequeue(Nanos::ZERO);
    fsb.enqueue(packet(3, 0, 0));
    let rest = [(); 2].map(|()| fsb.dequeue(Nanos::ZERO).unwrap().handle);
    assert_eq!(rest, [3, 2]);
    assert_eq!(fsb.take_events(0).unwrap().reordered, 1);
}

#[test]
fn an_eta_of_two_thirds_promotes_two_packets_for_every_three() {
    let mut fsb = state(2, "{thresholds: [1000, 2000], eta: [2/3]}");
    (0..500).for_each(|_| assert!(fsb.enqueue(packet(0, 1, 0)).is_none()));
    (0..300).for_each(|_| assert!(fsb.enqueue(packet(0, 0, 0)).is_none()));
    assert_eq!(fsb.take_events(1).unwrap().promoted, 200);
}

/// The four steps word for word, with Q counted afresh each time.
struct Plain {
    k: Vec<usize>,
    eta: Vec<(u64, u64)>,
    credit: Vec<u64>,
    buffers: Vec<VecDeque<u64>>,
}

impl Plain {
    fn q(&self, i: usize) -> usize {
        self.buffers[..=i].iter().map(VecDeque::len).sum()
    }

    fn arrive(&mut self, id: u64, class: usize) -> Option<u64> {
        let n = self.k.len();
        let Some(i) = (class..n).find(|&i| self.q(i) < self.k[i]) else { return Some(id) };
        self.buffers[i].push_back(id);
        let mut dropped = None;
        for j in i + 1..n {
            if self.q(j) > self.k[j] {
                let tail = self.buffers[j].pop_back().unwrap();
                if j + 1 < n { self.buffers[j + 1].push_front(tail) } else { dropped = Some(tail) }
            }
            if self.credit[j] < self.eta[j].1 {
                self.credit[j] += self.eta[j].0;
            }
        }
        self.promote();
        dropped
    }

    fn promote(&mut self) {
        for j in 1..self.k.len() {
            let whole = self.eta[j].1;
            if self.credit[j] >= whole && self.buffers[j].is_empty() {
                self.credit[j] -= whole;
            } else if self.credit[j] >= whole && self.q(j - 1) < self.k[j - 1] {
                let head = self.buffers[j].pop_front().unwrap();
                self.buffers[j - 1].push_back(head);
                self.credit[j] -= whole;
            }
        }
    }

    fn depart(&mut self) -> Option<u64> {
        let sent = self.buffers.iter_mut().find_map(VecDeque::pop_front)?;
        self.promote();
        Some(sent)
    }
}

/// For each buffer: what it adds to K, and eta as a part and the rest of a whole.
type Shape = Vec<(usize, u64, u64)>;

fn cases() -> impl Strategy<Value = (Shape, Vec<Step>)> {
    prop_oneof![4 => 1..10usize, 1 => 10..=64usize].prop_flat_map(|classes| {
        let added = prop_oneof![3 => 1..5usize, 1 => 5..30usize];
        (prop::collection::vec((added, 1..4u64, 0..6u64), classes), steps(classes))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn it_follows_the_four_steps_and_q_never_passes_k((shape, script) in cases()) {
        let n = shape.len();
        let k: Vec<usize> = (1..=n).map(|i| shape[..i].iter().map(|s| s.0).sum()).collect();
        let eta: Vec<_> = shape.iter().map(|&(_, part, rest)| (part, part + rest)).collect();
        let written: Vec<_> = eta[1..].iter().map(|(a, b)| format!("{a}/{b}")).collect();
        let mut fsb = state(n, &format!("{{thresholds: {k:?}, eta: {written:?}}}"));
        let mut plain = Plain { k, eta, credit: vec![0; n], buffers: vec![VecDeque::new(); n] };
        for (id, step) in (0..).zip(script) {
            let (ours, theirs) = match step {
                Step::Arrive(class) => (fsb.enqueue(packet(id, class, 0)), plain.arrive(id, class)),
                Step::Depart => (fsb.dequeue(Nanos::ZERO), plain.depart()),
            };
            prop_assert_eq!(ours.map(|packet| packet.handle), theirs);
            let mut q = 0;
            for (i, buffer) in contents(&fsb).into_iter().enumerate() {
                q += buffer.len();
                prop_assert!(q <= plain.k[i]);
                prop_assert_eq!(&plain.buffers[i], &buffer);
            }
        }
    }
}
