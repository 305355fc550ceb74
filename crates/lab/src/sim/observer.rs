//! Watching a simulation packet by packet, and ending it early.

use laneway_qos::units::Nanos;
use laneway_qos::{ChosenClass, Ecn};

/// The record of one packet's way through the simulated network.
#[derive(Clone, Copy, Debug, Default)]
pub struct PacketTransit {
    pub(super) id: u64,
    /// When it reached its first port.
    pub(super) born: Nanos,
    pub(super) waited: Nanos,
    pub(super) route: u16,
    pub(super) hop: u8,
    /// Its ECN field, and whether a port here has marked it.
    pub(super) ecn: Ecn,
    pub(super) is_marked: bool,
    /// Its traffic entry; `None` if its flow names its subscriber already.
    pub(super) entry: Option<u32>,
    pub(super) chosen: ChosenClass,
    /// At its first port.
    pub(super) class: u8,
}

/// A listener that is told of each packet when it leaves or is dropped, warm-up included.
pub trait Observer {
    /// `start` is when it started on its last link, or `None` if it was dropped.
    fn settled(&mut self, transit: &PacketTransit, start: Option<Nanos>);

    /// Asked before each packet that is offered. `false` ends the traffic.
    #[inline(always)]
    fn wants_more(&mut self) -> bool {
        true
    }
}

impl Observer for () {
    #[inline]
    fn settled(&mut self, _: &PacketTransit, _: Option<Nanos>) {}
}

/// Lets the traffic go on for as long as its function returns `true`.
pub struct While<F>(pub F);

impl<F: FnMut() -> bool> Observer for While<F> {
    #[inline]
    fn settled(&mut self, _: &PacketTransit, _: Option<Nanos>) {}

    #[inline]
    fn wants_more(&mut self) -> bool {
        self.0()
    }
}
