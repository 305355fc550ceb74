//! Running the binary in a folder of its own.

pub mod frames;
pub mod hosts;
mod terminal;

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::Receiver;
use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// Routers spin, and must not be kept from their CPUs by other tests.
static MACHINE: RwLock<()> = RwLock::new(());

enum Claim {
    Shared { _guard: RwLockReadGuard<'static, ()> },
    Whole { _guard: RwLockWriteGuard<'static, ()> },
}

pub struct Lab {
    folder: tempfile::TempDir,
    _claim: Claim,
}

impl Lab {
    /// For commands that start no router.
    pub fn offline() -> Self {
        Self::new(Claim::Shared { _guard: MACHINE.read().unwrap_or_else(|e| e.into_inner()) })
    }

    pub fn live() -> Self {
        Self::new(Claim::Whole { _guard: MACHINE.write().unwrap_or_else(|e| e.into_inner()) })
    }

    fn new(claim: Claim) -> Self {
        Self { folder: tempfile::tempdir().unwrap(), _claim: claim }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write_pcap(&self, name: &str, frames: &[Vec<u8>]) {
        let header = PcapHeader { snaplen: 1 << 18, ..PcapHeader::default() };
        let mut writer =
            PcapWriter::with_header(File::create(self.path(name)).unwrap(), header).unwrap();
        for frame in frames {
            writer
                .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap())
                .unwrap();
        }
    }

    /// Each frame, with the time at which it was captured.
    pub fn read_timed_pcap(&self, name: &str) -> Vec<(Duration, Vec<u8>)> {
        let mut reader = PcapReader::new(File::open(self.path(name)).unwrap()).unwrap();
        let next =
            || reader.next_packet().map(Result::unwrap).map(|p| (p.timestamp(), p.data().to_vec()));
        std::iter::from_fn(next).collect()
    }

    pub fn read_pcap(&self, name: &str) -> Vec<Vec<u8>> {
        self.read_timed_pcap(name).into_iter().map(|(_, frame)| frame).collect()
    }

    /// `args` are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_laneway"));
        command.args(args.split_whitespace()).current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    /// Standard output of a command that must succeed.
    pub fn text(&self, args: &str) -> String {
        succeeded(self.command(args).output().unwrap())
    }

    pub fn json(&self, args: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{args} --json"))).unwrap()
    }

    /// Standard error of a command that must fail with `status`.
    pub fn failure(&self, args: &str, status: i32) -> String {
        let output = self.command(args).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(status), "{errors}");
        assert!(output.stdout.is_empty());
        errors
    }

    /// Runs `config` to its end, and checks that the report accounts for everything.
    pub fn run(&self, config: &str, args: &str) -> Value {
        self.write("config.yaml", config);
        accounted(self.json(&format!("run config.yaml {args}")))
    }

    /// Starts `config`, and returns once it forwards.
    pub fn start(&self, config: &str) -> Running {
        self.write("config.yaml", config);
        Running::start(self.command("run config.yaml --json --duration 120s"))
    }
}

pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A router that is killed if its test ends first.
pub struct Running {
    child: Child,
    log: Receiver<String>,
    /// All that it logged before it began to forward.
    pub start_log: String,
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let (sender, log) = std::sync::mpsc::channel();
        std::thread::spawn(move || lines.into_iter().try_for_each(|line| sender.send(line)));
        let mut running = Self { child, log, start_log: String::new() };
        running.start_log = running.await_log("forwarding");
        running
    }

    /// Reads the log up to a line that holds `words`, and returns what was read.
    #[track_caller]
    pub fn await_log(&mut self, words: &str) -> String {
        let mut passed = String::new();
        while let Ok(line) = self.log.recv_timeout(Duration::from_secs(60)) {
            passed += &format!("{line}\n");
            if line.contains(words) {
                return passed;
            }
        }
        panic!("the router did not log `{words}`:\n{passed}");
    }

    /// A field of `/proc/PID/status`, such as `VmRSS`.
    pub fn status(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// Each thread's name, and the CPUs that it may use as Linux lists them.
    pub fn threads(&self) -> Vec<(String, String)> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
        let thread = |task: std::io::Result<std::fs::DirEntry>| {
            let status = std::fs::read_to_string(task.ok()?.path().join("status")).ok()?;
            let field = |name| {
                Some(status.lines().find_map(|line| line.strip_prefix(name))?.trim().to_owned())
            };
            field("Name:").zip(field("Cpus_allowed_list:"))
        };
        tasks.filter_map(thread).collect()
    }

    pub fn open_files(&self) -> u64 {
        std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count() as u64
    }

    /// The share of a CPU that it takes over the next half second.
    pub fn cpu_share(&self) -> f64 {
        let ticks = || -> u64 {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
            stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
        };
        let before = ticks();
        std::thread::sleep(Duration::from_millis(500));
        (ticks() - before) as f64 / 50.0
    }

    pub fn metrics_address(&self) -> String {
        self.start_log.split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned()
    }

    pub fn scrape(&self, path: &str) -> String {
        let mut stream = std::net::TcpStream::connect(self.metrics_address()).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: router\r\n\r\n").unwrap();
        let response = std::io::read_to_string(stream).unwrap();
        assert!(response.starts_with("HTTP/1.1 200 OK"));
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for it to end by itself, and returns its exit status.
    pub fn status_at_exit(mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }

    /// Sends `signal`, and returns the closing report, which must account for everything.
    pub fn stop(mut self, signal: Signal) -> Value {
        self.signal(signal);
        let mut report = String::new();
        self.child.stdout.take().unwrap().read_to_string(&mut report).unwrap();
        assert!(self.child.wait().unwrap().success());
        accounted(serde_json::from_str(&report).unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn accounted(report: Value) -> Value {
    let ports = list(&report["ports"]);
    let classes = || ports.iter().flat_map(|port| list(&port["classes"]));
    let dropped: u64 = report["drops"].as_object().unwrap().values().map(count).sum();
    let taken = count(&report["delivered"]) + count(&report["fragmented"]);
    let left = sum(ports, "tx_packets") + taken + dropped + sum(classes(), "queued");
    assert_eq!(sum(ports, "rx_packets") + count(&report["generated"]), left, "{report:#}");
    assert_eq!(report["buffers"]["leaked"], 0);
    report
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

pub fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub fn sum<'a>(items: impl IntoIterator<Item = &'a Value>, field: &str) -> u64 {
    items.into_iter().map(|item| count(&item[field])).sum()
}

#[track_caller]
pub fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    let error = measured / expected - 1.0;
    assert!(error.abs() <= tolerance, "{measured} is {:+.2}% from {expected}", error * 100.0);
}

/// Polls for up to ten seconds.
#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    within(10, what, holds);
}

#[track_caller]
pub fn within(seconds: u64, what: &str, mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed().as_secs() < seconds, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn assert_holds(text: &str, words: &str) {
    assert!(text.contains(words), "no `{words}` in:\n{text}");
}

/// Whether all of `programs` are on the PATH; if not, the test is skipped.
pub fn having(programs: &[&str]) -> Option<()> {
    match programs.iter().find(|program| !is_installed(program)) {
        Some(missing) => skip(&format!("`{missing}` is not installed")),
        None => Some(()),
    }
}

pub fn is_installed(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap())
        .any(|folder| folder.join(program).exists())
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Whether the kernel and DPDK have AF_XDP; if not, the test is skipped.
pub fn having_af_xdp() -> Option<()> {
    let folder = Command::new("pkg-config").args(["--variable=libdir", "libdpdk"]).output();
    let folder = PathBuf::from(succeeded(folder.unwrap()).trim());
    if !std::fs::read_to_string("/proc/net/protocols").unwrap().contains("XDP") {
        skip("the kernel has no AF_XDP")
    } else if !folder.join("librte_net_af_xdp.so").exists() {
        skip("DPDK has no af_xdp driver")
    } else {
        Some(())
    }
}

/// Two CPUs to forward on; or none, and a word that the test was skipped.
pub fn two_cpus() -> Option<[usize; 2]> {
    match core_affinity::get_core_ids().unwrap()[..] {
        [.., first, second] => Some([first.id, second.id]),
        _ => skip("it needs two CPUs"),
    }
}

/// Says past the test harness's capture that the test was skipped. In CI that is a failure.
pub fn skip<T>(reason: &str) -> Option<T> {
    assert!(std::env::var_os("CI").is_none(), "this test must run in CI, but {reason}");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
    None
}
