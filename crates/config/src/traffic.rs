//! Reading the `traffic` list, which describes what is generated or simulated.

use std::net::IpAddr;

use laneway_packet::service::Protocol;
use laneway_qos::Ecn;
use laneway_qos::settings::{Node, Result, Table, Value, suggest};
use laneway_qos::units::{BitRate, Ratio};

use super::interfaces::check_unicast;
use super::routing::find_link;
use super::{Port, arrivals};
use crate::sources::{Bucket, CongestionControl, Demand, Entry, Headers, Size, Tcp};
use crate::topology::Topology;

const KEYS: &[&str] = &[
    "dscp",
    "ecn",
    "arrivals",
    "load",
    "rate",
    "size",
    "sources",
    "flows",
    "bucket",
    "path",
    "from",
    "to",
    "in",
    "protocol",
    "source_port",
    "destination_port",
];
const MAX_LOAD: f64 = 1000.0;
const MAX_SOURCES: u64 = 1_000_000;
const MAX_HOPS: usize = 255;
/// A full frame at the usual MTU.
const TCP_FRAME: u32 = 1514;
/// Room for the headers of either IP version, and some data.
const LEAST_TCP_FRAME: u32 = 100;

pub(super) fn read(root: &Table, ports: &[Port], topology: &Topology) -> Result<Vec<Entry>> {
    let (mut entries, mut sources, mut flows) = (Vec::new(), 0, 0);
    for node in root.items("traffic") {
        let entry = read_entry(&node.table(&[KEYS, arrivals::KEYS].concat())?, ports, topology)?;
        sources += u64::from(entry.sources);
        flows += u64::from(entry.sources) * u64::from(entry.flows);
        if sources > MAX_SOURCES || flows > u64::from(u32::MAX) {
            return Err(node.error(format!(
                "all entries together may have {MAX_SOURCES} sources and {} flows; use fewer",
                u32::MAX
            )));
        }
        entries.push(entry);
    }
    // As a guess, the TCP connections fill the port between them.
    let is_tcp = |entry: &Entry| entry.tcp.is_some();
    let connections: u32 = entries.iter().filter(|own| is_tcp(own)).map(|own| own.sources).sum();
    for entry in entries.iter_mut().filter(|own| is_tcp(own)) {
        entry.demand = Demand::Load(f64::from(entry.sources) / f64::from(connections));
    }
    Ok(entries)
}

fn read_entry(table: &Table, ports: &[Port], topology: &Topology) -> Result<Entry> {
    let address = |key| {
        table.read(key, |node| check_unicast(node.parse()?).map_err(|problem| node.error(problem)))
    };
    let (from, to): (Option<IpAddr>, Option<IpAddr>) = (address("from")?, address("to")?);
    if from.zip(to).is_some_and(|(from, to)| from.is_ipv4() != to.is_ipv4()) {
        return Err(table
            .place_of("to")
            .error("`from` is of the other IP version; use one for both"));
    }
    if let Some(extra) = table.items("path").get(MAX_HOPS) {
        return Err(extra.error(format!("a path may have {MAX_HOPS} ports at most; shorten it")));
    }
    let port = |node: &Node| {
        let (name, names) = (node.text()?, || ports.iter().map(|port| port.name.as_str()));
        let unknown =
            || node.error(format!("there is no port `{name}`; {}", suggest(name, names())));
        names().position(|other| other == name).ok_or_else(unknown)
    };
    let count = |key| Ok(table.read(key, |node| node.parse_in(1..=u32::MAX))?.unwrap_or(1));
    let (arrivals, tcp) = arrivals::read(table)?;
    let (demand, size, ecn) = match tcp {
        Some(tcp) => read_tcp_packets(table, tcp)?,
        None => {
            let (demand, size) = (read_demand(table)?, read_size(table.require("size", "500")?)?);
            (demand, size, table.parse("ecn")?.unwrap_or_default())
        }
    };
    Ok(Entry {
        place: table.place.clone(),
        dscp: table.parse("dscp")?.unwrap_or_default(),
        ecn,
        arrivals,
        demand,
        tcp,
        size,
        sources: count("sources")?,
        flows: count("flows")?,
        bucket: table.read("bucket", read_bucket)?,
        path: table.items("path").iter().map(port).collect::<Result<_>>()?,
        from,
        to,
        headers: read_headers(table, topology)?,
    })
}

fn read_headers(table: &Table, topology: &Topology) -> Result<Headers> {
    let link =
        |node: &Node| find_link(node.text()?, topology).map_err(|problem| node.error(problem));
    let index_of = |link| topology.interfaces.iter().position(|interface| interface.link == link);
    Ok(Headers {
        input: table.read("in", link)?.and_then(index_of),
        protocol: table.parse("protocol")?.map(|Protocol(number)| number),
        ports: [table.parse("source_port")?, table.parse("destination_port")?],
    })
}

fn read_tcp_packets(table: &Table, tcp: Tcp) -> Result<(Demand, Size, Ecn)> {
    if let Some(stray) = ["load", "rate", "bucket", "flows"].iter().find_map(|key| table.get(key)) {
        return Err(stray.error(
            "each TCP source is one flow that sends as fast as the network lets it; remove this, \
             and give the number of connections in `sources`",
        ));
    }
    let size = match table.read("size", read_size)?.unwrap_or(Size::Fixed(TCP_FRAME)) {
        size @ Size::Fixed(LEAST_TCP_FRAME..) => size,
        _ => {
            return Err(table.place_of("size").error(format!(
                "TCP sends frames of one size; write a number from {LEAST_TCP_FRAME} up, such as {TCP_FRAME}"
            )));
        }
    };
    let ecn = match (table.parse("ecn")?, tcp.congestion) {
        (None, CongestionControl::Dctcp) => Ecn::Ect1,
        (Some(Ecn::NotEct), CongestionControl::Dctcp) | (Some(Ecn::Ce), _) => {
            let problem =
                "this sender could not be told of congestion by a mark; write ect0 or ect1";
            return Err(table.place_of("ecn").error(problem));
        }
        (ecn, _) => ecn.unwrap_or_default(),
    };
    Ok((Demand::Load(1.0), size, ecn))
}

fn read_bucket(node: &Node) -> Result<Bucket> {
    let table = node.table(&["depth", "load", "rate"])?;
    match read_demand(&table)? {
        Demand::Load(0.0) => {
            Err(table.place_of("load").error("this bucket never fills; write a load above 0"))
        }
        rate => Ok(Bucket { rate, depth: table.require("depth", "8500")?.parse()? }),
    }
}

fn read_demand(table: &Table) -> Result<Demand> {
    table.at_most_one_of("load", "rate")?;
    if let Some(rate) = table.parse::<BitRate>("rate")? {
        return Ok(Demand::BitsPerSecond(rate.bits_per_second() as f64));
    }
    let node = table.require("load", "0.3")?;
    match node.parse::<Ratio>()?.as_f64() {
        load if load <= MAX_LOAD => Ok(Demand::Load(load)),
        _ => Err(node
            .error(format!("a load of 1 fills the port; write at most {MAX_LOAD}, or use `rate`"))),
    }
}

fn read_size(node: &Node) -> Result<Size> {
    const FORMS: &str = "write bytes, `imix`, `{uniform: [least, most]}` or `{exponential: mean}`";
    let bytes = |node: &Node| node.parse_in(1..=Size::LARGEST);
    match &node.value {
        Value::Text(text) if text.eq_ignore_ascii_case("imix") => Ok(Size::Imix),
        Value::Text(text) if text.starts_with(|c: char| c.is_ascii_digit()) => {
            bytes(node).map(Size::Fixed)
        }
        Value::Map(_) => {
            let table = node.table(&["uniform", "exponential", "max"])?;
            table.at_most_one_of("uniform", "exponential")?;
            table.at_most_one_of("uniform", "max")?;
            if let Some(mean) = table.read("exponential", bytes)? {
                return Ok(Size::exponential(mean.into(), table.read("max", bytes)?));
            }
            let ends = table.require("uniform", "[250, 750]")?;
            match ends.items().iter().map(bytes).collect::<Result<Vec<_>>>()?[..] {
                [least, most] if least <= most => Ok(Size::Uniform(least, most)),
                _ => Err(ends.error("this is not a range; write the least size and then the most")),
            }
        }
        _ => Err(node.error(format!("this is not a size; {FORMS}"))),
    }
}
