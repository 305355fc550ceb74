//! Classifying, metering and re-marking: the work before a packet is queued.
//!
//! What can become of an arrival is worked out once, for each codepoint and colour. A packet then
//! only picks its outcome from a table, and is counted there.

use super::meter::{Action, Colour, Meter};
use super::packet::Label;
use super::{Class, ClassSet, ClassStats, Classes, Dscp, FlowClassifier, MAX_CLASSES};
use crate::units::Nanos;

/// What conditioning needs to know of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub frame_bytes: u32,
    pub ip_bytes: u32,
    pub dscp: Dscp,
    /// Equal for the packets of one flow. Only FSB's first stage reads it.
    pub flow: u32,
}

#[derive(Clone, Copy)]
struct Outcome {
    /// Without the packet's length and its sender.
    label: Label,
    /// The arrivals that are not yet in their class's counts.
    packets: u64,
}

/// For each codepoint, an outcome for each colour. The fourth is padding.
type Outcomes = [[Outcome; 4]; 64];

pub struct Conditioner {
    by_dscp: Outcomes,
    /// FSB's first stage, with the outcomes in each class that it can choose.
    by_flow: Option<(FlowClassifier, Box<[Outcomes]>)>,
    /// A class with no meter has one whose colours all mean the same, which saves a branch.
    meters: [Meter; MAX_CLASSES],
    metered: ClassSet,
}

impl Conditioner {
    pub fn new(classes: &Classes, flows: Option<FlowClassifier>) -> Self {
        let outcomes = |chosen: Option<usize>| -> Outcomes {
            let of_colour = |dscp, colour: usize| Outcome {
                label: label(classes, chosen, dscp, Colour::ALL[colour.min(2)]),
                packets: 0,
            };
            std::array::from_fn(|value| {
                std::array::from_fn(|colour| of_colour(Dscp::of_low_bits(value as u8), colour))
            })
        };
        let spec = |class| classes.get(class).and_then(|class: &Class| class.meter);
        Self {
            by_dscp: outcomes(None),
            by_flow: flows
                .map(|flows| (flows, (0..classes.len()).map(Some).map(outcomes).collect())),
            meters: std::array::from_fn(|class| spec(class).map_or(Meter::ABSENT, Meter::new)),
            metered: (0..classes.len()).filter(|&class| spec(class).is_some()).collect(),
        }
    }

    pub fn is_by_flow(&self) -> bool {
        self.by_flow.is_some()
    }

    /// Whether [`classify`](Self::classify) is all there is to do.
    #[inline(always)]
    pub fn is_by_dscp_alone(&self) -> bool {
        self.metered.is_empty() && self.by_flow.is_none()
    }

    /// Labels and counts a packet by its codepoint.
    #[inline(always)]
    pub fn classify(&mut self, facts: Facts) -> Label {
        self.by_dscp[usize::from(facts.dscp.value())][0].take(facts)
    }

    /// Brings the meters up to `now` in one go, ahead of a burst of `packets`.
    #[inline]
    pub fn begin_burst(&mut self, now: Nanos, packets: usize) {
        self.metered.take(packets).for_each(|class| self.meters[class].fill(now));
    }

    /// Labels and counts a packet by its flow or its codepoint, and by its colour.
    #[inline(always)]
    pub fn condition(&mut self, arrival: Nanos, facts: Facts) -> Label {
        let outcomes = match &mut self.by_flow {
            None => &mut self.by_dscp,
            Some((flows, outcomes)) => {
                &mut outcomes[flows.classify(facts.flow.into(), arrival, facts.frame_bytes)]
            }
        };
        let outcomes = &mut outcomes[usize::from(facts.dscp.value())];
        let meter = &mut self.meters[outcomes[0].label.origin()];
        outcomes[meter.colour(arrival, facts.ip_bytes, facts.dscp) as usize].take(facts)
    }

    /// Adds the arrivals since the last call to their classes' counts.
    pub fn count_into(&mut self, stats: &mut [ClassStats]) {
        let by_flow = self.by_flow.iter_mut().flat_map(|(_, outcomes)| outcomes.iter_mut());
        for outcomes in by_flow.chain([&mut self.by_dscp]).flatten() {
            for (colour, Outcome { label, packets }) in outcomes[..3].iter_mut().enumerate() {
                let (stats, packets) = (&mut stats[label.origin()], std::mem::take(packets));
                stats.offered += packets;
                stats.offered_excess += packets * u64::from(label.is_excess());
                stats.colours[colour] += packets * u64::from(self.metered.contains(label.origin()));
            }
        }
    }
}

impl Outcome {
    #[inline(always)]
    fn take(&mut self, facts: Facts) -> Label {
        self.packets += 1;
        self.label.with_bytes(facts.frame_bytes)
    }
}

/// `chosen` is the class that the packet's flow gave it, if flows decide.
fn label(classes: &Classes, chosen: Option<usize>, dscp: Dscp, colour: Colour) -> Label {
    let class_of = |dscp| chosen.unwrap_or(classes.classify(dscp));
    let class = class_of(dscp);
    let label = Label::new(0, dscp).classified(class, dscp.is_excess());
    let Some(meter) = classes[class].meter else { return label };
    let excess = |dscp: Dscp| dscp.is_excess() || colour != Colour::Green;
    match meter.actions[colour as usize] {
        Action::Remark(marked) if marked != dscp => {
            label.requeued(class_of(marked), excess(marked)).remarked(marked)
        }
        Action::Drop => label.requeued(class, excess(dscp)).policed(),
        _ => label.requeued(class, excess(dscp)),
    }
}
