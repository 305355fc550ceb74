//! Finding the IP packet in a captured frame, behind its link's header and any tags or labels.

use super::super::Direction;

/// LINKTYPE_ETHERNET.
pub const ETHERNET: u16 = 1;
/// More tags and labels than this are taken for damage.
const MOST_LAYERS: usize = 32;

/// What a captured frame holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents<'a> {
    /// From the IP header to the end of what was captured.
    pub ip: Option<&'a [u8]>,
    /// Where the Ethernet frame begins, if the record is one.
    pub ethernet: Option<usize>,
    /// Whether the record may go on past the packet, so that only IP knows its length.
    pub has_trailer: bool,
    /// The length of the link's own header.
    pub header: usize,
    pub direction: Option<Direction>,
    /// Linux's number for the interface.
    pub interface: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layer {
    Ip,
    Ethernet,
    /// An EtherType, and what it announces.
    EtherType,
    /// IEEE 802.2.
    Llc,
    Mpls,
    Pppoe,
    /// From the address field, or the protocol field if that is left out.
    Ppp,
    Wifi,
}

fn short(bytes: &[u8], at: usize) -> Option<usize> {
    bytes.get(at..)?.first_chunk().map(|&field| u16::from_be_bytes(field).into())
}

fn little_word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_le_bytes)
}

/// A word of a header in the capturing host's byte order, which is told by the value's being small.
fn small_word(bytes: &[u8], at: usize) -> Option<usize> {
    little_word(bytes, at).map(|word| word.min(word.swap_bytes()) as usize)
}

/// Linux's kind of packet: 4 is outgoing.
fn cooked_direction(kind: Option<usize>) -> Option<Direction> {
    kind.map(|kind| if kind == 4 { Direction::Out } else { Direction::In })
}

/// `None` if the link type, a LINKTYPE_ value, is not known to carry IP.
pub fn read(link_type: u16, data: &[u8]) -> Option<Contents<'_>> {
    let mut contents = Contents::default();
    let at = |offset: usize, layer: Layer| Some((offset, layer));
    let radio = |length: Option<usize>| length.map(|length| (length, Layer::Wifi));
    let first = match link_type {
        ETHERNET => at(0, Layer::Ethernet),
        // Raw IP has had several numbers.
        12 | 14 | 101 | 228 | 229 => at(0, Layer::Ip),
        // Loopback, whose address families are those of IPv4 and of the BSDs' IPv6.
        0 | 108 => at(4, Layer::Ip)
            .filter(|_| matches!(small_word(data, 0), Some(2 | 10 | 23 | 24 | 28 | 30))),
        113 => {
            contents.direction = cooked_direction(short(data, 0));
            cooked(short(data, 14), 16)
        }
        276 => {
            contents.direction = cooked_direction(data.get(10).map(|&kind| kind.into()));
            contents.interface = little_word(data, 4).map(u32::swap_bytes);
            cooked(short(data, 0), 20)
        }
        // PPP, or Cisco's HDLC, which has an EtherType behind its address.
        9 | 50 | 104 | 112 if matches!(data.first(), Some(0x0f | 0x8f)) => at(2, Layer::EtherType),
        9 | 50 => at(0, Layer::Ppp),
        104 | 112 => at(2, Layer::EtherType),
        51 => at(0, Layer::Pppoe),
        // PPP with a direction, before its address or in place of it.
        166 | 204 => {
            contents.direction =
                data.first().map(|&sent| if sent == 0 { Direction::In } else { Direction::Out });
            at(if link_type == 166 { 2 } else { 1 }, Layer::Ppp)
        }
        // SLIP.
        8 => at(16, Layer::Ip),
        // ATM, FDDI and Token Ring, the last with any source route.
        11 | 19 | 100 | 106 => at(0, Layer::Llc),
        123 => at(4, Layer::Llc),
        10 => at(13, Layer::Llc),
        6 => {
            let routed = data.get(8).is_some_and(|source| source >> 7 == 1);
            at(
                14 + data.get(14).filter(|_| routed).map_or(0, |route| usize::from(route & 31)),
                Layer::Llc,
            )
        }
        // Frame Relay, by RFC 2427 or in Cisco's way.
        107 => match data.get(2..4) {
            Some([3, 0xcc | 0x8e]) => at(4, Layer::Ip),
            Some([3, 0]) => at(8, Layer::EtherType),
            _ => at(2, Layer::EtherType),
        },
        // ARCNET, by RFC 1201 and RFC 1051.
        129 => match data.get(4) {
            Some(0xd4 | 0xc4) => at(8, Layer::Ip),
            Some(0xf0) => at(5, Layer::Ip),
            _ => None,
        },
        219 => at(0, Layer::Mpls),
        // IP over InfiniBand, OpenBSD's enc and pflog, and Solaris's ipnet.
        242 => cooked(short(data, 40), 44),
        109 => at(12, Layer::Ip),
        117 => {
            data.first().and_then(|&length| at(usize::from(length).next_multiple_of(4), Layer::Ip))
        }
        226 => at(24, Layer::Ip),
        239 => nflog_payload(data).and_then(|offset| at(offset, Layer::Ip)),
        // Wi-Fi: bare, and behind radiotap's, Prism's and AVS's headers.
        105 => radio(Some(0)),
        127 => radio(short(data, 2).map(|length| (length as u16).swap_bytes().into())),
        119 | 163 => radio(small_word(data, 4)),
        // PPI and Apple's PKTAP, which say what they wrap.
        192 => {
            return wrapped(
                data,
                short(data, 2).map(|length| (length as u16).swap_bytes().into()),
                4,
            );
        }
        149 | 258 => return wrapped(data, small_word(data, 0), 8),
        // Ethernet behind netANALYZER's and Juniper's headers, and with a switch's tag.
        240 => at(4, Layer::Ethernet),
        241 => at(12, Layer::Ethernet),
        178 => juniper(data),
        281 | 284 => at(16, Layer::EtherType),
        282 => at(4, Layer::Ethernet),
        285 => at(20, Layer::EtherType),
        _ => return None,
    };
    if let Some((offset, layer)) = first {
        contents.ip = data.get(offset..).and_then(|rest| find_ip(layer, rest));
        contents.ethernet = Some(offset).filter(|_| layer == Layer::Ethernet);
        contents.header = offset;
    }
    contents.has_trailer = matches!(first, Some((_, Layer::Wifi))) || link_type == 239;
    Some(contents)
}

/// Linux's cooked headers give an EtherType, or small numbers of their own.
fn cooked(protocol: Option<usize>, length: usize) -> Option<(usize, Layer)> {
    match protocol? {
        3 => Some((length, Layer::Ethernet)),
        4 => Some((length, Layer::Llc)),
        other => behind(other).map(|(skipped, layer)| (length + skipped, layer)),
    }
}

fn wrapped(data: &[u8], header: Option<usize>, link_type_at: usize) -> Option<Contents<'_>> {
    let inner =
        small_word(data, link_type_at).filter(|link_type| ![149, 192, 258].contains(link_type));
    let Some((header, link_type)) = header.zip(inner) else { return Some(Contents::default()) };
    let contents = read(link_type as u16, data.get(header..).unwrap_or_default())?;
    let ethernet = contents.ethernet.map(|start| header + start);
    Some(Contents { ethernet, header: header + contents.header, ..contents })
}

fn juniper(data: &[u8]) -> Option<(usize, Layer)> {
    let flags = data.strip_prefix(b"MGC")?.first()?;
    let length = if flags >> 7 == 1 { 6 + short(data, 4)? } else { 4 };
    // Without its link header, a packet has a word that names its protocol.
    Some(if flags & 2 == 0 { (length, Layer::Ethernet) } else { (length + 4, Layer::Ip) })
}

/// Where the attribute NFULA_PAYLOAD's value begins.
fn nflog_payload(data: &[u8]) -> Option<usize> {
    let mut at = 4;
    loop {
        let (length, kind) = (short(data, at)? as u16, short(data, at + 2)? as u16);
        // In the host's byte order, which the type tells by being small.
        let order = |field: u16| if kind & 0x3f00 == 0 { field } else { field.swap_bytes() };
        if order(kind) == 9 {
            return Some(at + 4);
        }
        at += usize::from(order(length)).next_multiple_of(4).max(4);
    }
}

/// The layer that an EtherType announces, and how far past it that begins.
fn behind(ether_type: usize) -> Option<(usize, Layer)> {
    Some(match ether_type {
        0x0800 | 0x86dd => (0, Layer::Ip),
        // A length, or the EtherType of jumbo LLC frames.
        ..=1500 | 0x8870 => (0, Layer::Llc),
        0x8100 | 0x88a8 | 0x9100 | 0x9200 | 0x9300 => (2, Layer::EtherType),
        0x8847 | 0x8848 => (0, Layer::Mpls),
        0x8864 => (0, Layer::Pppoe),
        // Bridged Ethernet, and provider backbone bridging.
        0x6558 => (0, Layer::Ethernet),
        0x88e7 => (4, Layer::Ethernet),
        // VN-Tag, HSR and 802.1CB; 802.1BR, Cisco's metadata and Marvell's tag.
        0x8926 | 0x892f | 0xf1c1 => (4, Layer::EtherType),
        0x893f | 0x8909 | 0xdada => (6, Layer::EtherType),
        _ => return None,
    })
}

fn find_ip(mut layer: Layer, mut bytes: &[u8]) -> Option<&[u8]> {
    for _ in 0..MOST_LAYERS {
        let first = *bytes.first()?;
        let (length, next) = match layer {
            Layer::Ip => {
                return Some(bytes).filter(|ip| ip.len() >= 2 && matches!(first >> 4, 4 | 6));
            }
            Layer::Ethernet => (12, Layer::EtherType),
            Layer::EtherType => match (short(bytes, 0)?, bytes.get(2)) {
                // MACsec that only signs, with or without its channel's identifier.
                (0x88e5, Some(tci)) if tci & 0x0c == 0 => {
                    (if tci & 0x20 == 0 { 8 } else { 16 }, Layer::EtherType)
                }
                // Arista's time stamp, of 48 bits or of 64.
                (0xd28b, _) => {
                    (if short(bytes, 4)? & 0xf0 == 0x20 { 12 } else { 14 }, Layer::EtherType)
                }
                // TRILL, with its options.
                (0x22f3, _) => (8 + 4 * (short(bytes, 2)? >> 6 & 31), Layer::Ethernet),
                // The network service header, with IP or Ethernet next.
                (0x894f, _) => {
                    let next = if *bytes.get(5)? == 3 { Layer::Ethernet } else { Layer::Ip };
                    (2 + 4 * (short(bytes, 2)? & 63), next)
                }
                (other, _) => behind(other).map(|(skipped, layer)| (2 + skipped, layer))?,
            },
            Layer::Llc => match bytes {
                [0xaa, 0xaa, 3, 0, 0, 0 | 0xf8, ..] => (6, Layer::EtherType),
                // RFC 2684's bridged Ethernet.
                [0xaa, 0xaa, 3, 0, 0x80, 0xc2, 0, 1 | 7, ..] => (10, Layer::Ethernet),
                [6, 6, 3, ..] => (3, Layer::Ip),
                _ => return None,
            },
            // Labels do not say what they carry. A pseudowire's control word begins with 0 (RFC 4385).
            Layer::Mpls => match (bytes.get(2)? & 1, bytes.get(4)? >> 4) {
                (0, _) => (4, Layer::Mpls),
                (_, 4 | 6) => (4, Layer::Ip),
                (_, 0)
                    if short(bytes, 20).is_some_and(|own| own > 1500 && behind(own).is_some()) =>
                {
                    (8, Layer::Ethernet)
                }
                _ => (4, Layer::Ethernet),
            },
            Layer::Pppoe => (6, Layer::Ppp),
            Layer::Ppp => match bytes {
                [0xff, 3, ..] => (2, Layer::Ppp),
                [0, 0x21 | 0x57, ..] => (2, Layer::Ip),
                [0x21 | 0x57, ..] => (1, Layer::Ip),
                [2, 0x81 | 0x83, ..] => (2, Layer::Mpls),
                _ => return None,
            },
            Layer::Wifi => (wifi_header(bytes)?, Layer::Llc),
        };
        (layer, bytes) = (next, bytes.get(length..)?);
    }
    None
}

/// The length of the header of a data frame that is not encrypted.
fn wifi_header(frame: &[u8]) -> Option<usize> {
    let &[kind, flags] = frame.first_chunk()?;
    let (has_qos, has_fourth_address) = (kind >> 7 == 1, flags & 3 == 3);
    let control = if has_qos { 2 + 4 * usize::from(flags >> 7) } else { 0 };
    let length = 24 + 6 * usize::from(has_fourth_address) + control;
    // Some drivers pad the header to a word. An aggregate's first packet, or a mesh's, has more before it.
    let mut places = [0, 2, 6, 14].into_iter().map(|more| length + more);
    let is_snap = |&at: &usize| frame.get(at..at + 3) == Some(&[0xaa, 0xaa, 3]);
    places.find(is_snap).filter(|_| kind & 0x0f == 8 && flags & 0x40 == 0)
}
