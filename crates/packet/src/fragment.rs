//! IPv4 fragmentation (RFC 791, section 3.2).

use super::ip::Packet;
use super::ipv4;

const MORE: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
const COPIED: u8 = 0x80;

/// `None` if `packet` may not be split, or its end would lie past 65,535 bytes.
pub fn split(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let packet = Packet::of(packet).filter(|packet| packet.may_fragment())?.bytes;
    let (first, mut rest) = packet.split_at(usize::from(packet[0] & 15) * 4);
    let flags = u16::from_be_bytes([first[6], first[7]]);
    let mut offset = usize::from(flags & OFFSET) * 8;
    u16::try_from(offset + packet.len()).ok()?;

    let later = later_header(first);
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let header = if pieces.is_empty() { first } else { &later };
        let room = mtu.checked_sub(header.len()).filter(|&room| room >= 8)?;
        let (data, after) = rest.split_at(if rest.len() <= room { rest.len() } else { room & !7 });
        let more = if after.is_empty() { 0 } else { MORE };
        let mut piece = [header, data].concat();
        piece[2..4].copy_from_slice(&((header.len() + data.len()) as u16).to_be_bytes());
        piece[6..8].copy_from_slice(&(flags & !OFFSET | more | (offset / 8) as u16).to_be_bytes());
        ipv4::set_checksum(&mut piece[..header.len()]);
        pieces.push(piece);
        (offset, rest) = (offset + data.len(), after);
    }
    Some(pieces)
}

/// The header with only the options that are marked to be copied.
fn later_header(first: &[u8]) -> Vec<u8> {
    let (fixed, mut options) = first.split_at(ipv4::HEADER);
    let mut header = fixed.to_vec();
    loop {
        let length = match *options {
            [1, ..] => 1,
            [2..=255, length @ 2..=255, ..] if usize::from(length) <= options.len() => {
                length.into()
            }
            _ => break,
        };
        let (option, rest) = options.split_at(length);
        header.extend(option.iter().filter(|_| option[0] & COPIED != 0));
        options = rest;
    }
    header.resize(header.len().next_multiple_of(4), 0);
    header[0] = 0x40 | (header.len() / 4) as u8;
    header
}

#[cfg(test)]
mod tests {
    use etherparse::Ipv4Header;

    use super::*;

    fn pieces(
        data: usize,
        options: &[u8],
        mtu: usize,
        change: impl Fn(&mut Ipv4Header),
    ) -> Vec<(u16, u16, bool, Vec<u8>)> {
        let mut header = Ipv4Header::new(0, 123, 6.into(), [1; 4], [2; 4]).unwrap();
        (header.dont_fragment, header.options) = (false, options.try_into().unwrap());
        header.set_payload_len(data).unwrap();
        change(&mut header);
        header.header_checksum = header.calc_header_checksum();
        let payload = Vec::from_iter((0..data).map(|n| n as u8));
        let (mut joined, mut found) = (Vec::<u8>::new(), Vec::new());
        for piece in split(&[&header.to_bytes()[..], &payload].concat(), mtu).unwrap_or_default() {
            let (header, data) = Ipv4Header::from_slice(&piece).unwrap();
            assert_eq!(header.header_checksum, header.calc_header_checksum());
            joined.extend(data);
            found.push((
                header.total_len,
                header.fragment_offset.value(),
                header.more_fragments,
                header.options.to_vec(),
            ));
        }
        assert!(found.is_empty() || joined == payload);
        found
    }

    /// RFC 791, appendix A, example 2.
    #[test]
    fn the_rfcs_example() {
        assert_eq!(
            pieces(452, &[], 280, |_| ()),
            [(276, 0, true, vec![]), (216, 32, false, vec![])]
        );
    }

    #[test]
    fn a_fragment_keeps_its_place_and_only_copied_options_go_on() {
        let (record_route, router_alert) = ([7, 3, 4, 1], [0x94, 4, 0, 0]);
        let options = [record_route, router_alert].concat();
        let middle = |header: &mut Ipv4Header| {
            (header.more_fragments, header.fragment_offset) = (true, 100.try_into().unwrap())
        };
        assert_eq!(
            pieces(80, &options, 68, middle),
            [(68, 100, true, options.clone()), (64, 105, true, router_alert.into())]
        );
    }

    #[test]
    fn what_may_not_be_split_is_not() {
        assert_eq!(pieces(452, &[], 280, |header| header.dont_fragment = true), []);
        assert_eq!(
            pieces(452, &[], 280, |header| header.fragment_offset = 8190.try_into().unwrap()),
            []
        );
    }
}
