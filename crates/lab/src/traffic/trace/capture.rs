//! Traces in pcap and pcapng: each packet once, in order of time, as the frames that a wire would carry.

mod copies;
mod layers;
mod links;
mod order;
mod packet;
mod records;

use copies::{Copies, Sighting};
use links::Links;
use order::Sorter;
use packet::Packet;
use records::Records;
pub use records::is_capture;

use super::{Format, Input, Notice, Origin, Selection};
use crate::traffic::{Arrival, Size};
use laneway_packet::key::PacketKey;
use laneway_qos::random::mix;
use laneway_qos::units::Nanos;

const HOW_TO_SORT: &str = "sort the capture with `reordercap`";

struct Capture {
    records: Records,
    links: Links,
    sorter: Sorter<(Packet, Sighting)>,
    copies: Copies,
    mtu: u32,
    /// Of the last record read.
    number: u64,
    /// How the file ended, once it has. A fault waits until the packets before it are out.
    end: Option<Result<(), String>>,
    /// The time of the first packet.
    origin: Option<i128>,
    /// The full frames that are left of a packet that is being cut up, their size, and its last frame.
    pieces: Option<(u32, u32, Arrival)>,
    /// Of the packet that the last frame came from.
    key: Option<PacketKey>,
    counts: Counts,
}

/// What became of a capture's selected records: how many were not IP, duplicates or oversize.
#[derive(Default)]
struct Counts {
    all: u64,
    not_ip: u64,
    copies: u64,
    oversize: u64,
    /// The frames that the oversize ones became.
    pieces: u64,
}

pub(super) fn open(
    input: Input,
    selection: &Selection,
    mtu: u32,
) -> Result<Box<dyn Format>, String> {
    Ok(Box::new(Capture {
        records: Records::open(input)?,
        links: Links::new(selection.clone()),
        sorter: Sorter::new(),
        copies: Copies::default(),
        mtu,
        number: 0,
        end: None,
        origin: None,
        pieces: None,
        key: None,
        counts: Counts::default(),
    }))
}

/// The link type of a capture's first packet, by name, unless it is Ethernet.
pub(super) fn foreign_link_type(input: Input) -> Option<String> {
    let mut records = Records::open(input).ok()?;
    let link_type = records.read().ok()??.link_type;
    (link_type != layers::ETHERNET).then(|| link_type_name(link_type))
}

fn link_type_name(link_type: u16) -> String {
    match pcap_file::DataLink::from(u32::from(link_type)) {
        pcap_file::DataLink::Unknown(_) => link_type.to_string(),
        known => format!("{known:?}"),
    }
}

impl Capture {
    /// Gives the sorter the next record, if it is asked for. Returns false at the end of the file.
    fn take_in(&mut self) -> Result<bool, String> {
        self.number += 1;
        let Some(record) = self.records.read()? else { return Ok(false) };
        let (time, link_type) = (record.time, record.link_type);
        let contents = layers::read(link_type, record.data);
        let packet = contents.map(|contents| Packet::new(&record, &contents));
        let contents = contents.unwrap_or_default();
        let mac = contents.ethernet.and_then(|start| record.data.get(start + 6..start + 12));
        let sender =
            mac.unwrap_or_default().iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let (key, direction) =
            ((record.interface, contents.interface), contents.direction.or(record.direction));

        let Some(link) = self.links.admit(&self.records.interfaces, key, direction) else {
            return Ok(true);
        };
        let packet = packet.ok_or_else(|| {
            let cure = match self.records.interfaces.len() {
                1 => "capture Ethernet, raw IP or Linux's `any`",
                _ => "choose another of the capture's links with --interface",
            };
            format!(
                "its link type is {}, in which IP cannot be found; {cure}",
                link_type_name(link_type)
            )
        })?;
        Size::check(packet.bytes)?;
        let hop_limit = packet.ip.map_or(0, |ip| ip.hop_limit);
        let sighting = Sighting { link, direction, hop_limit, sender: mix(sender) as u16 };
        self.sorter.push(time, self.number, (packet, sighting)).map(|()| true).map_err(|early| {
            format!(
                "it is {} earlier than one before it; {HOW_TO_SORT}",
                Nanos(early.try_into().unwrap_or(u64::MAX))
            )
        })
    }

    /// The next packet in order of time.
    fn next_packet(&mut self) -> Result<Option<(i128, Packet, Sighting)>, String> {
        loop {
            if let Some((time, (packet, sighting))) = self.sorter.pop(self.end.is_some()) {
                return Ok(Some((time, packet, sighting)));
            } else if let Some(end) = &self.end {
                return end.clone().map(|()| None);
            }
            self.end = match self.take_in() {
                Ok(true) => None,
                Ok(false) => Some(self.links.check_selection().inspect_err(|_| self.number = 0)),
                Err(problem) => Some(Err(problem)),
            };
        }
    }
}

impl Format for Capture {
    fn read(&mut self) -> Result<Option<Arrival>, String> {
        while self.pieces.is_none() {
            let Some((time, packet, sighting)) = self.next_packet()? else { return Ok(None) };
            self.counts.all += 1;
            self.counts.not_ip += u64::from(packet.ip.is_none());
            // Between its coming and its going, a meter may have given a packet another codepoint.
            let dscp = if sighting.direction.is_some() { 0 } else { packet.dscp.value().into() };
            if packet.ip.is_some_and(|ip| self.copies.is_copy(ip.identity ^ dscp, time, sighting)) {
                self.counts.copies += 1;
                continue;
            }
            let (full, size, bytes) = packet.frames(self.mtu);
            if full > 0 {
                self.counts.oversize += 1;
                self.counts.pieces += u64::from(full) + 1;
            }
            let time =
                Nanos((time - *self.origin.get_or_insert(time)).try_into().unwrap_or(u64::MAX));
            let last = Arrival {
                time,
                bytes,
                dscp: packet.dscp,
                ecn: packet.ecn,
                entry: 0,
                flow: packet.flow,
                matched: Arrival::UNMATCHED,
            };
            (self.pieces, self.key) = (Some((full, size, last)), packet.key);
        }
        Ok(self.pieces.take().map(|(full, bytes, last)| {
            self.pieces = full.checked_sub(1).map(|left| (left, bytes, last));
            if full > 0 { Arrival { bytes, ..last } } else { last }
        }))
    }

    fn origin(&self) -> Origin {
        Origin::Captured(self.key)
    }

    fn place(&self) -> Option<String> {
        (self.number > 0).then(|| format!("packet {}", self.number))
    }

    fn how_to_sort(&self) -> &'static str {
        HOW_TO_SORT
    }

    fn notices(&self) -> Vec<Notice> {
        let Counts { all, not_ip, copies, oversize, pieces } = self.counts;
        let mut notices = Vec::new();
        if not_ip > 0 {
            let text = format!("{not_ip} of {all} packets were not read as IP, and have DSCP 0");
            // Any link has a little ARP and the like.
            notices.push(if not_ip > all / 20 {
                Notice::warning(text)
            } else {
                Notice::remark(text)
            });
        }
        if copies > 0 {
            let text = format!(
                "{copies} packets were captured twice, and are offered only where they were first seen"
            );
            notices.push(Notice::warning(text));
        }
        notices.extend(self.links.ambiguity().map(|choices| {
            Notice::warning(format!("it holds more than one link or direction, and all go into one queue; choose among {choices}"))
        }));
        if oversize > 0 {
            notices.push(Notice::warning(format!(
                "{oversize} packets are longer than the MTU of {}, as segmentation offload leaves them, and became {pieces} frames",
                self.mtu
            )));
        }
        notices
    }
}
