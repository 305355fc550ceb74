//! Parsing a route file's lines: all that `ip route` prints, and a shorter form without keywords.

use std::net::IpAddr;

use ipnet::IpNet;
use laneway_qos::settings::FromText;

use super::list::Preference;
use super::{Checked, foreign};
use crate::topology::Discard;

const FORM: &str = "write each line as `PREFIX via GATEWAY [dev PORT]`, or as `ip route` prints it";

/// Words that say nothing of where a forwarded packet goes. Laneway watches its links itself.
const IDLE_FLAGS: &[&str] = &[
    "onlink",
    "linkdown",
    "pervasive",
    "offload",
    "trap",
    "notify",
    "unresolved",
    "rt_offload",
    "rt_trap",
    "rt_offload_failed",
];
/// The same, with a value. Most are for the host's own TCP.
const IDLE_KEYS: &[&str] = &[
    "nhid",
    "realm",
    "realms",
    "error",
    "advmss",
    "window",
    "rtt",
    "rttvar",
    "ssthresh",
    "cwnd",
    "initcwnd",
    "initrwnd",
    "reordering",
    "hoplimit",
    "rto_min",
    "quickack",
    "congctl",
    "fastopen_no_cookie",
    "ttl-propagate",
];
/// Types of route that deliver to the host, or to many.
const HOST_TYPES: &[&str] = &["local", "broadcast", "anycast", "multicast"];

/// One route as it was written, with its `nexthop` lines.
#[derive(Debug, Default)]
pub struct Record<'a> {
    pub line: usize,
    /// `None` for `default`.
    pub to: Option<IpNet>,
    /// Whether it is for IPv6, if a word that only one version has gives that away.
    pub v6: Option<bool>,
    pub discard: Option<Discard>,
    pub hops: Vec<Hop<'a>>,
    pub rank: Preference,
    /// Whether the kernel made it, for an address of its own.
    pub by_kernel: bool,
    pub for_host: bool,
    /// The word that makes it something other than a plain route of the main table.
    pub unsupported: Option<&'a str>,
    /// Words that would change forwarding in Linux, and do not here.
    pub ignored: Vec<&'a str>,
}

/// One next hop as it was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hop<'a> {
    pub gateway: Option<&'a str>,
    pub device: Option<&'a str>,
    pub weight: Option<u32>,
}

/// A syntax error: the number of its line, and the message.
pub type Fault = (usize, String);

/// Gives `take` each route in turn.
pub fn read<'a>(
    text: &'a str,
    mut take: impl FnMut(&Record<'a>) -> Checked<()>,
) -> Result<(), Fault> {
    let mut open: Option<Record> = None;
    let mut close = |record: Option<Record<'a>>| {
        record.map_or(Ok(()), |record| take(&record).map_err(|problem| (record.line, problem)))
    };
    for (number, line) in (1..).zip(text.lines()) {
        // `ip -oneline` puts a backslash for each line break.
        for part in line.split('#').next().unwrap_or_default().split('\\') {
            let separates = |c: char| c.is_whitespace() || c == ',' || c == ';';
            let mut words = part.split(separates).filter(|word| !word.is_empty()).peekable();
            let read = match (words.peek(), &mut open) {
                // `ip -details` repeats a route's next hops under `nh_info`.
                (None, _) | (Some(&"nh_info"), Some(_)) => continue,
                (Some(&"nexthop"), Some(record)) => record.read_rest(words),
                _ => {
                    close(open.take())?;
                    open.insert(Record { line: number, ..Record::default() }).read(words)
                }
            };
            read.map_err(|problem| match foreign::recognise(line) {
                Some(cure) => (number, format!("{cure}. Or {FORM}")),
                None => (number, problem),
            })?;
        }
    }
    close(open)
}

impl<'a> Record<'a> {
    fn read(&mut self, mut words: impl Iterator<Item = &'a str> + Clone) -> Checked<()> {
        let mut to = words.next().unwrap_or_default();
        // With one table, a lookup that is thrown finds nothing.
        self.discard = Discard::named(to).or((to == "throw").then_some(Discard::Unreachable));
        self.for_host = HOST_TYPES.contains(&to);
        let typed = self.discard.is_some() || self.for_host || to == "unicast";
        if typed {
            to = words.next().ok_or_else(|| format!("`{to}` needs a prefix after it; {FORM}"))?;
        }
        if !to.eq_ignore_ascii_case("default") {
            // `ip route` gives a host no length. In the short form, the length was more likely lost.
            let is_host = |ip: &IpAddr| {
                let keyed = |word: &str| word.chars().all(|c| c.is_ascii_alphabetic());
                !ip.is_unspecified() && (typed || words.clone().next().is_none_or(keyed))
            };
            let host = || to.parse().ok().filter(is_host).map(IpNet::from);
            let prefix = to.parse().ok().or_else(host);
            self.to = Some(prefix.ok_or_else(|| {
                format!("`{to}` is not a prefix such as 198.51.100.0/24; {FORM}")
            })?);
        }
        self.read_rest(words)
    }

    fn read_rest(&mut self, mut words: impl Iterator<Item = &'a str>) -> Checked<()> {
        // In the short form one `dev` serves several gateways, so hops are made at the end.
        let (mut first, mut shared, mut after_via) = (self.hops.len(), Hop::default(), false);
        let mut in_nexthop = false;
        while let Some(word) = words.next() {
            let mut value = || {
                // As in `mtu lock 1400`.
                let value = words.find(|&value| value != "lock" || matches!(word, "dev" | "port"));
                value.ok_or_else(|| format!("`{word}` has no value after it; {FORM}"))
            };
            match word {
                "via" => {}
                // `ip route` names a gateway's version only where it is not the route's.
                "inet" | "inet6" if after_via => self.v6 = self.v6.or(Some(word == "inet")),
                "dev" | "port" if shared.device.is_some() => {
                    return Err(format!("`{word}` comes twice; put `nexthop` before each gateway"));
                }
                "dev" | "port" => shared.device = Some(value()?),
                "weight" if shared.weight.is_some() || self.hops.len() > first + 1 => {
                    return Err("`weight` is for one gateway; put `nexthop` before each".to_owned());
                }
                "weight" => shared.weight = Some(number(word, value()?, 1)?),
                "nexthop" => {
                    self.finish_hops(first, std::mem::take(&mut shared));
                    (first, in_nexthop) = (self.hops.len(), true);
                }
                "metric" => self.rank.metric = number(word, value()?, 0)?,
                "pref" => {
                    self.v6 = Some(true);
                    self.rank.preference = match value()? {
                        "high" => -1,
                        "medium" => 0,
                        "low" => 1,
                        other => {
                            return Err(format!(
                                "`pref {other}` is unknown; write high, medium or low"
                            ));
                        }
                    };
                }
                "dead" => self.rank.dead |= !in_nexthop,
                "proto" => self.by_kernel = value()? == "kernel",
                "scope" => _ = value()?,
                "src" => self.v6 = Some(value()?.contains(':')),
                "table" => {
                    if !matches!(value()?, "main" | "254") {
                        self.unsupported = Some(word);
                    }
                }
                "tos" | "dsfield" | "from" => (self.unsupported, _) = (Some(word), value()?),
                // Each kind of tunnel has words of its own, and the route is left out anyway.
                "encap" => {
                    self.unsupported = Some(word);
                    break;
                }
                "mtu" | "expires" => {
                    value()?;
                    self.ignored.push(word);
                }
                "features" | "ecn" | "tcp_usec_ts" => {}
                _ if IDLE_FLAGS.contains(&word) => {}
                _ if IDLE_KEYS.contains(&word) => _ = value()?,
                _ if Discard::named(word).is_some() => self.discard = Discard::named(word),
                _ if after_via || word.contains(['.', ':']) => {
                    let address = word.split('%').next().unwrap_or_default();
                    if address.parse::<IpAddr>().is_err() {
                        return Err(format!("`{word}` is not a gateway's address; {FORM}"));
                    }
                    self.hops.push(Hop { gateway: Some(word), ..Hop::default() });
                }
                _ => return Err(format!("`{word}` is neither a gateway nor a known word; {FORM}")),
            }
            after_via = matches!(word, "via" | "inet" | "inet6");
        }
        if after_via {
            return Err(format!("`via` has no gateway after it; {FORM}"));
        }
        self.finish_hops(first, shared);
        Ok(())
    }

    /// Gives the gateways from `first` on what they share. A device with no gateway is a hop itself.
    fn finish_hops(&mut self, first: usize, shared: Hop<'a>) {
        if self.hops.len() == first && shared != Hop::default() {
            self.hops.push(shared);
        }
        for hop in &mut self.hops[first..] {
            *hop = Hop { gateway: hop.gateway, ..shared };
        }
    }
}

fn number(key: &str, text: &str, least: u32) -> Checked<u32> {
    u32::from_text(text).ok().filter(|&number| number >= least).ok_or_else(|| {
        format!("`{key} {text}` cannot be used; write a whole number from {least} to {}", u32::MAX)
    })
}
