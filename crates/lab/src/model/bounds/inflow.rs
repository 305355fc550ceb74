//! The most that can reach each queue of a port, given the sources' buckets and the meters.
//!
//! A meter may re-mark a packet into another class's queue. It is still counted in the class that
//! it arrived in, which is its origin.

use std::ops::RangeInclusive;

use laneway_config::Config;
use laneway_packet::{ethernet, ipv4};
use laneway_qos::meter::{Action, Marker, MeterSpec};
use laneway_qos::settings;
use laneway_qos::units::{BitRate, Bytes};
use laneway_qos::{ClassSet, Dscp, Link};

use super::curve::{Curve, Line};
use crate::traffic::Entry;

/// Stands for a frame of any length. It is finite so that the arithmetic meets no NaN, and any
/// bound that it enters is too long to be given.
const ENDLESS: f64 = 1e30;

/// The frames that a port can be sent, from a bare IP header to its MTU.
pub fn frame_sizes(link: &Link) -> RangeInclusive<u32> {
    (ethernet::HEADER + ipv4::HEADER) as u32..=link.max_frame
}

/// What arrives in one class, ahead of its meter.
struct Origin {
    offered: Curve,
    /// In bytes; `u32::MAX` if there is no largest.
    frames: RangeInclusive<u32>,
    /// Whether any of it has the codepoint of excess traffic.
    marked_excess: bool,
    /// What its meter lets through as green, as yellow, and as either.
    metered: [Curve; 3],
    /// The queue of each colour, unless it is dropped or never given.
    queues: [Option<usize>; 3],
    policed: bool,
    /// The queues that it may reach as excess.
    excess_in: ClassSet,
}

/// The arrival curves of a port's traffic, from which each queue's worst case is worked out.
pub(super) struct Inflow {
    pub link: Link,
    /// Whether it is the configuration's `traffic`, and not any traffic at all.
    pub described: bool,
    /// `None` for a class with no traffic.
    origins: Vec<Option<Origin>>,
    /// The queues that a packet can reach.
    pub used: ClassSet,
    /// For each queue, the sizes of its frames.
    frames: Vec<(u32, u32)>,
}

impl Inflow {
    pub fn new(config: &Config, port: usize, trust_buckets: bool) -> settings::Result<Self> {
        let link = config.ports[port].require_link()?;
        let mut origins = Vec::from_iter(config.classes.iter().map(|_| None));
        for entry in config.traffic.iter().filter(|_| trust_buckets) {
            add_entry(&mut origins, config, port, &link, entry);
        }
        let described = origins.iter().any(Option::is_some);
        if !described {
            for dscp in (0..64).filter_map(Dscp::new) {
                let origin = &mut origins[config.classes.classify(dscp)];
                Origin::add(origin, &Curve::UNCONSTRAINED, frame_sizes(&link), dscp);
            }
        }
        // The simulator's frames have no VLAN tags, but real ones may.
        let tags = if described { 0 } else { config.ports[port].tag_bytes.into() };
        let (mut used, mut frames) = (ClassSet::EMPTY, vec![(u32::MAX, 0); origins.len()]);
        for (class, origin) in origins.iter_mut().enumerate() {
            let Some(origin) = origin else { continue };
            origin.condition(config, class, &link, tags);
            for queue in origin.queues.into_iter().flatten() {
                let (least, most) = frames[queue];
                frames[queue] = (least.min(*origin.frames.start()), most.max(*origin.frames.end()));
                used.insert(queue);
            }
        }
        Ok(Self { link, described, origins, used, frames })
    }

    /// The queues that a class's packets may join; `None` if it has no traffic.
    pub fn queues_of(&self, class: usize) -> Option<ClassSet> {
        Some(self.origins[class].as_ref()?.queues.into_iter().flatten().collect())
    }

    /// Whether a class's meter may drop any of it.
    pub fn is_policed(&self, class: usize) -> bool {
        self.origins[class].as_ref().is_some_and(|origin| origin.policed)
    }

    pub fn has_excess(&self, queue: usize) -> bool {
        self.origins.iter().flatten().any(|origin| origin.excess_in.contains(queue))
    }

    /// The arrival curve of these queues together.
    pub fn arrivals(&self, queues: ClassSet) -> Curve {
        let curves = self.origins.iter().flatten().filter_map(|origin| origin.reaching(queues));
        curves.fold(Curve::line(0.0, 0.0), |sum, curve| sum.plus(&curve))
    }

    /// The time of the longest frame in these queues; 0 if they have none.
    pub fn longest(&self, queues: ClassSet) -> f64 {
        let most = (queues & self.used).map(|queue| self.frames[queue].1).max();
        most.map_or(0.0, |bytes| frame_time(&self.link, bytes))
    }

    pub fn shortest(&self, queues: ClassSet) -> f64 {
        let least = (queues & self.used).map(|queue| self.frames[queue].0).min();
        least.map_or(0.0, |bytes| frame_time(&self.link, bytes))
    }

    /// The wire size of a queue's frames, if they all have the same.
    pub fn sole_size(&self, queue: usize) -> Option<u64> {
        let [least, most] =
            <[u32; 2]>::from(self.frames[queue]).map(|bytes| self.link.framing.wire_bytes(bytes));
        (least == most).then_some(least)
    }
}

pub(super) fn byte_time(link: &Link) -> f64 {
    8e9 / link.rate.bits_per_second() as f64
}

fn frame_time(link: &Link, bytes: u32) -> f64 {
    match bytes {
        u32::MAX => ENDLESS,
        _ => link.framing.wire_bytes(bytes) as f64 * byte_time(link),
    }
}

fn add_entry(
    origins: &mut [Option<Origin>],
    config: &Config,
    port: usize,
    link: &Link,
    entry: &Entry,
) {
    let comes_directly = entry.first_port(port) == port;
    let comes_later = entry.path.iter().skip(1).any(|&later| later == port);
    if !(comes_directly || comes_later) || entry.demand.bits_per_second(link.rate) == 0.0 {
        return;
    }
    let (least, most) = entry.size.extremes();
    let frames = least..=most.unwrap_or(u32::MAX);
    // Other queues bunch packets up, so a bucket holds only at the first port.
    let bucket = entry.bucket.or_else(|| entry.implied_bucket());
    let offered = bucket.filter(|_| !comes_later).map_or(Curve::UNCONSTRAINED, |bucket| {
        let rate = bucket.rate.bits_per_second(link.rate) / link.rate.bits_per_second() as f64;
        // A frame that is larger than the bucket still leaves whole.
        let depth = (bucket.depth.0 as f64 * byte_time(link)).max(frame_time(link, *frames.end()));
        // Arrivals are rounded to the nanosecond, which can bring two of them that much closer.
        Curve::line(f64::from(entry.sources) * depth + rate, rate)
    });
    // At an earlier port it may have met any meter, since FSB's first stage ignores the codepoint.
    let actions = config.classes.iter().flat_map(|class| class.meter).flat_map(|m| m.actions);
    let remarks = actions.filter_map(|action| match action {
        Action::Remark(marked) if comes_later => Some(marked),
        _ => None,
    });
    for dscp in remarks.chain([entry.dscp]) {
        Origin::add(&mut origins[config.classes.classify(dscp)], &offered, frames.clone(), dscp);
    }
}

impl Origin {
    fn add(to: &mut Option<Self>, offered: &Curve, frames: RangeInclusive<u32>, dscp: Dscp) {
        let origin = to.get_or_insert_with(|| Self {
            offered: Curve::line(0.0, 0.0),
            frames: frames.clone(),
            marked_excess: false,
            metered: [Curve::UNCONSTRAINED; 3],
            queues: [None; 3],
            policed: false,
            excess_in: ClassSet::EMPTY,
        });
        origin.offered = origin.offered.plus(offered);
        origin.frames =
            *origin.frames.start().min(frames.start())..=*origin.frames.end().max(frames.end());
        origin.marked_excess |= dscp.is_excess();
    }

    /// Works out where each colour goes, and how much of it there can be.
    fn condition(&mut self, config: &Config, class: usize, link: &Link, tags: u32) {
        let meter = config.classes[class].meter;
        let actions = meter.map_or([Action::Pass; 3], |meter| meter.actions);
        let colours = meter.map_or(1, |meter| self.colours_given(&meter, link));
        for (colour, action) in actions.into_iter().enumerate().take(colours) {
            let (queue, excess) = match action {
                Action::Pass => (class, self.marked_excess),
                Action::Remark(marked) => (config.classes.classify(marked), marked.is_excess()),
                Action::Drop => {
                    self.policed = true;
                    continue;
                }
            };
            self.queues[colour] = Some(queue);
            if excess || colour > 0 {
                self.excess_in.insert(queue);
            }
        }
        // Meters count IP bytes, so the smallest frame gets the most of the wire for its tokens; or
        // the largest, if a negative overhead takes off more than the link header.
        let ip_bytes = self.frames.start().saturating_sub(ethernet::HEADER as u32);
        if let Some(meter) = meter.filter(|_| ip_bytes > 0) {
            let per_token = |frame: u32| match frame {
                u32::MAX => byte_time(link),
                _ => frame_time(link, frame + tags) / f64::from(frame - ethernet::HEADER as u32),
            };
            let each = per_token(*self.frames.start()).max(per_token(*self.frames.end()));
            let longest = frame_time(link, *self.frames.end());
            self.metered = buckets(&meter).map(|curve| {
                // The analyses count on room for one largest frame.
                curve.map(|line| Line {
                    burst: (line.burst * each).max(longest),
                    rate: line.rate * each,
                })
            });
        }
    }

    /// 1 if all is sure to be green, 2 if nothing can be red, and otherwise 3.
    fn colours_given(&self, meter: &MeterSpec, link: &Link) -> usize {
        if meter.colour_aware && self.marked_excess || *self.frames.end() == u32::MAX {
            return 3;
        }
        // The largest frame takes the most tokens for its time on the wire; or, with a negative
        // overhead, the smallest that is not padded.
        let (smallest, largest) = self.frames.clone().into_inner();
        let taken = |frame: u32| {
            f64::from(frame.saturating_sub(ethernet::HEADER as u32)) / frame_time(link, frame)
        };
        let tokens = taken(largest).max(taken(link.framing.min_frame.clamp(smallest, largest)));
        let offered = self.offered.map(|l| Line { burst: l.burst * tokens, rate: l.rate * tokens });
        let fits = |curve: &Curve| curve.lines().all(|l| offered.backlog(l.rate) <= l.burst);
        let [green, _, either] = buckets(meter);
        match (fits(&green), meter.marker) {
            (true, _) => 1,
            (false, Marker::Peak(_)) if fits(&either) => 2,
            _ => 3,
        }
    }

    /// `None` if none of it joins these queues.
    fn reaching(&self, queues: ClassSet) -> Option<Curve> {
        let metered = match self.queues.map(|queue| queue.is_some_and(|q| queues.contains(q))) {
            [false, false, false] => return None,
            [_, _, true] => return Some(self.offered.clone()),
            [true, false, _] => &self.metered[0],
            [false, true, _] => &self.metered[1],
            [true, true, _] => &self.metered[2],
        };
        Some(Curve::least_of(self.offered.lines().chain(metered.lines())))
    }
}

/// The IP bytes that can be green, yellow, and either.
fn buckets(meter: &MeterSpec) -> [Curve; 3] {
    let bucket = |size: Bytes, rate: BitRate| {
        Curve::line(size.0 as f64, rate.bits_per_second() as f64 / 8e9)
    };
    let committed = bucket(meter.committed_burst, meter.committed_rate);
    match meter.marker {
        Marker::SingleRate => {
            let either = committed.plus(&Curve::line(meter.second_burst.0 as f64, 0.0));
            [committed, bucket(meter.second_burst, meter.committed_rate), either]
        }
        Marker::Peak(rate) => {
            let peak = bucket(meter.second_burst, rate);
            [Curve::least_of(committed.lines().chain(peak.lines())), peak.clone(), peak]
        }
        Marker::Excess(rate) => {
            let excess = bucket(meter.second_burst, rate);
            let either = committed.plus(&excess);
            [committed, excess, either]
        }
    }
}
