//! The control socket's messages: one line of JSON each way.

use std::net::IpAddr;

use laneway_lab::report::Report;
use serde::{Deserialize, Serialize};

/// Longer requests are refused.
pub const LONGEST_REQUEST: u64 = 64 << 10;

/// What a client asks of the router over the control socket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    /// Since the start, or over the next `interval_ns`.
    Report {
        interval_ns: Option<u64>,
        #[serde(default)]
        histograms: bool,
    },
    /// Answered at once, and again with the report of the time between when the client sends another line.
    Watch {
        #[serde(default)]
        histograms: bool,
    },
    Ports {},
    /// All of them, or the one that packets to `address` take.
    Routes {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        address: Option<IpAddr>,
    },
    Neighbours {},
    /// `policy` holds until the next reload.
    Reload {
        policy: Option<String>,
    },
    /// After the answer comes pcapng, until the capture ends.
    Capture(CaptureSpec),
    /// After the answer comes a CSV trace, until the time is up or the client sends another line.
    /// A second answer ends it.
    Record(RecordSpec),
}

/// A request to record: which port's arrivals, and for how long.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecordSpec {
    pub port: Option<String>,
    pub duration_ns: u64,
}

/// The summary of a finished recording, with the router's report of the same time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recorded {
    #[serde(flatten)]
    pub report: Report,
    pub port: String,
    pub packets: u64,
    pub missed: u64,
}

/// A request to capture frames: on which port, when to stop, and how much of each to keep.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CaptureSpec {
    pub port: Option<String>,
    pub count: Option<u64>,
    pub duration_ns: Option<u64>,
    pub snap_length: Option<usize>,
}

/// The router's reply to a [`Request`]: the result, or why there is none.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer<T> {
    Ok(T),
    Error(Refusal),
}

/// Why the router did not carry out a request.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub message: String,
    /// Whether the request or the configuration is at fault, rather than the router or its host.
    pub bad_input: bool,
}

impl Refusal {
    pub fn bad_input(message: impl ToString) -> Self {
        Self { message: message.to_string(), bad_input: true }
    }

    pub fn failure(message: impl ToString) -> Self {
        Self { message: message.to_string(), bad_input: false }
    }
}

/// A port, or a VLAN on one, as `show ports` lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PortInfo {
    pub name: String,
    pub device: String,
    pub up: bool,
    #[serde(default)]
    pub speed_bps: Option<u64>,
    pub mac: String,
    pub mtu: u16,
    pub vlans: Vec<u16>,
    pub addresses: Vec<String>,
    pub rate_bps: u64,
    pub policy: Option<String>,
    /// Those of the whole port.
    pub rx_packets: u64,
    pub tx_packets: u64,
}

/// A route, as `show routes` lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteInfo {
    pub to: String,
    /// Empty for a route that discards.
    pub next: Vec<HopInfo>,
    /// How it discards: `blackhole`, `unreachable` or `prohibit`; or else `local` or `broadcast`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discard: Option<String>,
    /// `connected`, `static` or `linux`.
    #[serde(default)]
    pub source: String,
    /// These two are only of Linux's routes: who installed it, and its metric.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metric: Option<u32>,
}

/// One next hop of a [`RouteInfo`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HopInfo {
    pub port: String,
    pub via: Option<IpAddr>,
    /// `None` for 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
}

/// An entry of the ARP or IPv6 neighbour table, as `show neighbours` lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighbourInfo {
    pub ip: IpAddr,
    pub port: String,
    pub mac: Option<String>,
    pub state: String,
}
