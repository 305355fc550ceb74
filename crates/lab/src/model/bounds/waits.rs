//! The longest wait in a queue, under each scheduler. Infinity stands for no bound.
//!
//! A wait ends when the packet's first bit is sent, so its own time is taken off the work that it
//! waits for. Drops only lessen that work, so every bound holds whatever is dropped.

use laneway_qos::schedulers::drr::{self, Drr};
use laneway_qos::schedulers::edf::Edf;
use laneway_qos::schedulers::fsb::Fsb;
use laneway_qos::schedulers::mpp::groups;
use laneway_qos::schedulers::wfq::Wfq;
use laneway_qos::settings;
use laneway_qos::units::gcd;
use laneway_qos::{Buffer, ClassSet, Policy};

use super::curve::{Curve, Line, ROUNDING};
use super::inflow::{Inflow, byte_time};

const NO_BOUND: f64 = f64::INFINITY;

pub(super) fn only(queue: usize) -> ClassSet {
    ClassSet::from_iter([queue])
}

/// For each of the `classes` queues.
pub(super) fn longest(
    inflow: &Inflow,
    policy: &Policy,
    classes: usize,
) -> settings::Result<Vec<f64>> {
    let all = inflow.used;
    let each = |wait: &dyn Fn(usize) -> f64| {
        Vec::from_iter(
            (0..classes).map(|queue| if all.contains(queue) { wait(queue) } else { 0.0 }),
        )
    };
    Ok(match policy {
        Policy::Fifo(fifo) => {
            let by_arrivals = inflow.arrivals(all).backlog(1.0);
            let by_limit = fifo.buffer.capacity() as f64 * inflow.longest(all);
            each(&|queue| by_limit.min(by_arrivals - inflow.shortest(only(queue))))
        }
        Policy::Priority(priority) => {
            each(&|queue| strict(inflow, &priority.buffer, queue, priority.preemptive))
        }
        Policy::Mpp(mpp) => {
            let group_of = groups(&mpp.probability);
            each(&|queue| {
                let rivals = ClassSet::from_iter(all.filter(|&q| group_of[q] <= group_of[queue]));
                if rivals.filter(|&q| group_of[q] == group_of[queue]).count() == 1 {
                    return strict(inflow, &mpp.buffer, queue, false);
                }
                served_last(inflow, queue, rivals).min(overtaken(
                    inflow,
                    &mpp.buffer,
                    queue,
                    rivals.without(only(queue)),
                ))
            })
        }
        Policy::Wfq(policy) => each(&|q| wfq(inflow, policy, q).min(served_last(inflow, q, all))),
        Policy::Drr(policy) => {
            let quanta = policy.quanta(&inflow.link);
            each(&|q| round_robin(inflow, policy, &quanta, q).min(served_last(inflow, q, all)))
        }
        Policy::Edf(policy) => {
            let by_limit = each(&|queue| edf_by_limit(inflow, policy, queue));
            each(&|queue| by_limit[queue].min(edf(inflow, policy, queue, &by_limit)))
        }
        Policy::Fsb(fsb) => {
            // Overflow reorders a class, so only the end of the busy period is sure to come.
            let (nothing, everything) = (Curve::line(0.0, 0.0), inflow.arrivals(all));
            let first = fsb_first_class(inflow, fsb)?.unwrap_or(NO_BOUND);
            each(&|queue| {
                behind(&nothing, &everything, -inflow.shortest(only(queue))).min(if queue == 0 {
                    first
                } else {
                    NO_BOUND
                })
            })
        }
        Policy::Hybrid(hybrid) => each(&|queue| {
            let by_limit = overtaken(inflow, &hybrid.buffer, queue, all.without(only(queue)));
            by_limit.min(served_last(inflow, queue, all))
        }),
        Policy::DynamicWfq(_) | Policy::Registered(_) => {
            each(&|queue| served_last(inflow, queue, all))
        }
    })
}

/// The wait of a queue that is served in order, with what `ahead` leaves of the link, once `more`
/// work is done: the horizontal distance between its arrival curve and that service curve.
fn behind(own: &Curve, ahead: &Curve, more: f64) -> f64 {
    let started = ahead.lines().filter(|line| line.rate < 1.0 - ROUNDING).flat_map(|ahead| {
        own.lines().map(move |own| Line {
            burst: (own.burst + ahead.burst + more) / (1.0 - ahead.rate),
            rate: own.rate / (1.0 - ahead.rate),
        })
    });
    Curve::least_of(started).backlog(1.0)
}

/// Whatever the order among `rivals`, as long as every other queue yields to them.
fn served_last(inflow: &Inflow, queue: usize, rivals: ClassSet) -> f64 {
    let more = inflow.longest(inflow.used.without(rivals)) - inflow.shortest(only(queue));
    behind(&inflow.arrivals(only(queue)), &inflow.arrivals(rivals.without(only(queue))), more)
}

/// The most work that an admitted packet finds: the frame on the wire, and the rest of the buffer.
fn found(inflow: &Inflow, buffer: &Buffer, queue: usize) -> f64 {
    let on_wire = inflow.longest(inflow.used);
    match buffer {
        Buffer::Shared(shared) => f64::from(shared.size) * on_wire,
        Buffer::PerClass(limits) => {
            let waiting =
                |q| f64::from(limits[q] - u32::from(q == queue)) * inflow.longest(only(q));
            on_wire + inflow.used.map(waiting).sum::<f64>()
        }
    }
}

/// By the limits, whatever the order, if only `overtakers` can pass a packet that came before them.
fn overtaken(inflow: &Inflow, buffer: &Buffer, queue: usize, overtakers: ClassSet) -> f64 {
    behind(&Curve::line(found(inflow, buffer, queue), 0.0), &inflow.arrivals(overtakers), 0.0)
}

/// Strict priority, by the queue's arrivals or by its limit.
fn strict(inflow: &Inflow, buffer: &Buffer, queue: usize, preemptive: bool) -> f64 {
    let (own, above) = (only(queue), inflow.arrivals(inflow.used.above(queue)));
    let lower = inflow.longest(inflow.used.below(queue));
    // An interrupted frame keeps the wire to the end of its nanosecond.
    let blocking = if preemptive { lower.min(1.0) } else { lower };
    let by_arrivals = behind(&inflow.arrivals(own), &above, blocking - inflow.shortest(own));
    // From the last moment at which no higher class waited, one frame of any other had begun.
    let begun =
        if preemptive { inflow.longest(own) + blocking } else { inflow.longest(own).max(lower) };
    let waiting = (buffer.class_capacity(queue) - 1) as f64 * inflow.longest(own);
    by_arrivals.min(behind(&Curve::line(begun + waiting, 0.0), &above, 0.0))
}

/// Parekh and Gallager: a packet ends no more than one frame later than it would in the fluid.
fn wfq(inflow: &Inflow, policy: &Wfq, queue: usize) -> f64 {
    let (own, others) = (only(queue), inflow.used.without(only(queue)));
    let weight = |queue: usize| policy.weights[queue] as f64;
    let share = weight(queue) / inflow.used.map(weight).sum::<f64>();
    let by_arrivals = inflow.arrivals(own).backlog(share) / share - inflow.shortest(own);
    // The fluid holds what the queue and the wire do, and as much more as the other queues lag
    // behind it, which by their Theorem 2 is a frame each.
    let fluid = (policy.buffer.class_capacity(queue) + 1) as f64 * inflow.longest(own)
        + others.count() as f64 * inflow.longest(inflow.used);
    by_arrivals.min(fluid / share - inflow.longest(own)) + inflow.longest(others)
}

/// A backlog of B is sent within ceil(B / quantum) turns. Each other queue has as many turns first,
/// and may spend a deficit that it had saved.
fn round_robin(inflow: &Inflow, policy: &Drr, quanta: &[u64], queue: usize) -> f64 {
    let (own, others) = (only(queue), inflow.used.without(only(queue)));
    let time = |parts: u64| parts as f64 / drr::PARTS as f64 * byte_time(&inflow.link);
    let saved = |q: usize| match inflow.sole_size(q).map(|bytes| bytes * drr::PARTS) {
        // A deficit stays a multiple of whatever divides both the quantum and the frame.
        Some(frame) => time(frame - gcd(frame.into(), quanta[q].into()) as u64),
        None => inflow.longest(only(q)),
    };
    let begun =
        (inflow.longest(own) + others.map(saved).sum::<f64>()).max(inflow.longest(inflow.used));
    let (quantum, round) = (time(quanta[queue]), others.map(|q| time(quanta[q])).sum::<f64>());
    // A backlog that is a whole number of quanta must not gain a turn by an error in its last bit.
    let turns = |backlog: f64| (backlog / quantum * (1.0 - ROUNDING)).ceil();
    let sent = |backlog: f64| backlog + turns(backlog) * round;

    let keeps_up = |line: &Line| line.rate * (quantum + round) <= quantum * (1.0 + ROUNDING);
    // The worst packet is the last of the burst, or the first that needs a further turn.
    let worst = |Line { burst, rate }| {
        let filled = turns(burst) * quantum;
        sent(burst).max(sent(filled) + round - (filled - burst).max(0.0) / rate)
    };
    let by_arrivals =
        inflow.arrivals(own).lines().filter(keeps_up).map(worst).fold(NO_BOUND, f64::min);
    let full = policy.buffer.class_capacity(queue) as f64 * inflow.longest(own);
    begun + (by_arrivals - inflow.shortest(own)).min(sent(full) - inflow.longest(own))
}

/// Only a queue with a shorter deadline can overtake, and only until the difference has passed.
fn edf_by_limit(inflow: &Inflow, policy: &Edf, queue: usize) -> f64 {
    let lead = |q: usize| policy.deadlines[queue].since(policy.deadlines[q]).0;
    let sooner = ClassSet::from_iter(inflow.used.filter(|&q| lead(q) > 0));
    let last_overtaken = sooner.map(lead).max().unwrap_or(0) as f64;
    overtaken(inflow, &policy.buffer, queue, sooner)
        .min(last_overtaken + found(inflow, &policy.buffer, queue))
}

/// Liebeherr, Wrege and Ferrari's condition, solved for the wait: a packet that comes t into a busy
/// period waits for all that is due no later, and for one frame that had begun.
fn edf(inflow: &Inflow, policy: &Edf, queue: usize, by_limit: &[f64]) -> f64 {
    let later_by = |q: usize, than: usize| {
        (i128::from(policy.deadlines[q].0) - i128::from(policy.deadlines[than].0)) as f64
    };
    // A queue whose limit gets every packet out long before it is due is never the more urgent.
    let yields = |last: usize| {
        inflow.used.into_iter().all(|q| later_by(q, last) <= 0.0 || by_limit[q] < later_by(q, last))
    };
    let cuts = inflow.used.filter(|&last| later_by(last, queue) >= 0.0 && yields(last));
    let last = cuts.min_by_key(|&last| policy.deadlines[last]).unwrap_or(queue);
    let rivals = ClassSet::from_iter(inflow.used.filter(|&q| later_by(q, last) <= 0.0));

    let curves = Vec::from_iter(rivals.map(|q| (later_by(q, queue), inflow.arrivals(only(q)))));
    let together = curves.iter().fold(Curve::line(0.0, 0.0), |sum, (_, curve)| sum.plus(curve));
    let wait = |time: f64| {
        let due = curves.iter().filter(|(from, _)| *from <= time);
        let not_due = inflow.used.filter(|&q| !rivals.contains(q) || later_by(q, queue) > time);
        due.map(|(from, curve)| curve.at(time - from)).sum::<f64>()
            + inflow.longest(not_due.collect())
            - inflow.shortest(only(queue))
            - time
    };
    let corners = curves.iter().flat_map(|(from, curve)| curve.corners().map(move |at| from + at));
    let by_deadlines = match together.backlog(1.0) {
        NO_BOUND => NO_BOUND,
        _ => corners.map(|time| wait(time.max(0.0))).fold(0.0, f64::max),
    };
    by_deadlines.min(served_last(inflow, queue, rivals))
}

/// The first class's wait, if it is sure never to overflow. Buffer 0 is then served in order and
/// before all others, and each of its arrivals earns eta of a promotion into it.
pub(super) fn fsb_first_class(inflow: &Inflow, fsb: &Fsb) -> settings::Result<Option<f64>> {
    let (own, room) = (only(0), f64::from(fsb.thresholds(&inflow.link)?[0]));
    if !inflow.used.contains(0) {
        return Ok(None);
    }
    let (shortest, lower) = (inflow.shortest(own), inflow.longest(inflow.used.below(0)));
    let Some(eta) = fsb.eta.first().filter(|_| lower > 0.0) else {
        let backlog = inflow.arrivals(own).backlog(1.0);
        // With no second buffer, what overflows is dropped.
        let fits = fsb.eta.is_empty() || (backlog / shortest + 1e-6).floor() <= room;
        return Ok(fits.then(|| (backlog - shortest).min(room * inflow.longest(own))));
    };
    let (eta, saved) = (eta.as_f64(), 1.0 - 1.0 / eta.denominator() as f64);
    let (arrivals, begun) = (inflow.arrivals(own), (1.0 + saved) * lower);

    // After `begun`, a packet of the class starts at least once in each `pace`.
    let pace = inflow.longest(own) + eta * lower;
    let later = arrivals.map(|line| Line { burst: line.burst + line.rate * begun, ..line });
    let waiting = (later.backlog(shortest / pace) / shortest + 1e-6).floor();
    let fits = waiting + (eta * waiting + saved + 1e-6).floor() <= room;

    let growth = 1.0 + eta * lower / shortest;
    let wait = arrivals.backlog(1.0 / growth) * growth + begun - shortest * growth;
    Ok(fits.then_some(wait.min(room * inflow.longest(inflow.used))))
}
