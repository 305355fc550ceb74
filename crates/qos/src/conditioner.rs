//! Classifying, metering and re-marking: the work before a packet is queued.
//!
//! What can become of an arrival is worked out once, for each codepoint and colour. A packet then
//! only picks its treatment from a table, and is counted there.

use super::meter::{Action, Colour, Meter};
use super::{ChosenClass, Class, ClassSet, ClassStats, Classes, Dscp, FlowClassifier, MAX_CLASSES};
use super::{Descriptor, Metadata, Offer, PacketInfo, TxQueueId};
use crate::ring::convert_all;
use crate::units::Nanos;

#[derive(Clone, Copy)]
struct Treatment {
    /// Without the packet's length, its ECN field and its TX queue.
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

    /// Takes over the meters' levels and the flows' buckets of `old`. `kept` gives, for each of its
    /// classes, that of the same name here.
    pub fn carry_on(&mut self, old: &mut Self, kept: &[Option<usize>]) {
        for class in old.metered {
            if let Some(own) = kept[class].filter(|&own| self.metered.contains(own)) {
                self.meters[own].carry_on(&old.meters[class]);
            }
        }
        if let Some((own, old)) = self.flows.as_mut().zip(old.flows.as_mut()) {
            own.carry_on(old);
        }
    }

    #[inline(always)]
    fn keeps_no_state(&self) -> bool {
        self.metered.is_empty() && self.flows.is_none()
    }

    /// Classifies, meters and counts a packet.
    #[inline(always)]
    pub fn treat(&mut self, arrival: Nanos, info: PacketInfo) -> Metadata {
        if self.keeps_no_state() { self.classify(info) } else { self.condition(arrival, info) }
    }

    /// The same for a burst, which goes to `offers`. Returns whether a meter drops any of it.
    #[inline(never)]
    pub fn treat_all<H>(
        &mut self,
        arrivals: &mut Vec<Descriptor<H>>,
        (arrival, tx_queue_id): (Nanos, TxQueueId),
        offers: &mut Vec<Offer<H>>,
    ) -> bool {
        let offer = |descriptor: Descriptor<H>, meta: Metadata| Offer {
            flow: descriptor.info().flow,
            meta: meta.with_tx_queue(tx_queue_id),
            handle: descriptor.handle,
        };
        let mut any_policed = false;
        if self.keeps_no_state() {
            convert_all(
                arrivals,
                offers,
                #[inline(always)]
                |_, descriptor| {
                    let meta = self.classify(descriptor.info());
                    offer(descriptor, meta)
                },
            );
        } else {
            self.metered.take(arrivals.len()).for_each(|class| self.meters[class].fill(arrival));
            convert_all(
                arrivals,
                offers,
                #[inline(always)]
                |_, descriptor| {
                    let meta = self.condition(arrival, descriptor.info());
                    any_policed |= meta.is_policed();
                    offer(descriptor, meta)
                },
            );
        }
        any_policed
    }

    /// Classifies and counts a packet by its rule, or else by its codepoint.
    #[inline(always)]
    fn classify(&mut self, info: PacketInfo) -> Metadata {
        let treatments =
            self.by_class.get_mut(usize::from(info.class.0)).unwrap_or(&mut self.by_dscp);
        treatments[usize::from(info.dscp.value())][0].take(info)
    }

    /// Classifies and counts a packet by its rule, its flow or its codepoint, and by its colour.
    #[inline(always)]
    fn condition(&mut self, arrival: Nanos, info: PacketInfo) -> Metadata {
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
        self.meta.with_bytes(info.frame_bytes).with_ecn(info.ecn)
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
