//! Prometheus metrics, in its text format, over as much HTTP as a scraper needs.

mod edge;

use std::fmt::{Display, Write as _};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;

use laneway_lab::report::FollowerStatus;
use laneway_qos::ClassStats;
use laneway_qos::units::{BitRate, Nanos};

use super::Refusal;
use super::daemon::{Daemon, DaemonHandle};
use crate::datapath::LcoreTime;

const LONGEST_REQUEST: u64 = 16 << 10;
/// However many scrape, the page is made at most this often.
const FRESH_FOR: Nanos = Nanos::from_millis(100);

pub(super) fn serve<S>(mut client: &S, daemon_handle: &DaemonHandle) -> io::Result<()>
where
    for<'a> &'a S: Read + Write,
{
    let mut lines = BufReader::new(client.take(LONGEST_REQUEST)).lines();
    let request = lines.next().transpose()?.unwrap_or_default();
    while lines.next().transpose()?.is_some_and(|header| !header.is_empty()) {}

    let answer = |page: Result<Arc<str>, Refusal>| match page {
        Ok(page) => ("200 OK", page),
        Err(refusal) => ("503 Service Unavailable", refusal.message.into()),
    };
    let (status, body) = match request.split([' ', '?']).collect::<Vec<_>>()[..] {
        ["GET" | "HEAD", "/metrics" | "/", ..] => answer(daemon_handle.call(page)),
        ["GET" | "HEAD", "/metrics/subscribers", ..] => {
            let counts = daemon_handle
                .call(|daemon| (daemon.router.config().clone(), daemon.router.edge_counts(true)));
            answer(counts.map(|(config, counts)| edge::subscribers_page(&config, &counts).into()))
        }
        _ => ("404 Not Found", "Laneway serves GET /metrics and /metrics/subscribers.\n".into()),
    };
    let kind = "Content-Type: text/plain; version=0.0.4; charset=utf-8";
    let head = format!(
        "HTTP/1.1 {status}\r\n{kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all(head.as_bytes())?;
    client.write_all(if request.starts_with("HEAD") { &[] } else { body.as_bytes() })
}

fn page(daemon: &mut Daemon) -> Arc<str> {
    let now = daemon.router.now();
    match &daemon.metrics {
        Some((made, page)) if now < *made + FRESH_FOR => page.clone(),
        _ => {
            daemon.collect();
            daemon.metrics.insert((now, render(daemon).into())).1.clone()
        }
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(self.0, "# HELP laneway_{name} {help}\n# TYPE laneway_{name} {kind}");
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let _ = match labels {
            "" => writeln!(self.0, "laneway_{name} {value}"),
            _ => writeln!(self.0, "laneway_{name}{{{labels}}} {value}"),
        };
    }
}

fn label(key: &str, value: &str) -> String {
    format!("{key}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn render(daemon: &Daemon) -> String {
    let (config, total, mut page) = (daemon.router.config(), &daemon.total, Page::default());
    let alone = |value: u64| [(String::new(), value)];
    let drops = total.drops.iter().map(|(reason, count)| (label("reason", reason.name()), count));
    page.family(
        "dropped_packets_total",
        "counter",
        "Packets that did not leave, by reason.",
        drops,
    );
    page.family(
        "generated_packets_total",
        "counter",
        "Packets that the router made.",
        alone(total.generated),
    );
    page.family(
        "delivered_packets_total",
        "counter",
        "Packets that the router took for itself.",
        alone(total.delivered),
    );
    page.family(
        "fragmented_packets_total",
        "counter",
        "Packets that left as fragments.",
        alone(total.fragmented),
    );
    let reloads = ["applied", "refused"]
        .map(|result| label("result", result))
        .into_iter()
        .zip(daemon.reloads);
    page.family("reloads_total", "counter", "Reloads, by result.", reloads);
    daemon.router.linux_status().into_iter().for_each(|status| render_linux(&mut page, status));
    render_lcores(&mut page, &total.lcores);

    let ports = || config.ports.iter().map(|port| label("port", &port.name));
    let links = daemon.router.links();
    page.family(
        "port_received_packets_total",
        "counter",
        "Frames received.",
        ports().zip(total.ports.iter().map(|p| p.rx_packets)),
    );
    page.family(
        "port_sent_packets_total",
        "counter",
        "Frames sent.",
        ports().zip(total.ports.iter().map(|p| p.tx_packets)),
    );
    page.family(
        "port_up",
        "gauge",
        "Whether the link is up.",
        ports().zip(links.iter().map(|(_, state)| u8::from(state.up))),
    );
    let in_bytes = |rate: BitRate| rate.bits_per_second() as f64 / 8.0;
    let rates = links.iter().map(|(link, _)| in_bytes(link.rate));
    page.family(
        "port_rate_bytes_per_second",
        "gauge",
        "The rate that the port is shaped to.",
        ports().zip(rates),
    );
    page.family(
        "port_speed_bytes_per_second",
        "gauge",
        "The link's speed; 0 if it is down or will not say.",
        ports().zip(links.iter().map(|(_, state)| state.speed.map_or(0.0, in_bytes))),
    );
    let losses = ports().zip(&total.ports).flat_map(|(port, counts)| {
        counts.nic.named().map(|(kind, count)| (format!("{port},{}", label("kind", kind)), count))
    });
    page.family("port_nic_losses_total", "counter", "Losses by the NIC's own count.", losses);

    let classes: Vec<(String, &ClassStats)> = (ports().zip(&total.ports))
        .flat_map(|(port, counts)| {
            config
                .classes
                .iter()
                .map(move |class| format!("{port},{}", label("class", &class.name)))
                .zip(&counts.classes)
        })
        .collect();
    render_classes(&mut page, &classes);
    edge::render(&mut page, config, &daemon.router.edge_counts(false));
    page.0
}

fn render_lcores(page: &mut Page, lcores: &[LcoreTime]) {
    let mut family = |name, help, value: fn(&LcoreTime) -> Nanos| {
        let sample =
            |time: &LcoreTime| (label("lcore", &time.cpu.to_string()), value(time).as_secs());
        page.family(name, "counter", help, lcores.iter().map(sample));
    };
    family("lcore_busy_seconds_total", "Time in rounds that moved packets.", |time| time.busy);
    family("lcore_seconds_total", "All of the lcore's time, busy or not.", |time| time.elapsed);
}

fn render_linux(page: &mut Page, status: FollowerStatus) {
    for (name, kind, help, value) in [
        ("routes", "gauge", "Routes in the copy of Linux's table.", status.routes),
        ("in_step", "gauge", "Whether every known change has been made.", status.in_step.into()),
        (
            "table_full",
            "gauge",
            "Whether routes past max_routes are left out.",
            status.is_full.into(),
        ),
        ("dumps_total", "counter", "Times that Linux's whole table was read.", status.dumps),
        ("overruns_total", "counter", "Times that Linux dropped notifications.", status.overruns),
        ("unusable_total", "counter", "Messages and routes that were left out.", status.unusable),
    ] {
        page.family(&format!("linux_{name}"), kind, help, [(String::new(), value)]);
    }
}

fn render_classes(page: &mut Page, classes: &[(String, &ClassStats)]) {
    let mut family = |name, kind, help, value: fn(&ClassStats) -> u64| {
        page.family(
            name,
            kind,
            help,
            classes.iter().map(|(labels, stats)| (labels.clone(), value(stats))),
        );
    };
    family("class_offered_packets_total", "counter", "Packets that reached the class.", |stats| {
        stats.offered
    });
    family("class_sent_packets_total", "counter", "Packets sent.", ClassStats::sent);
    family("class_sent_bytes_total", "counter", "Bytes sent, without the FCS.", |stats| {
        stats.sent_bytes
    });
    family("class_dropped_packets_total", "counter", "Packets dropped at the output.", |stats| {
        stats.dropped
    });
    family(
        "class_aqm_dropped_packets_total",
        "counter",
        "Of those, dropped early by an AQM.",
        |stats| stats.aqm_dropped,
    );
    family("class_marked_packets_total", "counter", "Packets sent with an ECN mark.", |stats| {
        stats.marked
    });
    family("class_late_packets_total", "counter", "Packets sent past their deadline.", |stats| {
        stats.deadline_missed
    });
    family("class_queued_packets", "gauge", "Packets waiting now.", ClassStats::queued);

    // 1, 2 and 5 in each decade from a microsecond to five seconds.
    let limits: Vec<Nanos> =
        (3..10).flat_map(|power| [1, 2, 5].map(|digit| Nanos(digit * 10u64.pow(power)))).collect();
    page.family::<u64>(
        "class_delay_seconds",
        "histogram",
        "From arrival to the start of transmission.",
        [],
    );
    for (labels, stats) in classes {
        let bounded = limits
            .iter()
            .map(|limit| limit.as_secs().to_string())
            .zip(stats.delay.counts_up_to(&limits));
        for (limit, count) in bounded.chain([("+Inf".to_owned(), stats.sent())]) {
            page.sample("class_delay_seconds_bucket", &format!("{labels},le=\"{limit}\""), count);
        }
        page.sample("class_delay_seconds_sum", labels, stats.delay.sum() as f64 / 1e9);
        page.sample("class_delay_seconds_count", labels, stats.sent());
    }
}
