//! Serving one client of the control socket.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use laneway_lab::report::Report;
use laneway_packet::ndp;
use serde::Serialize;

use super::daemon::{Daemon, DaemonHandle};
use super::protocol::{
    HopInfo, LONGEST_REQUEST, NeighbourInfo, PortInfo, Refusal, Request, RouteInfo,
};
use super::reply::{answer, has_left};
use super::{capture, recording};
use crate::route::{Interface, NextHop};
use crate::router::{ListedRoute, RouteSource, RouteView};

pub(super) fn serve(client: &UnixStream, daemon_handle: &DaemonHandle) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new(client.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    match serde_json::from_slice(&line) {
        Err(error) => {
            answer::<()>(client, Err(Refusal::bad_input(format!("that is not a request: {error}"))))
        }
        Ok(Request::Report { interval_ns: None, histograms }) => {
            answer(client, daemon_handle.call(move |daemon| daemon.report(histograms)))
        }
        Ok(Request::Report { interval_ns: Some(nanos), histograms }) => {
            answer(client, watched(daemon_handle, histograms, || pause(client, nanos)))
        }
        Ok(Request::Watch { histograms }) => {
            answer(client, watched(daemon_handle, histograms, || await_word(client)))
        }
        Ok(Request::Ports {}) => answer(client, daemon_handle.call(ports)),
        Ok(Request::Neighbours {}) => {
            answer(client, daemon_handle.call(|daemon| neighbours(daemon)))
        }
        Ok(Request::Routes { address }) => answer(
            client,
            daemon_handle.call(move |daemon| Routes(daemon.router.routes(), address)),
        ),
        Ok(Request::Reload { policy }) => {
            answer(client, daemon_handle.call(move |daemon| daemon.reload(policy)).flatten())
        }
        Ok(Request::Capture(spec)) => capture::serve(client, daemon_handle, spec),
        Ok(Request::Record(spec)) => recording::serve(client, daemon_handle, spec),
    }
}

/// The report of the time that `wait` takes.
fn watched(
    daemon_handle: &DaemonHandle,
    histograms: bool,
    wait: impl FnOnce(),
) -> Result<Report, Refusal> {
    let watch = daemon_handle.call(Daemon::begin_watch)?;
    wait();
    daemon_handle.call(move |daemon| daemon.end_watch(watch, histograms))
}

fn pause(client: &UnixStream, nanos: u64) {
    let start = Instant::now();
    while let Some(left) =
        Duration::from_nanos(nanos).checked_sub(start.elapsed()).filter(|_| !has_left(client))
    {
        std::thread::sleep(left.min(Duration::from_millis(200)));
    }
}

fn await_word(mut client: &UnixStream) {
    // However it ends, the watch is over.
    let _ = answer(client, Ok(()))
        .and_then(|()| client.set_read_timeout(None))
        .and_then(|()| client.read(&mut [0; 64]));
}

fn ports(daemon: &mut Daemon) -> Vec<PortInfo> {
    let report = daemon.report(false);
    let (config, macs) = (daemon.router.config(), daemon.router.macs());
    let info = |interface: &Interface| {
        let index = interface.link.port();
        let (port, mac) = (&report.ports[index], macs[index]);
        let addresses = interface.addresses.iter().map(ToString::to_string);
        PortInfo {
            name: interface.name.clone(),
            device: config.ports[index]
                .device
                .as_ref()
                .map_or("", |device| device.name())
                .to_owned(),
            up: port.link.is_some_and(|link| link.up),
            speed_bps: port.link.and_then(|link| link.speed_bps),
            mac: mac.to_string(),
            mtu: interface.mtu,
            vlans: interface.link.vlans.into_iter().filter(|&vlan| vlan != 0).collect(),
            addresses: addresses.chain([format!("{}/64", ndp::link_local(mac))]).collect(),
            rate_bps: port.rate_bps,
            policy: port.policy.clone(),
            rx_packets: port.rx_packets,
            tx_packets: port.tx_packets,
        }
    };
    config.topology.interfaces.iter().map(info).collect()
}

fn neighbours(daemon: &Daemon) -> Vec<NeighbourInfo> {
    let list = daemon.router.with_stack(|stack| stack.neighbours.list());
    let info = |(link, ip, mac, standing): (
        _,
        _,
        Option<laneway_packet::Mac>,
        crate::route::NeighbourState,
    )| {
        NeighbourInfo {
            ip,
            port: daemon.router.topology().name_of(link).to_owned(),
            mac: mac.map(|mac| mac.to_string()),
            state: format!("{standing:?}").to_lowercase(),
        }
    };
    list.into_iter().map(info).collect()
}

/// The answer to `show routes`. It is serialized a route at a time, since there may be millions.
struct Routes(RouteView, Option<std::net::IpAddr>);

impl Serialize for Routes {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let hop = |(hop, weight): (NextHop, u32)| HopInfo {
            port: self.0.topology.name_of(hop.link).to_owned(),
            via: hop.via,
            weight: (weight > 1).then_some(weight),
        };
        let info = |route: ListedRoute| {
            let (source, origin) = match route.source {
                RouteSource::Connected => ("connected", None),
                RouteSource::Static => ("static", None),
                RouteSource::Linux(origin) => ("linux", origin),
            };
            RouteInfo {
                to: route.to.to_string(),
                next: route.next.into_iter().map(hop).collect(),
                discard: route.ending.map(str::to_owned),
                source: source.to_owned(),
                protocol: origin.map(|origin| origin.protocol_name()),
                metric: origin.map(|origin| origin.metric),
            }
        };
        match self.1 {
            Some(address) => out.collect_seq(self.0.look_up(address).map(info)),
            None => out.collect_seq(self.0.all().map(info)),
        }
    }
}
