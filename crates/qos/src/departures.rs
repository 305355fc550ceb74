//! Packets that a scheduler has released.

use super::{Metadata, Packet};
use crate::ring::fill_pair;
use crate::units::Nanos;

/// The most packets that can be offered to a port, or released by it, at once.
pub const LONGEST_BURST: usize = 128;

/// The record of a packet that a scheduler has released, kept to count its delay once it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Departure {
    pub arrival: Nanos,
    pub meta: Metadata,
    /// When its first bit is due on the wire.
    pub start: Nanos,
}

/// A burst of released packets. The handles stand alone, as a driver wants them.
#[derive(Debug)]
pub struct Departures<H> {
    pub handles: Vec<H>,
    pub records: Vec<Departure>,
    limit: usize,
}

impl<H> Departures<H> {
    pub fn new(limit: usize) -> Self {
        Self { handles: Vec::with_capacity(limit), records: Vec::with_capacity(limit), limit }
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.limit - self.records.len()
    }

    /// Adds up to `most` packets, each with its start, for as long as `next` gives any.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        most: usize,
        mut next: impl FnMut() -> Option<(Packet<H>, Nanos)>,
    ) {
        fill_pair(
            &mut self.handles,
            &mut self.records,
            most,
            #[inline(always)]
            |mut out| {
                while out.has_room()
                    && let Some((Packet { handle, arrival, meta }, start)) = next()
                {
                    out.push(handle, Departure { arrival, meta, start });
                }
                (out, ())
            },
        );
    }

    /// Moves the first `count` packets of `other` here.
    #[inline(always)]
    pub(super) fn take_from(&mut self, other: &mut Self, count: usize) {
        if count == other.records.len() {
            self.handles.append(&mut other.handles);
            return self.records.append(&mut other.records);
        }
        self.handles.extend(other.handles.drain(..count));
        self.records.extend(other.records.drain(..count));
    }
}
