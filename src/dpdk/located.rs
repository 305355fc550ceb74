//! Where each frame of a burst lies, noted once so that later steps need not read its mbuf again.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::{BURST, Mbuf};

/// The start of a frame: two tags, an IPv4 header and the ports behind it.
pub type FrameHead = [u8; 48];

/// The address and length of each frame of a burst: the storage behind a [`LocatedBurst`].
#[repr(C, align(32))]
pub struct Locations {
    lengths: [u32; BURST],
    starts: [NonNull<u8>; BURST],
}

// SAFETY: the pointers are used only through a `LocatedBurst`, which borrows their buffers.
unsafe impl Send for Locations {}

/// A burst whose frames can be reached without reading their mbufs. Every place up to [`BURST`] has
/// a frame: those past the end repeat the first.
pub struct LocatedBurst<'a> {
    places: &'a Locations,
    frames: PhantomData<&'a mut [Mbuf]>,
}

impl Locations {
    pub fn new() -> Self {
        Self { lengths: [0; _], starts: [NonNull::dangling(); _] }
    }

    /// Also starts fetching each frame's headers, which a NIC has left outside this core's cache.
    /// `None` if the burst is empty or too long, or if any frame is chained or shorter than a [`FrameHead`].
    #[inline(always)]
    pub fn locate<'a>(&'a mut self, burst: &'a mut [Mbuf]) -> Option<LocatedBurst<'a>> {
        let (count, mut pieces) = (burst.len(), 0);
        if !(1..=BURST).contains(&count) {
            return None;
        }
        for (place, mbuf) in burst.iter_mut().enumerate() {
            pieces |= mbuf.pieces();
            let frame = mbuf.frame_mut();
            self.lengths[place] = frame.len() as u32;
            self.starts[place] = NonNull::from(frame).cast();
            laneway_qos::ring::prefetch(self.starts[place].as_ptr());
        }
        let (length, start) = (self.lengths[0], self.starts[0]);
        self.lengths[count..].fill(length);
        self.starts[count..].fill(start);
        let shortest = self.lengths.iter().fold(u32::MAX, |shortest, &length| shortest.min(length));
        (pieces == 1 && shortest as usize >= size_of::<FrameHead>())
            .then_some(LocatedBurst { places: self, frames: PhantomData })
    }
}

impl LocatedBurst<'_> {
    #[inline(always)]
    pub fn lengths(&self) -> &[u32; BURST] {
        &self.places.lengths
    }

    #[inline(always)]
    pub fn frame(&self, place: usize) -> &[u8] {
        let (start, length) =
            (self.places.starts[place % BURST], self.places.lengths[place % BURST]);
        // SAFETY: this is a frame of the borrowed burst.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), length as usize) }
    }

    #[inline(always)]
    pub fn head(&self, place: usize) -> &FrameHead {
        // SAFETY: as in `frame`, and every frame is long enough.
        unsafe { self.places.starts[place % BURST].cast().as_ref() }
    }

    #[inline(always)]
    pub fn head_mut(&mut self, place: usize) -> &mut FrameHead {
        // SAFETY: as in `head`, and both the burst and `self` are borrowed uniquely.
        unsafe { self.places.starts[place % BURST].cast().as_mut() }
    }
}
