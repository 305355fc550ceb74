//! What the queues know of a packet.

use super::{ChosenClass, Dscp, Ecn, Metadata, TrafficClass};
use crate::units::Nanos;

/// A packet in the queues. `H` is its owner's handle: a DPDK buffer in the router.
///
/// Everything a scheduler needs stands beside the handle, so scheduling touches no frame.
#[derive(Debug)]
#[repr(C)]
pub struct Packet<H> {
    // The fields are for Laneway's own crates, and are no interface.
    #[doc(hidden)]
    pub handle: H,
    #[doc(hidden)]
    pub arrival: Nanos,
    #[doc(hidden)]
    pub meta: Metadata,
}

/// A routed packet on its way to a port's scheduler: its handle, lengths, DSCP and flow. The
/// arrival time is left out, since its whole burst shares that. Four fit a cache line.
#[derive(Debug)]
#[repr(C)]
pub struct Descriptor<H> {
    pub handle: H,
    /// From the lowest bit: the frame's length in 14 bits, the bytes that are not the IP packet's in
    /// 6, the [`TrafficClass`] in 8, the [`ChosenClass`] in 7, and then the flow.
    packed: u64,
}

impl Descriptor<()> {
    pub const NON_IP_SHIFT: i32 = 14;
    pub const TRAFFIC_CLASS_SHIFT: i32 = 20;
}

const CLASS_SHIFT: u32 = 28;
const FLOW_SHIFT: u32 = 35;

impl<H> Descriptor<H> {
    /// The flow is left at zero.
    #[inline(always)]
    pub fn new(
        handle: H,
        frame_bytes: u16,
        ip_bytes: u16,
        traffic_class: impl Into<TrafficClass>,
    ) -> Self {
        Self::packed(handle, Self::pack(frame_bytes, ip_bytes, traffic_class.into()))
    }

    #[inline(always)]
    pub fn pack(frame_bytes: u16, ip_bytes: u16, traffic_class: TrafficClass) -> u32 {
        let non_ip_bytes = u32::from(frame_bytes.wrapping_sub(ip_bytes) & 63);
        u32::from(frame_bytes & 0x3fff)
            | non_ip_bytes << Descriptor::NON_IP_SHIFT
            | u32::from(traffic_class.0) << Descriptor::TRAFFIC_CLASS_SHIFT
    }

    /// `packed` is as [`pack`](Self::pack) makes it.
    #[inline(always)]
    pub fn packed(handle: H, packed: u32) -> Self {
        Self { handle, packed: packed.into() }
    }

    /// The same descriptor with another handle.
    #[inline(always)]
    pub fn map<G>(self, change: impl FnOnce(H) -> G) -> Descriptor<G> {
        Descriptor { handle: change(self.handle), packed: self.packed }
    }

    /// See [`PacketInfo::flow`]. Its top three bits are lost.
    #[inline(always)]
    pub fn set_flow(&mut self, flow: u32) {
        self.packed = self.packed & ((1 << FLOW_SHIFT) - 1) | u64::from(flow) << FLOW_SHIFT;
    }

    /// None must have been chosen before.
    #[inline(always)]
    pub fn choose_class(&mut self, class: ChosenClass) {
        self.packed |= u64::from(class.0 & 127) << CLASS_SHIFT;
    }

    #[inline(always)]
    pub fn info(&self) -> PacketInfo {
        let (packed, flow) = (self.packed as u32, (self.packed >> FLOW_SHIFT) as u32);
        let (frame_bytes, traffic_class) =
            (packed & 0x3fff, TrafficClass((packed >> Descriptor::TRAFFIC_CLASS_SHIFT) as u8));
        PacketInfo {
            frame_bytes,
            ip_bytes: frame_bytes.wrapping_sub(packed >> Descriptor::NON_IP_SHIFT & 63),
            dscp: traffic_class.dscp(),
            ecn: traffic_class.ecn(),
            class: ChosenClass((self.packed >> CLASS_SHIFT) as u8 & 127),
            flow,
        }
    }
}

/// The facts about a packet by which it is classified and metered.
#[derive(Clone, Copy, Debug)]
pub struct PacketInfo {
    pub frame_bytes: u32,
    pub ip_bytes: u32,
    pub dscp: Dscp,
    pub ecn: Ecn,
    pub class: ChosenClass,
    /// Equal for the packets of one flow. FSB's first stage and FQ-CoDel read it. At a port that has
    /// subscribers, it also [names the packet's](super::tree::flow_of).
    pub flow: u32,
}

/// A packet that has been classified and metered, and is yet to be queued.
#[repr(C)]
pub struct Offer<H> {
    pub handle: H,
    pub meta: Metadata,
    /// See [`PacketInfo::flow`].
    pub flow: u32,
}

impl<H> Offer<H> {
    #[inline(always)]
    pub fn arriving_at(self, arrival: Nanos) -> Packet<H> {
        Packet { handle: self.handle, arrival, meta: self.meta }
    }
}

impl<H> Packet<H> {
    /// A packet that has yet to be classified.
    #[doc(hidden)]
    #[inline]
    pub fn new(handle: H, arrival: Nanos, bytes: u32, dscp: Dscp) -> Self {
        Self { handle, arrival, meta: Metadata::new(bytes, dscp) }
    }

    /// When it reached the router.
    #[inline]
    pub fn arrival(&self) -> Nanos {
        self.arrival
    }

    /// The frame's length, less its frame check sequence.
    #[inline]
    pub fn bytes(&self) -> u32 {
        self.meta.bytes()
    }

    /// The class to queue it in; 0 is the highest.
    #[inline]
    pub fn class(&self) -> usize {
        self.meta.class()
    }

    /// Whether it is excess traffic, rather than committed.
    #[inline]
    pub fn is_excess(&self) -> bool {
        self.meta.is_excess()
    }
}
