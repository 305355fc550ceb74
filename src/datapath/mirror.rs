//! Port mirroring for captures. The copies have a pool of their own, so a slow reader loses only
//! copies.

use laneway_qos::ring::Producer;
use laneway_qos::units::Nanos;

use crate::dpdk::{Mbuf, Pool};

/// The copies that can wait to be read.
pub const MIRROR_BUFFERS: usize = 4096;

/// A copy of a frame for a capture, with when and where it was seen.
pub struct MirroredFrame {
    pub mbuf: Mbuf,
    pub time: Nanos,
    /// Before the copy was cut short.
    pub length: u32,
    pub port: u16,
    pub outgoing: bool,
}

/// The lcore's end of a capture: it copies the frames that it receives and sends into a ring.
pub struct Mirror {
    pub pool: Pool,
    pub ring: Producer<MirroredFrame>,
    /// `None` for all.
    pub port: Option<usize>,
    pub snap_length: usize,
    /// Frames for which there was no room.
    pub missed: u64,
}

impl Mirror {
    #[cold]
    pub fn copy(&mut self, port: usize, outgoing: bool, time: Nanos, frames: &[Mbuf]) {
        if self.port.is_some_and(|wanted| wanted != port) {
            return;
        }
        for (done, frame) in frames.iter().map(Mbuf::frame).enumerate() {
            let copy = self.pool.copy_of(&frame[..frame.len().min(self.snap_length)]);
            let copy = copy.map(|mbuf| MirroredFrame {
                mbuf,
                time,
                length: frame.len() as u32,
                port: port as u16,
                outgoing,
            });
            if copy.is_none_or(|copy| self.ring.push(copy).is_err()) {
                self.missed += (frames.len() - done) as u64;
                return;
            }
        }
    }
}
