//! `laneway show`: prints a running router's counters, ports, routes, neighbours, rules or subscribers.

use std::net::IpAddr;

use anyhow::ensure;
use clap::{Args, ValueEnum};
use laneway_lab::report::{
    self, MemberReport, Order, Report, RuleReport, Table, TreeReport, duration,
};
use laneway_qos::units::{BitRate, Nanos};
use serde::Serialize;

use super::SocketArgs;
use crate::cli::{BadInput, print, print_text};
use crate::control::{Client, NeighbourInfo, PortInfo, Request, RouteInfo};

/// The arguments of `laneway show`.
#[derive(Args)]
pub struct Show {
    #[arg(value_enum, default_value = "classes")]
    what: What,
    /// With `routes`: show only the route that packets to this address take
    address: Option<IpAddr>,
    #[command(flatten)]
    router: SocketArgs,
    /// Count only what happens from now until this much later (all but ports, routes and neighbours)
    #[arg(long, value_name = "TIME")]
    interval: Option<Nanos>,
    /// Count only while this command runs; its output goes to standard error
    #[arg(last = true, value_name = "COMMAND", conflicts_with = "interval")]
    command: Vec<String>,
    /// Put each class's whole histogram in the JSON, for `laneway report`
    #[arg(long, requires = "json")]
    histograms: bool,
    /// Only this port
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
    /// With `subscribers`: what to sort them by
    #[arg(long, value_enum, default_value = "rate")]
    sort: Order,
    /// With `subscribers`: only those whose name, label or parent holds this text
    #[arg(long, value_name = "TEXT")]
    find: Option<String>,
    /// With `subscribers`: only so many of each port
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print JSON, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum What {
    Classes,
    Drops,
    Ports,
    Routes,
    #[value(alias = "neighbors")]
    Neighbours,
    Rules,
    Subscribers,
}

impl Show {
    pub fn execute(&self) -> anyhow::Result<()> {
        let client = self.router.client()?;
        let counted = !matches!(self.what, What::Ports | What::Routes | What::Neighbours);
        ensure!(
            counted || self.interval.is_none() && self.command.is_empty(),
            BadInput(
                "ports, routes and neighbours are not counted over a time; remove --interval or the command"
                    .to_owned()
            )
        );
        ensure!(
            self.address.is_none() || self.what == What::Routes,
            BadInput("only routes are looked up by an address; remove it".to_owned())
        );
        ensure!(
            self.find.is_none() && self.limit.is_none() || self.what == What::Subscribers,
            BadInput("--find and --limit are for `show subscribers`; remove them".to_owned())
        );
        if let Some(name) = &self.port {
            let ports: Vec<PortInfo> = client.ask(&Request::Ports {})?;
            let names = || ports.iter().map(|port| port.name.as_str());
            let unknown = || {
                BadInput(format!(
                    "there is no port `{name}`; {}",
                    laneway_qos::settings::suggest(name, names())
                ))
            };
            ensure!(names().any(|known| known == name), unknown());
        }
        let wanted = |port: &String| self.port.as_ref().is_none_or(|name| name == port);
        match self.what {
            What::Classes | What::Drops => {
                let mut report: Report = self.report(&client)?;
                report.ports.retain(|port| wanted(&port.name));
                if self.json || self.what == What::Classes {
                    return print(&report, self.json);
                }
                let mut table = Table::new(&["reason", "packets"], 1);
                report
                    .drops
                    .iter()
                    .for_each(|(reason, count)| table.row([reason.clone(), count.to_string()]));
                let missed =
                    report.ports.iter().filter_map(|port| Some((&port.name, port.nic?.missed)));
                let missed = Vec::from_iter(missed.filter(|&(_, count)| count > 0));
                for (port, count) in &missed {
                    table.row([format!("missed at {port}"), count.to_string()]);
                }
                print_text(&if report.drops.is_empty() && missed.is_empty() {
                    "No packet was dropped.\n".to_owned()
                } else {
                    table.to_string()
                })
            }
            What::Rules => {
                let row = |rule: &RuleReport| vec![rule.name.clone(), rule.packets.to_string()];
                self.list("rules", self.report(&client)?.rules, |_| true, &["rule", "packets"], row)
            }
            What::Subscribers => {
                let mut report = self.report(&client)?;
                report.ports.retain(|port| wanted(&port.name));
                self.print_subscribers(&report)
            }
            What::Ports => {
                let header = [
                    "port",
                    "link",
                    "mtu",
                    "rate",
                    "policy",
                    "received",
                    "sent",
                    "mac and addresses",
                ];
                self.list(
                    "ports",
                    client.ask(&Request::Ports {})?,
                    |port: &PortInfo| wanted(&port.name),
                    &header,
                    port_row,
                )
            }
            What::Routes => {
                let keep = |route: &RouteInfo| {
                    self.port.is_none() || route.next.iter().any(|hop| wanted(&hop.port))
                };
                let routes: Vec<_> = client.ask(&Request::Routes { address: self.address })?;
                match self.address.filter(|_| routes.is_empty() && !self.json) {
                    Some(address) => print_text(&format!("There is no route to {address}.\n")),
                    None => {
                        self.list("routes", routes, keep, &["to", "via", "port", "from"], route_row)
                    }
                }
            }
            What::Neighbours => {
                let row = |n: &NeighbourInfo| {
                    vec![
                        n.ip.to_string(),
                        n.mac.clone().unwrap_or("-".to_owned()),
                        n.port.clone(),
                        n.state.clone(),
                    ]
                };
                self.list(
                    "neighbours",
                    client.ask(&Request::Neighbours {})?,
                    |n| wanted(&n.port),
                    &["ip", "mac", "port", "state"],
                    row,
                )
            }
        }
    }

    fn print_subscribers(&self, report: &Report) -> anyhow::Result<()> {
        #[derive(Serialize)]
        struct Listed<'a> {
            port: &'a str,
            #[serde(flatten)]
            subscriber: &'a MemberReport,
        }
        let (mut listed, mut text) = (Vec::new(), String::new());
        for (port, tree) in
            report.ports.iter().filter_map(|port| Some((&port.name, port.tree.as_ref()?)))
        {
            let mut found = tree.select(self.sort, self.find.as_deref().unwrap_or_default());
            found.truncate(self.limit.unwrap_or(usize::MAX));
            listed.extend(found.iter().map(|&subscriber| Listed { port, subscriber }));
            if !self.json {
                let (count, all, time) =
                    (found.len(), tree.subscribers.len(), duration(report.duration_ns as f64));
                text += &format!(
                    "{port}: {count} of the {all} subscribers that had traffic in {time}\n{}",
                    TreeReport::table(&found)
                );
            }
        }
        match self.json {
            true => self.list("subscribers", listed, |_| true, &[], |_| Vec::new()),
            false => print_text(if text.is_empty() { "No port has subscribers.\n" } else { &text }),
        }
    }

    fn report(&self, client: &Client) -> anyhow::Result<Report> {
        let histograms = self.histograms;
        let Some((program, args)) = self.command.split_first() else {
            return Ok(client.ask(&Request::Report {
                interval_ns: self.interval.map(|time| time.0),
                histograms,
            })?);
        };
        let ((), watch) = client.open(&Request::Watch { histograms })?;
        let status =
            std::process::Command::new(program).args(args).stdout(std::io::stderr()).status();
        let status =
            status.map_err(|error| BadInput(format!("cannot run `{program}`: {error}")))?;
        ensure!(status.success(), "`{program}` failed: {status}");
        Ok(client.end_watch(watch)?)
    }

    fn list<T: Serialize>(
        &self,
        key: &str,
        mut items: Vec<T>,
        keep: impl Fn(&T) -> bool,
        header: &[&str],
        row: impl Fn(&T) -> Vec<String>,
    ) -> anyhow::Result<()> {
        items.retain(keep);
        if self.json {
            let list = serde_json::to_string_pretty(&items)?.replace('\n', "\n  ");
            return print_text(&format!(
                "{{\n  \"version\": {},\n  \"{key}\": {list}\n}}\n",
                report::VERSION
            ));
        }
        let mut table = Table::new(header, header.len());
        items.iter().for_each(|item| table.row(row(item)));
        print_text(&table.to_string())
    }
}

fn port_row(port: &PortInfo) -> Vec<String> {
    // A VLAN shares all of these with its port.
    let own = |text: String| if port.vlans.is_empty() { text } else { String::new() };
    let mac = port.vlans.is_empty().then_some(&port.mac);
    vec![
        port.name.clone(),
        match (port.up, port.speed_bps.and_then(BitRate::new)) {
            (true, Some(speed)) => format!("up, {speed}"),
            (up, _) => if up { "up" } else { "down" }.to_owned(),
        },
        port.mtu.to_string(),
        own(BitRate::new(port.rate_bps).map(|rate| rate.to_string()).unwrap_or_default()),
        own(port.policy.clone().unwrap_or("-".to_owned())),
        own(port.rx_packets.to_string()),
        own(port.tx_packets.to_string()),
        Vec::from_iter(mac.into_iter().chain(&port.addresses).cloned()).join("\n"),
    ]
}

fn route_row(route: &RouteInfo) -> Vec<String> {
    let gateways = route.next.iter().map(|hop| {
        let weight = hop.weight.map(|weight| format!(" weight {weight}")).unwrap_or_default();
        hop.via.map_or("on link".to_owned(), |via| via.to_string()) + &weight
    });
    let via = if route.next.is_empty() {
        route.discard.clone().unwrap_or("blackhole".to_owned())
    } else {
        Vec::from_iter(gateways).join("\n")
    };
    vec![
        route.to.clone(),
        via,
        Vec::from_iter(route.next.iter().map(|hop| hop.port.as_str())).join("\n"),
        match (&route.protocol, route.metric) {
            (Some(protocol), Some(metric)) => {
                format!("{}, {protocol}, metric {metric}", route.source)
            }
            _ => route.source.clone(),
        },
    ]
}
