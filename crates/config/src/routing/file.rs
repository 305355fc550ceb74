//! Importing the routes of a route file, and reporting each that is left out or changed.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use laneway_packet::ip;
use log::Level;

use super::hops::default_prefix;
use super::list::{InsertResult, Routes, clash};
use super::syntax::{self, Hop, Record};
use super::{Checked, hops, json};
use crate::topology::{LinkId, NextHop, Route, Topology};

/// A log message about something that a route file asks and the router will not do, with how often
/// and where.
#[derive(Debug)]
pub struct Notice {
    pub level: Level,
    pub text: String,
}

/// Why a route is not taken just as it stands.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Remark<'a> {
    ForHost,
    LinkLocal,
    Repeated,
    Outranked,
    Connected,
    Unsupported(&'a str),
    Ignored(&'a str),
    NoPort(&'a str),
    Renamed(&'a str, LinkId),
}

/// Where some written hops lead; `None` if by a device that the router does not have.
type Resolved<'a> = (Option<Arc<[NextHop]>>, Vec<Remark<'a>>);

struct Loader<'a> {
    text: &'a str,
    topology: &'a Topology,
    /// A million lines name only a few gateways.
    resolved: HashMap<Vec<Hop<'a>>, Resolved<'a>>,
    /// The devices that the dump shows subnets on, each with the link that has one of those here.
    devices: OnceCell<HashMap<&'a str, Option<LinkId>>>,
    /// The first line of each, and how many routes it is true of.
    remarks: HashMap<Remark<'a>, (usize, usize)>,
}

pub fn load(text: &str, topology: &Topology, routes: &mut Routes) -> Checked<Vec<Notice>> {
    let text = without_colours(text);
    let (text, unit) = match text.trim_start().starts_with(['[', '{']) {
        true => (Cow::Owned(json::to_lines(&text)?), "route"),
        false if !text.contains('\n') => (text.replace('\r', "\n").into(), "line"),
        false => (text, "line"),
    };
    let mut loader = Loader {
        text: &text,
        topology,
        resolved: HashMap::default(),
        devices: OnceCell::new(),
        remarks: HashMap::default(),
    };
    let mut empty = true;
    let take = |record: &_| {
        empty = false;
        loader.take(record, routes)
    };
    syntax::read(&text, take).map_err(|(line, problem)| format!("{unit} {line}: {problem}"))?;
    if empty {
        // As a dump that failed leaves it.
        return Ok(vec![Notice { level: Level::Warn, text: "it holds no routes".to_owned() }]);
    }
    let notice = |(remark, (line, count)): (Remark, _)| {
        let (level, what) = remark.describe(topology);
        let more = if count > 1 { format!(" and {} more", count - 1) } else { String::new() };
        (line, format!("{unit} {line}{more}: {what}"), level)
    };
    let mut notices = Vec::from_iter(loader.remarks.into_iter().map(notice));
    notices.sort();
    Ok(notices.into_iter().map(|(_, text, level)| Notice { level, text }).collect())
}

/// `ip -color` writes its escapes into files too.
fn without_colours(text: &str) -> Cow<'_, str> {
    let Some((plain, rest)) = text.split_once("\x1b[") else { return text.into() };
    let after_code = |part| {
        let rest = str::trim_start_matches(part, |c: char| c.is_ascii_digit() || c == ';');
        rest.strip_prefix('m').unwrap_or(part)
    };
    [plain].into_iter().chain(rest.split("\x1b[").map(after_code)).collect()
}

impl<'a> Loader<'a> {
    fn take(&mut self, record: &Record<'a>, routes: &mut Routes) -> Checked<()> {
        for remark in self.add(record, routes)? {
            self.remarks.entry(remark).or_insert((record.line, 0)).1 += 1;
        }
        Ok(())
    }

    fn add(&mut self, record: &Record<'a>, routes: &mut Routes) -> Checked<Vec<Remark<'a>>> {
        if record.for_host {
            return Ok(vec![Remark::ForHost]);
        } else if let Some(word) = record.unsupported {
            return Ok(vec![Remark::Unsupported(word)]);
        } else if record.to.is_some_and(is_link_local) {
            return Ok(vec![Remark::LinkLocal]);
        }
        let (next, mut remarks) = match record.discard {
            Some(discard) if record.hops.iter().any(|hop| hop.gateway.is_some()) => {
                return Err(format!("`{}` takes no gateway; keep one of the two", discard.name()));
            }
            // IPv6's are shown on `lo`.
            Some(_) => (Some(Arc::default()), Vec::new()),
            None => self.resolve(&record.hops)?,
        };
        let Some(next) = next else { return Ok(remarks) };
        let to = match record.to.or(record.v6.map(default_prefix)) {
            Some(to) => to,
            None => hops::default_by_gateways(&next)?.unwrap_or(default_prefix(false)),
        };
        let route = Route { to, next: next.clone(), discard: record.discard.unwrap_or_default() };
        match routes.add(route, record.rank)? {
            InsertResult::Added => {}
            InsertResult::Outranked => remarks.push(Remark::Outranked),
            InsertResult::Repeated => remarks.push(Remark::Repeated),
            InsertResult::Connected(link) if *next == [NextHop { link, via: None }] => {}
            InsertResult::Connected(_) if record.by_kernel || record.rank.metric > 0 => {
                remarks.push(Remark::Connected);
            }
            InsertResult::Connected(_) => return Err(clash(to)),
        }
        remarks.extend(record.ignored.iter().copied().map(Remark::Ignored));
        Ok(remarks)
    }

    fn resolve(&mut self, written: &[Hop<'a>]) -> Checked<Resolved<'a>> {
        if let Some(resolved) = self.resolved.get(written) {
            return Ok(resolved.clone());
        }
        let (mut hops, mut remarks) = (Vec::new(), Vec::new());
        let nowhere = [Hop::default()];
        for hop in if written.is_empty() { &nowhere } else { written } {
            let link = match hop.device {
                None => None,
                Some(name) => {
                    let link = self.link_of(name, hop.gateway)?;
                    let remark =
                        link.map_or(Remark::NoPort(name), |link| Remark::Renamed(name, link));
                    let named = link.is_some_and(|link| self.topology.name_of(link) == name);
                    if !named && !remarks.contains(&remark) {
                        remarks.push(remark);
                    }
                    if link.is_none() {
                        continue;
                    }
                    link
                }
            };
            hops.push((hops::next_hop(hop.gateway, link, self.topology)?, hop.weight.unwrap_or(1)));
        }
        let next = (!hops.is_empty()).then(|| hops::by_weight(&hops)).transpose()?;
        Ok(self.resolved.entry(written.to_vec()).or_insert((next, remarks)).clone())
    }

    /// The link that a dump's device stands for. `None` if the dump shows that the device is real,
    /// and no slip of the pen, but the router has none of its subnets.
    fn link_of(&self, device: &str, gateway: Option<&str>) -> Checked<Option<LinkId>> {
        let unknown = match hops::find_link(device, self.topology) {
            Ok(link) => return Ok(Some(link)),
            Err(unknown) => unknown,
        };
        let by_subnet = self.devices.get_or_init(|| self.find_devices()).get(device).copied();
        let gateway = gateway.and_then(|gateway| gateway.parse().ok());
        let by_gateway = gateway
            .filter(|&gateway| !hops::could_be_on_several(gateway, self.topology))
            .and_then(|gateway| self.topology.link_towards(gateway));
        match by_subnet.flatten().or(by_gateway) {
            None if by_subnet.is_none() && device != "lo" => Err(unknown),
            link => Ok(link),
        }
    }

    fn find_devices(&self) -> HashMap<&'a str, Option<LinkId>> {
        let subnets = self.topology.addresses().filter(|(_, net)| !is_link_local(*net));
        let subnets = HashMap::from_iter(subnets.map(|(on, net)| (net.trunc(), on.link)));
        let mut devices = HashMap::<_, Option<LinkId>>::default();
        // Line by line, so that a fault elsewhere hides no device. The loading will name the fault.
        for line in self.text.lines().filter(|line| !line.contains(" via ")) {
            let _ = syntax::read(line, |record| {
                let link = record.to.and_then(|to| subnets.get(&to).copied());
                if let [Hop { gateway: None, device: Some(device), .. }] = record.hops[..]
                    && (record.by_kernel || link.is_some())
                {
                    let known = devices.entry(device).or_default();
                    *known = known.or(link);
                }
                Ok(())
            });
        }
        devices
    }
}

fn is_link_local(net: IpNet) -> bool {
    ip::is_link_local(net.network()) && ip::is_link_local(net.broadcast())
}

impl Remark<'_> {
    /// It is a warning if some packet may go another way than it did in Linux.
    fn describe(self, topology: &Topology) -> (Level, String) {
        let text = match self {
            Self::ForHost => "left out, as a local, broadcast or multicast route; the router's own addresses come from `addresses`".to_owned(),
            Self::LinkLocal => "left out, since link-local addresses are never forwarded".to_owned(),
            Self::Repeated => "left out, as the same route came before".to_owned(),
            Self::Outranked => "the prefix has routes of different `metric` or `pref`; only the best is kept, and the others do not stand by".to_owned(),
            Self::Connected => "left out, since the prefix is a port's own subnet".to_owned(),
            Self::Unsupported("table") => "left out, as it is not in the main table; to use another, save `ip route show table NAME`".to_owned(),
            Self::Unsupported("encap") => "left out, since `encap` needs a tunnel or labels, which the router does not have".to_owned(),
            Self::Unsupported(word) => format!("left out for its `{word}`, since the router goes by destination alone"),
            Self::Ignored("mtu") => "the route's `mtu` is ignored; set the port's or the VLAN's".to_owned(),
            Self::Ignored(word) => format!("`{word}` is ignored, so the route stays until a reload"),
            Self::NoPort(device) => format!("the way by `{device}` is left out, as no port has that name or its subnet; to use it, give a port one of them"),
            Self::Renamed(device, link) => format!("`{device}` is taken to be `{}`, which has its subnet", topology.name_of(link)),
        };
        let harmless =
            matches!(self, Self::ForHost | Self::LinkLocal | Self::Repeated | Self::Renamed(..));
        (if harmless { Level::Info } else { Level::Warn }, text)
    }
}
