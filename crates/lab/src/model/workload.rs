//! A port's traffic, reduced to the rates and moments that the analyses take.

use laneway_config::Config;
use laneway_qos::settings;
use laneway_qos::{Buffer, Link};

use crate::traffic::{ANY_SIZE, Size, Spacing};

/// A queue that is full less often than this is taken as unlimited.
const RARELY: f64 = 1e-3;

/// A class's traffic. Rates are packets a nanosecond, and times are nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassLoad {
    pub committed: f64,
    pub excess: f64,
    /// The rate times the mean service time.
    pub load: f64,
    /// The rate times the service time's second moment.
    pub second_moment: f64,
    /// The rate times the squared coefficient of variation of the gaps.
    pub variability: f64,
}

impl ClassLoad {
    pub fn rate(&self) -> f64 {
        self.committed + self.excess
    }

    /// `None` if it has no traffic.
    pub fn service(&self) -> Option<f64> {
        (self.rate() > 0.0).then(|| self.load / self.rate())
    }

    pub fn plus(self, other: &Self) -> Self {
        Self {
            committed: self.committed + other.committed,
            excess: self.excess + other.excess,
            load: self.load + other.load,
            second_moment: self.second_moment + other.second_moment,
            variability: self.variability + other.variability,
        }
    }

    /// Pollaczek and Khinchine's mean wait; `None` from a load of 1 up.
    pub fn fifo_wait(&self) -> Option<f64> {
        is_stable(self.load).then(|| self.second_moment / 2.0 / (1.0 - self.load))
    }
}

/// Loads that add up to 1 on paper may fall short of it in their last bit.
pub fn is_stable(load: f64) -> bool {
    load < 1.0 - 1e-9
}

/// The traffic that reaches one port, by class.
#[derive(Clone, Debug)]
pub struct Workload {
    pub link: Link,
    pub classes: Vec<ClassLoad>,
    /// The broken assumptions that every analysis makes; then those about arrivals, and sizes.
    pub(super) unmodelled: Vec<String>,
    pub(super) not_poisson: Vec<String>,
    pub(super) not_exponential: Vec<String>,
    /// Whether any source comes in bursts.
    pub(super) bursty: bool,
}

impl Workload {
    pub fn new(config: &Config, port: usize) -> settings::Result<Self> {
        let link = config.ports[port].require_link()?;
        let classes = vec![ClassLoad::default(); config.classes.len()];
        let mut workload = Self {
            link,
            classes,
            unmodelled: Vec::new(),
            not_poisson: Vec::new(),
            not_exponential: Vec::new(),
            bursty: false,
        };
        let per_byte = 8e9 / link.rate.bits_per_second() as f64;
        let mut class_means = vec![None; config.classes.len()];
        for entry in &config.traffic {
            let visits = if entry.path.is_empty() {
                1
            } else {
                entry.path.iter().filter(|&&p| p == port).count()
            };
            let first = config.ports[entry.first_port(port)].require_link()?;
            let allowed =
                entry.bucket.map_or(f64::MAX, |bucket| bucket.rate.bits_per_second(first.rate));
            let bits = visits as f64 * entry.demand.bits_per_second(first.rate).min(allowed);
            if bits == 0.0 {
                continue;
            }
            let rate = bits / 8e9 / entry.size.wire_moment(1, &ANY_SIZE, first.framing);
            let [mean, second] =
                [1, 2].map(|power| entry.size.wire_moment(power, &ANY_SIZE, link.framing));
            let steady = entry.arrivals.modulation.is_none() && entry.bucket.is_none();
            // Many evenly spaced sources together look random.
            let even = steady && entry.arrivals.spacing == Spacing::Even;
            let variability = if even { 1.0 - 2.0 / (f64::from(entry.sources) + 1.0) } else { 1.0 };
            let (committed, excess) =
                if entry.dscp.is_excess() { (0.0, rate) } else { (rate, 0.0) };
            let index = config.classes.classify(entry.dscp);
            workload.classes[index] = workload.classes[index].plus(&ClassLoad {
                committed,
                excess,
                load: rate * mean * per_byte,
                second_moment: rate * second * per_byte * per_byte,
                variability: rate * variability,
            });

            let name = &entry.place.path;
            workload.bursty |= !steady;
            if !steady || even {
                workload
                    .not_poisson
                    .push(format!("arrivals are Poisson, but those of {name} are not"));
            }
            if entry.first_port(port) != port || visits > 1 {
                workload.unmodelled.push(format!(
                    "traffic comes as it was sent, but {name} has crossed other queues"
                ));
            }
            let exponential = matches!(entry.size, Size::Exponential { .. })
                && (second / (mean * mean) - 2.0).abs() < 0.005;
            if !exponential
                || (*class_means[index].get_or_insert(mean) / mean - 1.0f64).abs() > 1e-3
            {
                workload.not_exponential.push(format!(
                    "a class's wire sizes are exponential, but with {name} they are not"
                ));
            }
        }
        if config.classes.iter().any(|class| class.meter.is_some()) {
            workload.unmodelled.push(
                "only the DSCP marks excess and nothing is policed, but there are meters"
                    .to_owned(),
            );
        }
        if link.vacations.is_some() {
            workload.unmodelled.push("the link is always there, but it has vacations".to_owned());
        }
        Ok(workload)
    }

    pub fn total(&self) -> ClassLoad {
        self.classes.iter().fold(ClassLoad::default(), ClassLoad::plus)
    }

    /// Of all packets; that of a largest frame if there are none.
    pub fn mean_service(&self) -> f64 {
        let largest = self.link.framing.wire_bytes(self.link.max_frame) as f64 * 8e9;
        self.total().service().unwrap_or(largest / self.link.rate.bits_per_second() as f64)
    }

    pub(super) fn has_one_mean_size(&self) -> bool {
        self.classes
            .iter()
            .filter_map(ClassLoad::service)
            .all(|mean| (mean / self.mean_service() - 1.0).abs() < 1e-3)
    }

    /// Whether even M/M/1 would rarely fill the least of its thresholds.
    fn rarely_fills(&self, buffer: &Buffer) -> bool {
        let room = |class: usize| match buffer {
            Buffer::PerClass(limits) => limits[class],
            Buffer::Shared(shared) => shared.threshold(class, self.classes[class].excess > 0.0),
        };
        let busy = (0..self.classes.len()).filter(|&class| self.classes[class].rate() > 0.0);
        busy.map(room).min().is_none_or(|least| self.total().load.powf(least.into()) < RARELY)
    }

    /// Whether the queues can be taken as unlimited, if each class has this mean `wait`. Small
    /// packets can fill a queue behind large ones at any load.
    pub(super) fn has_room(&self, buffer: &Buffer, wait: impl Fn(usize) -> f64) -> bool {
        let busy = || (0..self.classes.len()).filter(|&class| self.classes[class].rate() > 0.0);
        // By Little's law, while the link is busy. Lengths are taken as geometric.
        let length = |class: usize| self.classes[class].rate() * wait(class) / self.total().load;
        let fits = |class: usize| {
            let (mean, room) = match buffer {
                Buffer::PerClass(limits) => (length(class), limits[class]),
                Buffer::Shared(shared) => {
                    let excess = self.classes[class].excess > 0.0;
                    let cross = shared.cross.get(class).copied().filter(|_| excess);
                    let room = shared.threshold(class, excess).min(cross.unwrap_or(u32::MAX));
                    (busy().map(length).sum(), room)
                }
            };
            (mean / (1.0 + mean)).powf(room.into()) < RARELY
        };
        self.rarely_fills(buffer) && busy().all(fits)
    }

    /// Whether formulas for unlimited queues fit better than a chain for exponential sizes.
    pub(super) fn suits_formulas(&self, buffer: &Buffer) -> bool {
        let shares_unlike_sizes = matches!(buffer, Buffer::Shared(_)) && !self.has_one_mean_size();
        (shares_unlike_sizes || !self.not_exponential.is_empty()) && self.rarely_fills(buffer)
    }
}
