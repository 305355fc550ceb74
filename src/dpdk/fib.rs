//! DPDK's `rte_fib` and `rte_fib6`, against which Laneway's own table is tested.
//!
//! Each is built whole, since before DPDK 24.11 they cannot change while they are read.

use std::collections::HashSet;
use std::ptr::NonNull;

use ipnet::{Ipv4Net, Ipv6Net};

use super::{Eal, Result, check, check_created, sys, unique_name};

/// What a table must be made large enough for.
#[derive(Clone, Copy, Debug)]
struct FibSize {
    routes: u32,
    subtables: u32,
    wide: bool,
}

impl FibSize {
    fn of_v4(routes: &[(Ipv4Net, u32)]) -> Self {
        let long = routes.iter().filter(|(net, _)| net.prefix_len() > 24);
        let subtables: HashSet<u32> = long.map(|(net, _)| net.network().to_bits() >> 8).collect();
        Self::new(routes, subtables.len())
    }

    fn of_v6(routes: &[(Ipv6Net, u32)]) -> Self {
        // DPDK reserves a subtable for each byte past the third, whether or not it is shared.
        let depth = |net: &Ipv6Net| usize::from(net.prefix_len().saturating_sub(24).div_ceil(8));
        Self::new(routes, routes.iter().map(|(net, _)| depth(net)).sum())
    }

    fn new<N>(routes: &[(N, u32)], subtables: usize) -> Self {
        // Adding a route borrows a few subtables for a moment.
        let subtables = u32::try_from(subtables + 64).unwrap_or(u32::MAX);
        let largest = routes.iter().map(|&(_, hop)| hop).fold(subtables + 64, u32::max);
        // Entries of two bytes halve the memory, and the cache misses, where they suffice.
        Self { routes: routes.len() as u32 + 64, subtables, wide: largest >= 1 << 15 }
    }

    fn setup(self, name: &std::ffi::CStr, default_hop: u32) -> sys::lw_fib_setup {
        let Self { routes, subtables, wide } = self;
        sys::lw_fib_setup { name: name.as_ptr(), socket: -1, routes, subtables, default_hop, wide }
    }
}

/// Orders routes shortest first, and takes out the default one, which becomes the table's initial
/// value. DPDK then only ever fills whole ranges: its arithmetic for the gaps between longer
/// prefixes wraps round at the ends of the address space.
fn shortest_first<N: Copy>(routes: &[(N, u32)], length: fn(&N) -> u8) -> (u32, Vec<(N, u32)>) {
    let (default, mut rest): (Vec<_>, Vec<_>) = routes.iter().partition(|(n, _)| length(n) == 0);
    rest.sort_by_key(|(net, _)| length(net));
    (default.last().map_or(0, |&(_, hop)| hop), rest)
}

/// Maps IPv4 addresses to hops. An address with no route gets hop 0.
#[derive(Debug)]
pub struct Fib4(NonNull<sys::rte_fib>);

/// Maps IPv6 addresses to hops. An address with no route gets hop 0.
#[derive(Debug)]
pub struct Fib6(NonNull<sys::rte_fib6>);

impl Fib4 {
    pub fn new(_: Eal, routes: &[(Ipv4Net, u32)]) -> Result<Self> {
        let name = unique_name("fib")?;
        let (default, rest) = shortest_first(routes, Ipv4Net::prefix_len);
        let size = FibSize::of_v4(routes);
        // SAFETY: EAL has started, and the setup is copied.
        let raw = unsafe { sys::lw_fib4_create(&size.setup(&name, default)) };
        let fib = Self(check_created(raw, "make the IPv4 routing table")?);
        for (net, hop) in rest {
            // SAFETY: the table is not yet shared.
            let code =
                unsafe { sys::lw_fib4_add(raw, net.network().into(), net.prefix_len(), hop) };
            check(code, "add an IPv4 route")?;
        }
        Ok(fib)
    }

    /// Looks up as many of `addresses` as `hops` has room for.
    pub fn lookup(&self, addresses: &[u32], hops: &mut [u64]) {
        let count = addresses.len().min(hops.len()) as u32;
        // SAFETY: both slices hold `count` items.
        unsafe {
            sys::lw_fib4_lookup(self.0.as_ptr(), addresses.as_ptr(), hops.as_mut_ptr(), count)
        }
    }
}

impl Fib6 {
    pub fn new(_: Eal, routes: &[(Ipv6Net, u32)]) -> Result<Self> {
        let name = unique_name("fib")?;
        let (default, rest) = shortest_first(routes, Ipv6Net::prefix_len);
        let size = FibSize::of_v6(routes);
        // SAFETY: EAL has started, and the setup is copied.
        let raw = unsafe { sys::lw_fib6_create(&size.setup(&name, default)) };
        let fib = Self(check_created(raw, "make the IPv6 routing table")?);
        for (net, hop) in rest {
            let prefix = net.network().octets();
            // SAFETY: the table is not yet shared, and the prefix is 16 bytes.
            let code = unsafe { sys::lw_fib6_add(raw, prefix.as_ptr(), net.prefix_len(), hop) };
            check(code, "add an IPv6 route")?;
        }
        Ok(fib)
    }

    /// Looks up as many of `addresses` as `hops` has room for.
    pub fn lookup(&self, addresses: &[[u8; 16]], hops: &mut [u64]) {
        let count = addresses.len().min(hops.len()) as u32;
        let addresses = addresses.as_ptr().cast();
        // SAFETY: both slices hold `count` items.
        unsafe { sys::lw_fib6_lookup(self.0.as_ptr(), addresses, hops.as_mut_ptr(), count) }
    }
}

impl Drop for Fib4 {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the table any more.
        unsafe { sys::lw_fib4_free(self.0.as_ptr()) }
    }
}

impl Drop for Fib6 {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the table any more.
        unsafe { sys::lw_fib6_free(self.0.as_ptr()) }
    }
}
