//! The router with Linux as its control plane, between real hosts and under real routing daemons.

mod daemons;
mod following;
mod full_table;
mod tables;
mod taps;

use crate::support::hosts::{Hosts, SOCKET};
use crate::support::*;

/// The manual's example, with `linux` in place of its section of that name.
fn example(linux: &str) -> String {
    let text = std::fs::read_to_string(in_repository("config/linux/laneway.yaml")).unwrap();
    let own = "linux:\n  accept: [tcp/22]\n";
    assert_holds(&text, own);
    text.replace(own, &format!("control: {{socket: control.sock}}\nlinux: {linux}\n"))
}

fn status(hosts: &Hosts) -> serde_json::Value {
    hosts.lab.json(&format!("show {SOCKET}"))["linux"].take()
}

fn reload(hosts: &Hosts, config: &str) {
    hosts.lab.write("config.yaml", config);
    hosts.lab.text(&format!("reload {SOCKET}"));
}

/// Runs `ip`'s commands in the router's namespace, and goes on past those that Linux refuses.
fn batch(hosts: &Hosts, commands: &str) -> String {
    hosts.lab.write("batch", format!("{commands}\n"));
    hosts.attempt("r", "ip -force -batch batch")
}
