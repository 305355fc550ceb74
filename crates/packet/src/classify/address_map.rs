//! A map from every IP address to a number. It is built whole, and then only read.

use std::hint::select_unpredictable;
use std::net::IpAddr;

use ipnet::IpNet;

/// In a cell: the rest is where a table of the next byte begins.
const TABLE: u32 = 1 << 31;

/// A value for every number: each holds from its start up to the next start. The first start is 0.
pub type Steps = Vec<(u128, u32)>;

/// The first and the last address of `net`, as numbers.
pub fn span(net: &IpNet) -> (u128, u128) {
    let number = |ip| match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    (number(net.network()), number(net.broadcast()))
}

/// The value of the step that holds `at`.
#[inline]
pub fn value_at(steps: &[(u128, u32)], at: u128) -> u32 {
    let after = steps.partition_point(|step| step.0 <= at);
    steps.get(after.wrapping_sub(1)).map_or(0, |step| step.1)
}

/// IPv4 is a trie of 16, 8 and 8 bits. IPv6 is searched, since a trie of it could fill the memory.
#[derive(Debug)]
pub struct AddressMap {
    cells: Vec<u32>,
    v6: Steps,
}

impl AddressMap {
    /// The values must be under 2^31.
    pub fn new(v4: &Steps, v6: Steps) -> Self {
        let mut map = Self { cells: Vec::new(), v6 };
        map.add_table(v4, 0, 1 << 16, 16);
        map
    }

    /// Adds `count` cells that each stand for 2^`shift` addresses, and returns where they begin.
    fn add_table(
        &mut self,
        mut steps: &[(u128, u32)],
        first: u128,
        count: usize,
        shift: u32,
    ) -> u32 {
        let begin = self.cells.len();
        self.cells.resize(begin + count, 0);
        for index in 0..count {
            let start = first + ((index as u128) << shift);
            while steps.get(1).is_some_and(|next| next.0 <= start) {
                steps = &steps[1..];
            }
            self.cells[begin + index] = match steps.get(1) {
                Some(next) if next.0 < start + (1 << shift) => {
                    TABLE | self.add_table(steps, start, 256, shift - 8)
                }
                _ => steps[0].1,
            };
        }
        begin as u32
    }

    #[inline(always)]
    fn cell(&self, index: u32) -> u32 {
        self.cells.get(index as usize).copied().unwrap_or(0)
    }

    /// It takes no branch, since whether a cell is a table cannot be predicted.
    #[inline(always)]
    fn descend(&self, cell: u32, byte: u8) -> u32 {
        let is_table = cell & TABLE != 0;
        select_unpredictable(
            is_table,
            self.cell(select_unpredictable(is_table, (cell ^ TABLE) + u32::from(byte), 0)),
            cell,
        )
    }

    #[inline]
    pub fn v4(&self, address: u32) -> u32 {
        self.descend(self.descend(self.cell(address >> 16), (address >> 8) as u8), address as u8)
    }

    /// [`v4`](Self::v4) for many, a level at a time, so that their cache misses overlap.
    #[inline]
    pub fn all_v4(&self, addresses: &[u32], values: &mut [u32]) {
        values
            .iter_mut()
            .zip(addresses)
            .for_each(|(value, address)| *value = self.cell(address >> 16));
        for shift in [8, 0] {
            for (value, address) in values.iter_mut().zip(addresses) {
                *value = self.descend(*value, (address >> shift) as u8);
            }
        }
    }

    #[inline]
    pub fn v6(&self, address: u128) -> u32 {
        value_at(&self.v6, address)
    }
}
