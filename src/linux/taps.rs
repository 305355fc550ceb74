//! Keeping a tap for each interface, with that interface's MAC, MTU, addresses and carrier.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use laneway_packet::{Mac, ipv6, ndp};

use super::message::abi::{RTM_DELADDR, RTM_NEWADDR};
use super::message::{Link, Message};
use super::namespace::Namespace;
use super::netlink::{Request, Socket};
use super::paths::UpTaps;
use super::statics::Statics;
use super::{Error, Result, requests};
use crate::dpdk::open_tap;
use crate::route::{Interface, Topology};

/// Each tap's settings under /proc/sys/net: the protocol, the name and the value.
const SYSCTLS: [(&str, &str, &str); 11] = [
    // Its neighbour advertisements then say that it is a router.
    ("ipv6", "forwarding", "1"),
    ("ipv6", "disable_ipv6", "0"),
    // No host on the link may give it routes, even if someone turns forwarding off.
    ("ipv6", "accept_ra", "0"),
    ("ipv6", "accept_redirects", "0"),
    // It is given the link-local address that the router has, and is to make no other.
    ("ipv6", "addr_gen_mode", "1"),
    // As in the router, a route by a link with no carrier gives way to the next best.
    ("ipv6", "ignore_routes_with_linkdown", "1"),
    ("ipv4", "ignore_routes_with_linkdown", "1"),
    ("ipv4", "forwarding", "0"),
    ("ipv4", "promote_secondaries", "1"),
    // ARP tells nothing of the host's other interfaces.
    ("ipv4", "arp_ignore", "1"),
    ("ipv4", "arp_announce", "2"),
];

struct Tap {
    fd: Arc<OwnedFd>,
    index: u32,
    /// Whether it has been brought up once. If it is down after that, an operator wants it so.
    was_raised: bool,
    /// The addresses that the router gave it. Others are left alone.
    addresses: Vec<IpNet>,
}

/// Taps that have been made for a configuration that is not yet in force. They vanish if dropped.
pub struct NewTaps(HashMap<String, Tap>);

/// The router's taps, and what they should look like.
pub struct Taps {
    namespace: Namespace,
    pub socket: Socket,
    by_name: HashMap<String, Tap>,
    topology: Arc<Topology>,
    macs: Vec<Mac>,
    /// Whether each port's link is up.
    pub carriers: Vec<bool>,
    statics: Statics,
    /// Whether a tap has been opened or closed since [`devices`](Self::devices) was last read.
    pub have_changed: bool,
    /// What has been logged, so that a lasting fault is logged once.
    faults: HashSet<String>,
}

impl Taps {
    pub fn new(namespace: Namespace, socket: Socket, macs: Vec<Mac>, carriers: Vec<bool>) -> Self {
        Self {
            namespace,
            socket,
            by_name: HashMap::default(),
            topology: Arc::default(),
            macs,
            carriers,
            statics: Statics::default(),
            have_changed: false,
            faults: HashSet::default(),
        }
    }

    /// Makes the taps that `topology` has and the router lacks.
    pub fn prepare(&self, topology: &Topology) -> Result<NewTaps> {
        let missing =
            topology.interfaces.iter().filter(|own| !self.by_name.contains_key(&own.name));
        let (mut taps, mut refused) = (HashMap::default(), None);
        self.namespace.enter(|| {
            for Interface { name, .. } in missing {
                let fd = Arc::new(open_tap(name).map_err(|error| not_made(name, &error))?);
                let index = rustix::net::netdevice::name_to_index(&self.socket, name);
                let index = index.map_err(|error| not_made(name, &error.into()))?;
                refused = set_sysctls(name).err().or(refused.take());
                taps.insert(
                    name.clone(),
                    Tap { fd, index, was_raised: false, addresses: Vec::new() },
                );
            }
            Ok(())
        })?;
        if let Some(problem) = refused {
            log::warn!(
                "{problem}, so IPv6 hosts may not take the router for one; make /proc/sys/net writable"
            );
        }
        Ok(NewTaps(taps))
    }

    /// Takes on `topology`, for which `new` was [prepared](Self::prepare).
    pub fn configure(&mut self, topology: Arc<Topology>, new: NewTaps) {
        self.by_name.extend(new.0);
        let names = HashSet::from_iter(topology.interfaces.iter().map(|own| &own.name));
        self.by_name.retain(|name, _| names.contains(name));
        self.statics.configure(&topology);
        (self.topology, self.have_changed) = (topology, true);
    }

    pub fn has_index(&self, index: u32) -> bool {
        self.by_name.values().any(|tap| tap.index == index)
    }

    /// Each interface that has a tap, with the tap's file.
    pub fn devices(&self) -> impl Iterator<Item = (Interface, Arc<OwnedFd>)> {
        let with_fd =
            |own: &Interface| Some((own.clone(), self.by_name.get(&own.name)?.fd.clone()));
        self.topology.interfaces.iter().filter_map(with_fd)
    }

    /// Puts right whatever differs in Linux, and returns the taps that are up. Static routes go
    /// into `table`.
    pub fn reconcile(&mut self, table: u32) -> io::Result<UpTaps> {
        let (mut links, mut addresses) = (HashMap::default(), HashSet::default());
        for request in [requests::all_links(), requests::all_addresses()] {
            self.socket.dump(&request, |raw| match raw.and_then(Message::parse) {
                Ok(Message::Link(link)) => drop(links.insert(link.index, link)),
                Ok(Message::Address(index, net)) => drop(addresses.insert((index, net))),
                _ => {}
            })?;
        }
        self.replace_deleted(&links);

        let (topology, mut up) = (self.topology.clone(), UpTaps::default());
        for interface in &topology.interfaces {
            let Some(mut tap) = self.by_name.remove(&interface.name) else { continue };
            let found = links.get(&tap.index).copied().unwrap_or_default();
            if self.reconcile_link(interface, &mut tap, found) {
                self.reconcile_addresses(interface, &mut tap, &addresses);
                up.insert(tap.index, (interface.link, self.carriers[interface.link.port()]));
            }
            self.by_name.insert(interface.name.clone(), tap);
        }
        let indexes = HashMap::from_iter(up.iter().map(|(&index, &(link, _))| (link, index)));
        self.statics.give(&mut self.socket, table, &topology, |link| indexes.get(&link).copied());
        Ok(up)
    }

    fn replace_deleted(&mut self, links: &HashMap<u32, Link>) {
        for (name, _) in self.by_name.extract_if(|_, tap| !links.contains_key(&tap.index)) {
            log::warn!("the tap {name} was deleted, and is made again");
        }
        if self.by_name.len() < self.topology.interfaces.len() {
            self.have_changed = true;
            match self.prepare(&self.topology) {
                Ok(new) => self.by_name.extend(new.0),
                Err(error) => self.warn_once(error.to_string()),
            }
        }
    }

    /// Returns whether the tap is up.
    fn reconcile_link(&mut self, interface: &Interface, tap: &mut Tap, found: Link) -> bool {
        let (name, port) = (&interface.name, interface.link.port());
        let (mac, mtu, carrier) = (self.macs[port], interface.mtu, self.carriers[port]);
        if (found.mac, found.mtu, found.has_carrier) != (mac.octets(), mtu.into(), carrier) {
            let request = requests::link(tap.index, mac, mtu, carrier);
            self.ask(&request, || format!("set the MAC, MTU and carrier of the tap {name}"));
        }
        if !std::mem::replace(&mut tap.was_raised, true) {
            return self.ask(&requests::bring_up(tap.index), || format!("bring up the tap {name}"));
        }
        let fault = format!(
            "the tap {name} is down, so its routes are gone and nobody answers ARP on that link; \
             run `ip link set {name} up`"
        );
        match found.is_up {
            true => drop(self.faults.remove(&fault)),
            false => self.warn_once(fault),
        }
        found.is_up
    }

    fn reconcile_addresses(
        &mut self,
        interface: &Interface,
        tap: &mut Tap,
        found: &HashSet<(u32, IpNet)>,
    ) {
        let link_local =
            IpNet::new_assert(ndp::link_local(self.macs[interface.link.port()]).into(), 64);
        let mut wanted = interface.addresses.clone();
        wanted.extend((interface.mtu >= ipv6::MIN_MTU).then_some(link_local));
        let (name, index) = (&interface.name, tap.index);
        let unwanted = tap
            .addresses
            .iter()
            .filter(|&&net| !wanted.contains(&net) && found.contains(&(index, net)));
        // IPv4's routes vanish with a link's last address, so those go last. IPv6 has an address only once.
        let (v4, v6): (Vec<IpNet>, _) = unwanted.partition(|net| net.addr().is_ipv4());
        let remove = |taps: &mut Self, net| {
            taps.ask(&requests::address(RTM_DELADDR, index, net), || {
                format!("remove {net} from the tap {name}")
            });
        };
        v6.into_iter().for_each(|net| remove(self, net));
        for &net in wanted.iter().filter(|&&net| !found.contains(&(index, net))) {
            if tap.addresses.contains(&net) {
                log::info!("the tap {name} has lost {net}, and is given it again");
            }
            let request = requests::address(RTM_NEWADDR, index, net);
            self.ask(&request, || format!("add {net} to the tap {name}"));
        }
        v4.into_iter().for_each(|net| remove(self, net));
        tap.addresses = wanted;
    }

    /// Returns whether Linux did it.
    fn ask(&mut self, request: &Request, what: impl Fn() -> String) -> bool {
        let answer = self.socket.ask(request);
        answer.map_err(|error| self.warn_once(format!("cannot {}: {error}", what()))).is_ok()
    }

    fn warn_once(&mut self, fault: String) {
        if !self.faults.contains(&fault) {
            log::warn!("{fault}");
            self.faults.insert(fault);
        }
    }
}

fn set_sysctls(tap: &str) -> std::result::Result<(), String> {
    for (protocol, name, value) in SYSCTLS {
        let path = format!("/proc/sys/net/{protocol}/conf/{tap}/{name}");
        match std::fs::write(&path, value) {
            // A kernel may have no IPv6.
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(format!("cannot write {path}: {error}"));
            }
            _ => {}
        }
    }
    Ok(())
}

fn not_made(name: &str, error: &io::Error) -> Error {
    let cure = match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::ResourceBusy => {
            "Linux has an interface of that name already, so rename the port or VLAN, or set `linux.namespace`"
        }
        ErrorKind::PermissionDenied => "that takes CAP_NET_ADMIN, and access to /dev/net/tun",
        ErrorKind::NotFound => "run `modprobe tun`",
        _ => "each tap takes an open file, so check `ulimit -n`",
    };
    Error(format!("cannot make the tap `{name}`: {error}; {cure}"))
}
