//! Finding the first rule that a packet matches, by the bit vectors of Lakshman and Stiliadis's
//! "High-Speed Policy-Based Packet Forwarding Using Efficient Multi-Dimensional Range Matching".
//!
//! Each field's value leads to a *row*, with a bit for each rule that it satisfies. The lowest bit
//! that all of a packet's rows have is its rule. No step branches on the packet, so traffic that
//! matches many different rules costs no mispredictions.

use std::hash::BuildHasher;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;
use laneway_qos::{ChosenClass, Dscp};

use super::address_map::{AddressMap, Steps, value_at};
use super::rule::{Action, NO_PORT, Ranges, Rule, Space, input_number};
use crate::LinkId;
use crate::key::{Addresses, PacketKey, Ports};

pub const MAX_RULES: usize = 16_384;
/// The most words of a row that are compared at once. Longer rows are compared a block at a time.
const WIDEST_BLOCK: usize = 16;
/// 512 MiB, for all rows together.
const MOST_WORDS: usize = 1 << 26;

/// The rules would take too much memory.
#[derive(Debug, thiserror::Error)]
#[error(
    "the rules tell too many addresses and ports apart to fit in 512 MiB; merge or remove some"
)]
pub struct TooComplex;

/// For one input interface: where the row of each DSCP begins.
type InputRows = [u32; 64];

/// The most packets in a [`KeyBurst`].
pub const BURST: usize = 64;

/// Whole IPv4 packets from one interface, a field at a time. The ports of a protocol that has none
/// may be anything, since no rule reads them.
pub struct KeyBurst {
    /// The source's and the destination's, as are `ports`.
    pub addresses: [[u32; BURST]; 2],
    pub ports: [[u16; BURST]; 2],
    pub protocols: [u8; BURST],
    pub dscps: [u8; BURST],
}

impl KeyBurst {
    pub const BLANK: Self =
        Self { addresses: [[0; _]; 2], ports: [[0; _]; 2], protocols: [0; _], dscps: [0; _] };
}

/// A cache line. No row lies across more of them than it must.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u64; 8]);

/// A list of rules, made ready to match packets.
///
/// A match is an index: that of a rule, or past those [`no_match`](Self::no_match), or
/// [`evasive`](Self::evasive).
#[derive(Debug)]
pub struct Classifier {
    pub rules: Vec<Rule>,
    /// For each match.
    pub actions: Vec<Action>,
    lines: Box<[Line]>,
    /// The words in one row.
    length: usize,
    #[cfg(target_arch = "x86_64")]
    avx2: Option<super::vector::Avx2>,
    /// Each value is an index into `by_input`.
    inputs: Steps,
    by_input: Vec<InputRows>,
    by_protocol: [u32; 256],
    by_port: [Box<[u32; NO_PORT as usize + 1]>; 2],
    by_address: [AddressMap; 2],
    names_ports: bool,
    names_protocols: bool,
}

/// Every distinct row, one after another.
#[derive(Debug)]
struct Rows {
    words: Vec<u64>,
    /// The words in one row.
    length: usize,
    by_hash: HashMap<u64, u32>,
}

impl Rows {
    /// Where `row` begins.
    fn intern(&mut self, row: &[u64]) -> Result<u32, TooComplex> {
        let hash = self.by_hash.hasher().hash_one(row);
        if let Some(&begin) = self.by_hash.get(&hash).filter(|&&begin| self.get(begin) == row) {
            return Ok(begin);
        } else if self.words.len() >= MOST_WORDS {
            return Err(TooComplex);
        }
        let begin = self.words.len() as u32;
        self.words.extend(row);
        self.by_hash.insert(hash, begin);
        Ok(begin)
    }

    fn get(&self, begin: u32) -> &[u64] {
        &self.words[begin as usize..][..self.length]
    }

    /// The row for each value of a field, of which each rule has the given ranges.
    fn sweep<'a>(&mut self, ranges: impl Iterator<Item = &'a Ranges>) -> Result<Steps, TooComplex> {
        let mut edges = Vec::new();
        for (rule, ranges) in ranges.enumerate() {
            let ends = ranges.iter().flat_map(|&(first, last)| [Some(first), last.checked_add(1)]);
            edges.extend(ends.flatten().map(|at| (at, rule)));
        }
        edges.sort_unstable();
        let mut row = vec![0; self.length];
        let mut steps = vec![(0, self.intern(&row)?)];
        for together in edges.chunk_by(|a, b| a.0 == b.0) {
            together.iter().for_each(|(_, rule)| row[rule / 64] ^= 1 << (rule % 64));
            steps.pop_if(|step| step.0 == together[0].0);
            steps.push((together[0].0, self.intern(&row)?));
        }
        Ok(steps)
    }
}

impl Classifier {
    /// There may be [`MAX_RULES`].
    pub fn new(rules: Vec<Rule>) -> Result<Self, TooComplex> {
        let length = match rules.len().div_ceil(64) {
            words @ ..=WIDEST_BLOCK => words.next_power_of_two().max(4),
            words => words.next_multiple_of(WIDEST_BLOCK),
        };
        let mut rows = Rows { words: Vec::new(), length, by_hash: HashMap::default() };
        let [v4, v6] =
            [false, true].map(|v6| Vec::from_iter(rules.iter().map(|rule| rule.space(v6))));
        let mut sweep =
            |spaces: &[Space], field: usize| rows.sweep(spaces.iter().map(|space| &space[field]));
        let (mut inputs, dscps, protocols) = (sweep(&v4, 0)?, sweep(&v4, 1)?, sweep(&v4, 2)?);
        let by_port = [sweep(&v4, 3)?, sweep(&v4, 4)?].map(|steps| {
            let table = Vec::from_iter((0..=NO_PORT).map(|port| value_at(&steps, port)));
            table.try_into().expect("it has a cell for each port")
        });
        let by_address = [
            AddressMap::new(&sweep(&v4, 5)?, sweep(&v6, 5)?),
            AddressMap::new(&sweep(&v4, 6)?, sweep(&v6, 6)?),
        ];
        // A burst has one input as a rule, so its row and the DSCP's are joined beforehand.
        let mut by_input = Vec::new();
        for (_, input) in &mut inputs {
            let mut joined = [0; 64];
            for (dscp, begin) in (0..).zip(&mut joined) {
                let pairs = rows.get(*input).iter().zip(rows.get(value_at(&dscps, dscp)));
                *begin = rows.intern(&Vec::from_iter(pairs.map(|(a, b)| a & b)))?;
            }
            *input = by_input.len() as u32;
            by_input.push(joined);
        }
        let others = [Action::default(), Action { drops: true, ..Action::default() }];
        rows.words.resize(rows.words.len().next_multiple_of(8), 0);
        Ok(Self {
            actions: rules.iter().map(|rule| rule.action).chain(others).collect(),
            lines: rows.words.as_chunks().0.iter().copied().map(Line).collect(),
            length,
            #[cfg(target_arch = "x86_64")]
            avx2: super::vector::Avx2::detect(),
            inputs,
            by_input,
            by_protocol: std::array::from_fn(|protocol| value_at(&protocols, protocol as u128)),
            by_port,
            by_address,
            names_ports: rules.iter().any(Rule::names_ports),
            names_protocols: rules.iter().any(|rule| !rule.protocols.is_empty()),
            rules,
        })
    }

    #[inline(always)]
    pub fn no_match(&self) -> usize {
        self.rules.len()
    }

    /// The match of a packet that hides what some rule asks about. It is dropped.
    #[inline(always)]
    pub fn evasive(&self) -> usize {
        self.rules.len() + 1
    }

    pub fn chooses_classes(&self) -> bool {
        self.actions.iter().any(|action| action.class != ChosenClass::NONE)
    }

    #[inline]
    fn input(&self, link: Option<LinkId>) -> &InputRows {
        self.by_input.get(value_at(&self.inputs, input_number(link)) as usize).unwrap_or(&[0; 64])
    }

    pub fn find(&self, input: Option<LinkId>, key: &PacketKey, dscp: Dscp) -> usize {
        let ports = match key.ports {
            Ports::Known(ports) => ports.map(usize::from),
            Ports::CutOff | Ports::Buried if self.names_ports => return self.evasive(),
            Ports::Buried if self.names_protocols => return self.evasive(),
            _ => [NO_PORT as usize; 2],
        };
        let [sources, destinations] = &self.by_address;
        let [source, destination] = match key.addresses {
            Addresses::V4([from, to]) => [sources.v4(from), destinations.v4(to)],
            Addresses::V6([from, to]) => [sources.v6(from), destinations.v6(to)],
        };
        let (dscp, protocol) = (
            self.input(input)[usize::from(dscp.value()) % 64],
            self.by_protocol[usize::from(key.protocol)],
        );
        self.first_in_all([
            dscp,
            protocol,
            self.by_port[0][ports[0]],
            self.by_port[1][ports[1]],
            source,
            destination,
        ])
    }

    /// The match for the rows that begin at these places.
    fn first_in_all(&self, begins: [u32; 6]) -> usize {
        let words: &[u64] = bytemuck::cast_slice(&self.lines);
        let common = |index| {
            begins
                .iter()
                .fold(u64::MAX, |all, &begin| all & words.get(begin as usize + index).unwrap_or(&0))
        };
        let first = (0..self.length).map(common).enumerate().find(|&(_, word)| word != 0);
        first.map_or(self.no_match(), |(index, word)| 64 * index + word.trailing_zeros() as usize)
    }

    /// Gives `found` the matches of as many of `keys`. Each step runs over them all, so that their
    /// cache misses overlap.
    pub fn find_all(&self, input: Option<LinkId>, keys: &KeyBurst, found: &mut [u32]) {
        let (count, input, mut begins) =
            (found.len().min(BURST), self.input(input), [[0; BURST]; 6]);
        for place in 0..count {
            begins[0][place] = input[usize::from(keys.dscps[place]) % 64];
            begins[1][place] = self.by_protocol[usize::from(keys.protocols[place])];
            begins[2][place] = self.by_port[0][usize::from(keys.ports[0][place])];
            begins[3][place] = self.by_port[1][usize::from(keys.ports[1][place])];
        }
        for end in 0..2 {
            self.by_address[end].all_v4(&keys.addresses[end], &mut begins[4 + end][..count]);
        }
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.avx2 {
            avx2.find_all(
                bytemuck::cast_slice(&self.lines),
                self.length,
                begins.each_ref().map(|field| &field[..]),
                found,
            );
            return found
                .iter_mut()
                .for_each(|found| *found = (*found).min(self.no_match() as u32));
        }
        for (found, place) in found.iter_mut().zip(0..count) {
            *found = self.first_in_all(begins.each_ref().map(|field| field[place])) as u32;
        }
    }
}
