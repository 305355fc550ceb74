//! Classifying, metering and re-marking: the work before a packet is queued.
//!
//! What can become of an arrival is worked out once, for each codepoint and colour. A packet then
//! only picks its treatment from a table, and is counted there.

use super::meter::{Action, Colour, Meter};
use super::{ChosenClass, Class, ClassSet, ClassStats, Classes, Dscp, FlowClassifier, MAX_CLASSES};
use super::{Metadata, PacketInfo};
use crate::units::Nanos;

#[derive(Clone, Copy)]
struct Treatment {
    /// Without the packet's length and its TX queue.
    meta: Metadata,
    /// The arrivals that are not yet in their class's counts.
    packets: u64,
}

/// For each codepoint, a treatment for each colour. The fourth is padding.
type Treatments = [[Treatment; 4]; 64];

/// A port's classifier and meters: DiffServ's traffic conditioner (RFC 2475).
pub struct Conditioner {
    by_dscp: Treatments,
    /// The treatments for each [`ChosenClass`]; empty if neither rules nor flows choose any.
    by_class: Box<[Treatments]>,
    /// FSB's first stage.
    flows: Option<FlowClassifier>,
    /// A class with no meter has one whose colours all mean the same, which saves a branch.
    meters: [Meter; MAX_CLASSES],
    metered: ClassSet,
}

impl Conditioner {
    pub fn new(classes: &Classes, flows: Option<FlowClassifier>, rules_choose: bool) -> Self {
        let treatments = |chosen: Option<usize>| -> Treatments {
            let of_colour = |dscp, colour: usize| Treatment {
                meta: metadata_for(classes, chosen, dscp, Colour::ALL[colour.min(2)]),
                packets: 0,
            };
            std::array::from_fn(|value| {
                std::array::from_fn(|colour| of_colour(Dscp::of_low_bits(value as u8), colour))
            })
        };
        let spec = |class| classes.get(class).and_then(|class: &Class| class.meter);
        Self {
            by_dscp: treatments(None),
            by_class: match rules_choose || flows.is_some() {
                true => (0..=classes.len() as u8)
                    .map(|own| treatments(ChosenClass(own).get()))
                    .collect(),
                false => Box::default(),
            },
            flows,
            meters: std::array::from_fn(|class| spec(class).map_or(Meter::ABSENT, Meter::new)),
            metered: (0..classes.len()).filter(|&class| spec(class).is_some()).collect(),
        }
    }

    /// Whether a packet may be in another class than its codepoint's.
    #[inline(always)]
    pub fn may_choose_class(&self) -> bool {
        !self.by_class.is_empty()
    }

    /// Whether [`classify`](Self::classify) is all there is to do.
    #[inline(always)]
    pub fn is_by_dscp_alone(&self) -> bool {
        self.metered.is_empty() && !self.may_choose_class()
    }

    /// [`condition`](Self::condition), by the quicker way if there is one.
    #[inline(always)]
    pub fn treat(&mut self, arrival: Nanos, info: PacketInfo) -> Metadata {
        if self.is_by_dscp_alone() {
            self.classify(info)
        } else if self.keeps_no_state() {
            self.classify_by_rule(info)
        } else {
            self.condition(arrival, info)
        }
    }

    /// Whether [`classify_by_rule`](Self::classify_by_rule) is all there is to do.
    #[inline(always)]
    pub fn keeps_no_state(&self) -> bool {
        self.metered.is_empty() && self.flows.is_none()
    }

    /// Classifies and counts a packet by its rule, or else by its codepoint.
    #[inline(always)]
    pub fn classify_by_rule(&mut self, info: PacketInfo) -> Metadata {
        let treatments =
            self.by_class.get_mut(usize::from(info.class.0)).unwrap_or(&mut self.by_dscp);
        treatments[usize::from(info.dscp.value())][0].take(info)
    }

    /// Classifies and counts a packet by its codepoint.
    #[inline(always)]
    pub fn classify(&mut self, info: PacketInfo) -> Metadata {
        self.by_dscp[usize::from(info.dscp.value())][0].take(info)
    }

    /// The class that a packet joins unless a meter or its flow says otherwise. Nothing is counted.
    #[inline(always)]
    pub fn usual_class(&self, dscp: Dscp) -> usize {
        self.by_dscp[usize::from(dscp.value())][0].meta.class()
    }

    /// Brings the meters up to `now` in one go, ahead of a burst of `packets`.
    #[inline]
    pub fn begin_burst(&mut self, now: Nanos, packets: usize) {
        self.metered.take(packets).for_each(|class| self.meters[class].fill(now));
    }

    /// Classifies and counts a packet by its rule, its flow or its codepoint, and by its colour.
    #[inline(always)]
    pub fn condition(&mut self, arrival: Nanos, info: PacketInfo) -> Metadata {
        let class = match &mut self.flows {
            Some(flows) if info.class == ChosenClass::NONE => {
                ChosenClass::new(flows.classify(info.flow.into(), arrival, info.frame_bytes))
            }
            _ => info.class,
        };
        let treatments = self.by_class.get_mut(usize::from(class.0)).unwrap_or(&mut self.by_dscp);
        let treatments = &mut treatments[usize::from(info.dscp.value())];
        let meter = &mut self.meters[treatments[0].meta.origin()];
        treatments[meter.colour(arrival, info.ip_bytes, info.dscp) as usize].take(info)
    }

    /// Adds the arrivals since the last call to their classes' counts.
    pub fn count_into(&mut self, stats: &mut [ClassStats]) {
        for treatments in self.by_class.iter_mut().chain([&mut self.by_dscp]).flatten() {
            for (colour, Treatment { meta, packets }) in treatments[..3].iter_mut().enumerate() {
                let (stats, packets) = (&mut stats[meta.origin()], std::mem::take(packets));
                stats.offered += packets;
                stats.offered_excess += packets * u64::from(meta.is_excess());
                stats.colours[colour] += packets * u64::from(self.metered.contains(meta.origin()));
            }
        }
    }
}

impl Treatment {
    #[inline(always)]
    fn take(&mut self, info: PacketInfo) -> Metadata {
        self.packets += 1;
        self.meta.with_bytes(info.frame_bytes)
    }
}

/// `chosen` is the class that a rule or the packet's flow gave it, if either did.
fn metadata_for(classes: &Classes, chosen: Option<usize>, dscp: Dscp, colour: Colour) -> Metadata {
    let class_of = |dscp| chosen.unwrap_or(classes.classify(dscp));
    let class = class_of(dscp);
    let meta = Metadata::new(0, dscp).classified(class, false);
    let queued = |dscp: Dscp, colour| {
        meta.requeued(class_of(dscp), dscp.is_excess() || colour != Colour::Green)
            .with_high_precedence(dscp.has_high_precedence() || colour == Colour::Red)
    };
    let Some(meter) = classes[class].meter else { return queued(dscp, Colour::Green) };
    match meter.actions[colour as usize] {
        Action::Remark(marked) if marked != dscp => queued(marked, colour).remarked(marked),
        Action::Drop => queued(dscp, colour).policed(),
        _ => queued(dscp, colour),
    }
}
