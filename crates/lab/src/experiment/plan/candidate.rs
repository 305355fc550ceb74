//! Policies as points in the search's space, and the scheduler parameters that each stands for.

use laneway_qos::ClassSet;
use laneway_qos::random::Random;
use laneway_qos::units::Nanos;
use serde_json::{Value, json};

use super::Problem;
use crate::verdict::Kind;

/// A longer queue for one class is of no use to any deadline, and costs the router memory.
const MOST_ROOM: f64 = 16_384.0;
const SAFE_ROOM: f64 = 64.0;
const MANAGED_ROOM: f64 = 1000.0;

/// The schedulers that the search tries. The simplest is first, since of equals the first is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Fifo,
    Priority,
    Fsb,
    Hybrid,
    Mpp,
    Wfq,
    Edf,
}

pub(super) const FAMILIES: [Family; 7] = [
    Family::Fifo,
    Family::Priority,
    Family::Fsb,
    Family::Hybrid,
    Family::Mpp,
    Family::Wfq,
    Family::Edf,
];

/// A policy that the search may try: a scheduler, and each class's urgency and queue size.
#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub family: Family,
    /// Logarithms of factors on what the models suggest.
    urgency: Vec<f64>,
    room: Vec<f64>,
    /// The `type` of AQM for the classes that carry TCP. `room` then scales its target too.
    pub aqm: Option<&'static str>,
}

impl Candidate {
    /// As the models suggest, with queues `room` times as long.
    pub fn new(family: Family, classes: usize, room: f64) -> Self {
        Self {
            family,
            urgency: vec![0.0; classes],
            room: vec![libm::log(room); classes],
            aqm: None,
        }
    }

    /// Itself, and if there is TCP the same with each AQM that suits the senders and the scheduler.
    pub fn with_each_aqm(self, problem: &Problem) -> Vec<Self> {
        let mut senders = problem.config.traffic.iter().filter(|entry| entry.tcp.is_some());
        let aqms: &[_] = match self.family {
            _ if !problem.config.has_tcp() => &[],
            Family::Fsb => &["codel"],
            _ if senders.any(|entry| entry.ecn.is_l4s()) => &["fq-codel", "dualpi2"],
            _ => &["fq-codel"],
        };
        let managed = aqms.iter().map(|&aqm| Self { aqm: Some(aqm), ..self.clone() });
        managed.chain([self.clone()]).collect()
    }

    /// The policy's `aqm`, if it has one.
    fn aqm(&self, problem: &Problem) -> Option<Value> {
        let (kind, managed) = (self.aqm?, problem.tcp_classes());
        let senders = problem.config.traffic.iter().filter_map(|entry| entry.tcp);
        let rtt = senders.map(|tcp| tcp.rtt.0 as f64).fold(0.0, f64::max);
        let least = 1.01 * problem.workload.link.longest_frame_time().0 as f64;
        let time = |nanos: f64| Nanos(rounded(nanos.clamp(1e3, 4e9)) as u64).to_string();
        let of_class = |class: usize| {
            // Most waits lie within a few targets. With no deadline, RFC 8289's 5 ms is the start.
            let deadline = problem.config.classes[class].deadline;
            let start = deadline.map_or(5e6, |deadline| (deadline.0 as f64 / 4.0).min(5e6));
            let target = (start * libm::exp(self.room[class])).min(1e8).max(least);
            let mut aqm = json!({"type": kind, "target": time(target)});
            if kind != "dualpi2" {
                aqm["interval"] = time((2.0 * rtt).max(20.0 * target)).into();
            }
            aqm
        };
        let each = |class| if managed.contains(class) { of_class(class) } else { "none".into() };
        Some(match self.family {
            Family::Fifo => of_class(managed.highest()?),
            _ => (0..self.room.len()).map(each).collect(),
        })
    }

    /// Whether [`new`](Self::new) made it with this `room`.
    pub fn is_start(&self, room: f64) -> bool {
        self.room.iter().all(|&own| own == libm::log(room))
    }

    /// With the queues of these classes this many times as long.
    pub fn with_rooms(&self, classes: ClassSet, factor: f64) -> Self {
        let mut next = self.clone();
        classes.for_each(|class| next.room[class] += libm::log(factor));
        next
    }

    /// A step along the `pressures` on each class's lateness and loss, with some noise.
    pub fn varied(&self, pressures: &[[Option<f64>; 2]], random: &mut Random) -> Self {
        let (mut next, stride) = (self.clone(), libm::exp(-2.5 * random.unit()));
        let worst = pressures.iter().flatten().flatten().fold(-1.0, |a: f64, &b| a.max(b));
        // 1 for the worst, and down to -1 for one that is far better off.
        let push = |pressure: Option<f64>| {
            pressure.map_or(-1.0, |p| (1.0 + 2.0 * (p - worst) / (worst + 2.0)).max(-1.0))
        };
        for (class, &[late, loss]) in pressures.iter().enumerate() {
            let mut step =
                |direction: f64| stride * (direction * random.unit() + 0.3 * (random.unit() - 0.5));
            next.urgency[class] =
                (next.urgency[class] + step(push(late).max(push(loss)))).clamp(-8.0, 8.0);
            // Room trades loss for delay. With no target for loss, less loss is still better.
            let trade = match (push(late), loss) {
                (late, None) if late < 0.0 => 0.2,
                (late, _) => (push(loss) - late) / 2.0,
            };
            next.room[class] = (next.room[class] + step(trade)).clamp(-8.0, 8.0);
        }
        next
    }

    /// The policy as it would be written.
    pub fn parameters(&self, problem: &Problem) -> Value {
        let (workload, classes) = (&problem.workload, 0..self.room.len());
        let slot = workload.mean_service();
        let most = |class: usize, kind: Kind| {
            let mut targets = problem.targets.iter();
            targets.find(|own| own.class == class && own.kind == kind).map(|target| target.most)
        };
        let own = |class: usize| {
            problem.config.classes[class]
                .deadline
                .filter(|_| most(class, Kind::Late).is_some())
                .map(|deadline| (deadline.0 as f64).max(slot / 10.0))
        };
        let patient = 10.0 * classes.clone().filter_map(own).fold(100.0 * slot, f64::max);
        let deadline = |class: usize| own(class).unwrap_or(patient);
        // By Little's law, what a class holds when every packet waits out its deadline.
        let held = |class: usize| {
            (workload.classes[class].rate() * deadline(class)).min(MOST_ROOM / 4.0) + 2.0
        };
        // A class that would rather be late than lost gains nothing from a short queue, though a sample
        // that happens to have no large burst would not show it.
        let least = |class: usize| match (most(class, Kind::Loss), most(class, Kind::Late)) {
            (Some(loss), Some(late)) if loss <= late => held(class).max(SAFE_ROOM),
            (Some(_), None) => SAFE_ROOM,
            // A live port takes packets in batches, so keep what room the deadline can easily spare.
            _ => (deadline(class) / slot / 10.0).clamp(1.0, SAFE_ROOM / 4.0),
        };
        // An AQM keeps its queue short, and the limit is left to catch bursts.
        let room = |class: usize| match self.aqm.is_some() && problem.tcp_classes().contains(class)
        {
            true => (4.0 * held(class)).max(MANAGED_ROOM),
            false => held(class) * libm::exp(self.room[class]),
        };
        let limit = |class| room(class).clamp(least(class), MOST_ROOM).round() as u32;
        let limits = Vec::from_iter(classes.clone().map(limit));
        let urgency = |class: usize| libm::exp(self.urgency[class]);
        let times =
            Vec::from_iter(classes.clone().map(|c| {
                Nanos(rounded(deadline(c) / urgency(c)).clamp(1.0, 1e15) as u64).to_string()
            }));
        // Its own load, and enough more to clear a few packets within its deadline.
        let weight = |class: usize| {
            (workload.classes[class].load + 3.0 * slot / deadline(class)) * urgency(class)
        };
        let mut policy = match self.family {
            Family::Fifo => {
                json!({"scheduler": "fifo", "limit": limits.iter().sum::<u32>().min(1 << 20)})
            }
            Family::Priority => json!({"scheduler": "priority", "limit": limits}),
            Family::Edf => json!({"scheduler": "edf", "deadlines": times, "limit": limits}),
            Family::Hybrid => {
                // Excess delay is then shared in proportion to U, as delay below U is.
                let congestion = classes
                    .clone()
                    .map(|c| rounded((patient * urgency(c) / deadline(c)).clamp(1e-3, 1e9)));
                json!({"scheduler": "hybrid", "upper_time": times, "congestion": Vec::from_iter(congestion), "limit": limits})
            }
            Family::Wfq => {
                let weights = Vec::from_iter(
                    classes.map(|class| rounded((100.0 * weight(class)).clamp(1e-3, 1e6))),
                );
                json!({"scheduler": "wfq", "weights": weights, "limit": limits})
            }
            Family::Mpp => {
                // Eq. 1 backwards, for shares of the packets.
                let tickets = |class: usize| {
                    weight(class) / workload.classes[class].service().unwrap_or(slot)
                };
                let chance = |class: usize| {
                    rounded(
                        (tickets(class) / (class..classes.end).map(tickets).sum::<f64>()).max(1e-4),
                    )
                };
                json!({"scheduler": "mpp", "probability": Vec::from_iter(classes.clone().map(chance)), "limit": limits})
            }
            Family::Fsb => {
                let thresholds = limits
                    .iter()
                    .scan(0, |sum, limit| Some(std::mem::replace(sum, *sum + limit) + limit));
                let eta = classes.skip(1).map(|j| {
                    rounded((urgency(j) / urgency(j - 1) / (4 * j) as f64).clamp(1e-4, 1.0))
                });
                json!({"scheduler": "fsb", "thresholds": Vec::from_iter(thresholds), "eta": Vec::from_iter(eta)})
            }
        };
        if let Some(aqm) = self.aqm(problem) {
            policy["aqm"] = aqm;
        }
        policy
    }
}

/// To three digits, so that the file is fit to read.
fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}
