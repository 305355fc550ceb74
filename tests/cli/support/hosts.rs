//! Two unmodified Linux hosts and a router between them, in network namespaces of their own.

use std::process::{Child, Command, Stdio};

use super::*;

/// `a` is 10.0.0.2 on the router's `lan`, and `b` is 10.1.0.2 on its `wan`.
pub const ROUTER: &str = "
control: {socket: control.sock}
neighbour_timeout: 1s
ports:
  - {name: lan, device: 'net_af_packet0,iface=ra', addresses: [10.0.0.1/24, '2001:db8::1/64']}
  - name: wan
    device: net_af_packet1,iface=rb
    addresses: [10.1.0.1/24, '2001:db8:1::1/64']
    rate: 50Mbit
    policy: fsb
classes: [{name: voice, dscp: EF, deadline: 5ms}, {name: data, dscp: 0, deadline: 100ms}]
policies:
  fsb: {scheduler: fsb, m: 4, thresholds: [50, 200]}
  hybrid: {scheduler: hybrid, upper_time: [100us, 100ms], limit: 200}
  mpp: {scheduler: mpp, probability: [0.95, 1], limit: 200}
";
pub const SOCKET: &str = "--socket control.sock";
pub const B: [&str; 2] = ["10.1.0.2", "2001:db8:1::2"];

pub struct Hosts {
    pub lab: Lab,
    /// How long a router or a background program may run, should the test not end it.
    pub patience: Duration,
    prefix: String,
    names: Vec<&'static str>,
    background: Vec<Child>,
}

impl Hosts {
    /// `None` if the test is skipped. The hosts' offloads are off.
    pub fn new() -> Option<Self> {
        having(&["ip", "ping", "traceroute", "tracepath", "iperf3", "ethtool"])?;
        let mut hosts = Self {
            lab: Lab::live(),
            patience: Duration::from_secs(120),
            prefix: format!("laneway-{}-", std::process::id()),
            names: Vec::new(),
            background: Vec::new(),
        };
        for name in ["a", "r", "b"] {
            hosts.add(name)?;
        }
        // Only the router may speak for its side.
        hosts.sh("r", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6");
        for (host, v4, v6) in [("a", "10.0.0", "2001:db8:"), ("b", "10.1.0", "2001:db8:1:")] {
            let namespace = hosts.namespace(host);
            hosts.sh("r", &format!("ip link add r{host} type veth peer name eth0 netns {namespace} && ip link set r{host} up"));
            hosts.sh(host, &format!(
                "echo 0 > /proc/sys/net/ipv6/conf/eth0/accept_dad && ethtool -K eth0 tx off && ip link set eth0 up && \
                 ip addr add {v4}.2/24 dev eth0 && ip addr add {v6}:2/64 dev eth0 && \
                 ip route add default via {v4}.1 && ip route add default via {v6}:1"
            ));
        }
        eventually("the links came up", || {
            hosts.sh("r", "ip link").matches("state UP").count() == 2
        });
        Some(hosts)
    }

    /// Makes a namespace that has only its loopback.
    pub fn add(&mut self, name: &'static str) -> Option<()> {
        let made =
            Command::new("ip").args(["netns", "add", &self.namespace(name)]).output().unwrap();
        if !made.status.success() {
            return skip("network namespaces cannot be made; run as root");
        }
        self.names.push(name);
        self.sh(name, "ip link set lo up");
        Some(())
    }

    pub fn namespace(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn command(&self, host: &str, script: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(host), "sh", "-c", script]);
        command.current_dir(self.lab.path("")).env("LC_ALL", "C").stdin(Stdio::null());
        command
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn sh(&self, host: &str, script: &str) -> String {
        let output = self.command(host, script).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// All that a script prints, whether or not it succeeds.
    pub fn attempt(&self, host: &str, script: &str) -> String {
        self.sh(host, &format!("{{ {script}; }} 2>&1; true"))
    }

    /// Runs one program until the test ends.
    pub fn spawn(&mut self, host: &str, program: &str) {
        let mut command =
            self.command(host, &format!("exec timeout -k 3 {} {program}", self.patience.as_secs()));
        self.background.push(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    }

    /// Ends every program that was [spawned](Self::spawn).
    pub fn end_background(&mut self) {
        for child in &self.background {
            let _ = kill_process(Pid::from_child(child), Signal::TERM);
        }
        self.background.drain(..).for_each(|mut child| drop(child.wait()));
    }

    pub fn serve_iperf(&mut self) {
        self.spawn("b", "iperf3 -s");
        eventually("iperf3 listened", || self.sh("b", "ss -ltn").contains("5201"));
    }

    pub fn start(&self, config: &str) -> Running {
        self.lab.write("config.yaml", config);
        self.start_file("r", "config.yaml")
    }

    pub fn start_file(&self, host: &str, file: &str) -> Running {
        let (laneway, seconds) = (env!("CARGO_BIN_EXE_laneway"), self.patience.as_secs());
        Running::start(
            self.command(
                host,
                &format!("exec '{laneway}' run {file} --json --duration {seconds}s"),
            ),
        )
    }

    /// The round trips in milliseconds, in order of size. Every ping must be answered.
    #[track_caller]
    pub fn ping(&self, host: &str, count: usize, args: &str) -> Vec<f64> {
        // Without a deadline, ping waits for the last answer only twice as long as for the others. With
        // one it sends more until it has enough, so the last answer's number shows whether any was lost.
        let output = self.attempt(host, &format!("ping -n -c {count} -i 0.02 -w 10 {args}"));
        let times = round_trips(&output);
        let is_answered = |number| output.contains(&format!(": icmp_seq={number} "));
        assert!(times.len() >= count && (1..=count).all(is_answered), "{output}");
        times
    }

    pub fn answers(&self, host: &str, address: &str) -> bool {
        self.attempt(host, &format!("ping -c 1 -W 0.3 {address}")).contains("time=")
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        self.end_background();
        for name in &self.names {
            let _ = Command::new("ip").args(["netns", "del", &self.namespace(name)]).output();
        }
    }
}

/// The times in `ping`'s output, in milliseconds and in order of size.
pub fn round_trips(output: &str) -> Vec<f64> {
    let time = |line: &str| line.split_once("time=")?.1.split(' ').next()?.parse().ok();
    let mut times = Vec::from_iter(output.lines().filter_map(time));
    times.sort_by(f64::total_cmp);
    times
}
