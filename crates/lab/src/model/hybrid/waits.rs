//! The hybrid's mean waits, which the paper does not give.
//!
//! While no head is overdue the rule is Kleinrock's delay-dependent priority with slopes 1/U, and
//! far past the upper times it is the same with slopes C. He solved both exactly. A queue moves
//! between the two, and there are two estimates here of what that comes to. Both obey the
//! conservation law. Where they fail they mostly do so in opposite directions, so their mean is
//! taken, and only if they agree.

/// The most by which the two estimates may differ, as a share of the lesser.
const AGREEMENT: f64 = 0.1;
const MOST_SWEEPS: usize = 500;
const SETTLED: f64 = 1e-7;

/// The load and hybrid parameters of a class that has traffic. Times are nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct LoadedClass {
    pub load: f64,
    pub upper: f64,
    pub congestion: f64,
}

/// A class's mean wait.
pub(super) struct Wait {
    pub mean: f64,
    /// Whether the two estimates agree on it.
    pub trusted: bool,
}

/// `fifo` is Pollaczek and Khinchine's wait for all the classes together.
pub(super) fn estimate(classes: &[LoadedClass], fifo: f64) -> Vec<Wait> {
    // A class with U = 0 is always overdue, and so outruns all that are not.
    let early = kleinrock(classes, fifo, |class| match class.upper {
        0.0 => class.congestion * 1e30,
        upper => 1.0 / upper,
    });
    let late = kleinrock(classes, fifo, |class| class.congestion);
    let busy: f64 = classes.iter().map(|class| class.load).sum();

    // The work in a busy queue is nearly exponential. This share of it lies beyond the level at
    // which every head is just due.
    let overdue = (-classes.iter().map(|class| class.load * class.upper).sum::<f64>() / fifo).exp();
    let blended = Vec::from_iter(early.iter().zip(&late).map(|(e, l)| e + overdue * (l - e)));

    let (mut waits, mut settled) = (blended.clone(), false);
    for _ in 0..MOST_SWEEPS {
        let tails = Vec::from_iter(
            (0..classes.len()).map(|i| Tail::fit(classes[i], waits[i], early[i], late[i], busy)),
        );
        let next = Vec::from_iter((0..classes.len()).map(|i| {
            let passed: f64 = tails.iter().map(|j| j.class.load * j.open_to(classes[i])).sum();
            let passing: f64 = classes.iter().map(|&j| j.load * tails[i].open_to(j)).sum();
            ((fifo - passed) / (1.0 - passing / waits[i])).max(1e-3 * waits[i])
        }));
        settled = next.iter().zip(&waits).all(|(next, last)| (next / last - 1.0).abs() < SETTLED);
        if settled {
            break;
        }
        // Half steps, since whole ones can swing to and fro.
        waits.iter_mut().zip(next).for_each(|(wait, next)| *wait = (*wait + next) / 2.0);
    }
    let both = |(a, b): (f64, f64)| Wait {
        mean: (a + b) / 2.0,
        trusted: settled && (a - b).abs() <= AGREEMENT * a.min(b),
    };
    blended.into_iter().zip(waits).map(both).collect()
}

/// The mean waits if each class's priority is its wait times its `slope`.
fn kleinrock(classes: &[LoadedClass], fifo: f64, slope: impl Fn(&LoadedClass) -> f64) -> Vec<f64> {
    let slopes = Vec::from_iter(classes.iter().map(slope));
    let (mut order, mut waits) = (Vec::from_iter(0..classes.len()), vec![0.0; classes.len()]);
    order.sort_by(|&a, &b| slopes[a].total_cmp(&slopes[b]));
    for (rank, &p) in order.iter().enumerate() {
        let passed = |&i: &usize| classes[i].load * waits[i] * (1.0 - slopes[i] / slopes[p]);
        let passing = |&i: &usize| classes[i].load * (1.0 - slopes[p] / slopes[i]);
        waits[p] = (fifo - order[..rank].iter().map(passed).sum::<f64>())
            / (1.0 - order[rank + 1..].iter().map(passing).sum::<f64>());
    }
    waits
}

/// A class's wait in a busy queue, taken as exponential with one scale up to U and another beyond.
///
/// Kleinrock's argument then carries over: a packet waits for the work that it finds, less what it
/// passes, and for what passes it.
struct Tail {
    class: LoadedClass,
    /// The parts of the mean wait that are spent before U, and after.
    before: f64,
    after: f64,
    /// The mean time past U, of the packets that get there.
    overrun: f64,
}

impl Tail {
    /// The scales are as `early` is to `late`, and such that the mean is `wait`.
    fn fit(class: LoadedClass, wait: f64, early: f64, late: f64, busy: f64) -> Self {
        let scaled = |by: f64| {
            let overdue = (-class.upper * busy / (by * early)).exp();
            let (before, after) = ((1.0 - overdue) * by * early, overdue * by * late);
            Self { class, before, after, overrun: by * late / busy }
        };
        // The mean rises with the scale, and lies between what the two scales would give alone.
        let (mut low, mut high) = (wait / early.max(late), wait / early.min(late));
        for _ in 0..40 {
            let middle = (low * high).sqrt();
            let tail = scaled(middle);
            *(if tail.before + tail.after < wait { &mut low } else { &mut high }) = middle;
        }
        scaled(low)
    }

    /// For how long after one of its packets, on average, an arrival of `other` still goes first.
    fn open_to(&self, other: LoadedClass) -> f64 {
        let (lead, gain) =
            (self.class.upper - other.upper, 1.0 - self.class.congestion / other.congestion);
        // If the one that is due sooner then rises more slowly, their order turns round.
        let turned = (lead / gain / self.overrun).exp();
        let after = match (lead > 0.0, gain > 0.0) {
            (true, true) => gain,
            (true, false) if gain < 0.0 => gain * (1.0 - turned),
            (false, true) => gain * turned,
            _ => 0.0,
        };
        self.after * after + if lead > 0.0 { self.before * lead / self.class.upper } else { 0.0 }
    }
}
