//! What a measuring generator writes into each packet, to know it again at the far end.

use laneway_packet::flow::Ip;
use laneway_packet::udp;
use laneway_qos::Dscp;
use laneway_qos::units::Nanos;

const MAGIC: [u8; 2] = *b"Lw";

/// The stamp in a test packet's payload, from which its delay, loss and reordering are measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// So that stragglers from one trial are not counted in the next.
    pub trial: u8,
    /// As sent, since the device under test may re-mark it.
    pub dscp: Dscp,
    /// Its low 48 bits are kept.
    pub number: u64,
    pub sent: Nanos,
}

impl Stamp {
    /// It just fits the smallest IPv4 frame.
    pub const LENGTH: usize = 18;

    #[inline]
    pub fn bytes(&self) -> [u8; Self::LENGTH] {
        let mut bytes = [0; _];
        bytes[2..10].copy_from_slice(&self.number.to_be_bytes());
        bytes[..4].copy_from_slice(&[MAGIC[0], MAGIC[1], self.trial, self.dscp.value()]);
        bytes[10..].copy_from_slice(&self.sent.0.to_be_bytes());
        bytes
    }

    #[inline]
    pub fn in_frame(frame: &[u8]) -> Option<Self> {
        let segment = match Ip::in_frame(frame)? {
            Ip::V4(header @ [0x45, ..], rest) if header[9] == udp::PROTOCOL => rest,
            Ip::V6(header, rest) if header[6] == udp::PROTOCOL => rest,
            _ => return None,
        };
        let (head, sent) =
            segment.get(udp::HEADER..)?.strip_prefix(&MAGIC)?.split_first_chunk::<8>()?;
        let number = u64::from_be_bytes(*head) << 16 >> 16;
        Some(Self {
            trial: head[0],
            dscp: Dscp::new(head[1])?,
            number,
            sent: Nanos(u64::from_be_bytes(*sent.first_chunk()?)),
        })
    }
}
