//! A Debian machine under QEMU, with a NIC on each of two NUMA nodes.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use crate::support::*;

/// At 0000:81:00.0 on node 1, and at 0000:41:00.0 on node 0.
pub const LAN: usize = 0;
pub const WAN: usize = 1;

pub struct Guest {
    qemu: Child,
    shell: BufReader<UnixStream>,
    monitor: UnixStream,
    wires: Vec<(UnixStream, Receiver<Vec<u8>>)>,
    pub lab: Lab,
}

impl Guest {
    /// Each NIC has one queue, and its wire is for [`Self::send`] and [`Self::receive`].
    pub fn boot(model: &str, iommu: bool) -> Self {
        Self::boot_with(model, iommu, false)
    }

    /// Each NIC has two pairs of queues. QEMU gives those only to taps, so its wires are the
    /// interfaces `wire0` and `wire1`, [outside](Self::outside).
    pub fn boot_multi_queue() -> Self {
        Self::boot_with("virtio-net-pci,mq=on,vectors=6", false, true)
    }

    fn boot_with(model: &str, iommu: bool, taps: bool) -> Self {
        let image = std::env::var("LANEWAY_GUEST").expect("scripts/pci-test runs this");
        let lab = Lab::live();
        let listeners = ["shell", "monitor", "nic0", "nic1"]
            .map(|name| UnixListener::bind(lab.path(name)).unwrap());
        let mut args =
            "-M q35,kernel-irqchip=split -accel tcg -cpu max -smp 2,sockets=2 -m 3G -nodefaults \
             -display none -snapshot \
             -serial file:console -serial unix:shell -monitor unix:monitor"
                .to_owned();
        if iommu {
            args += " -device intel-iommu,intremap=on";
        }
        for (nic, node, bus) in [(WAN, 0, 0x40), (LAN, 1, 0x80)] {
            let wire = match taps {
                true => format!("tap,ifname=wire{nic},queues=2,script=no,downscript=no"),
                false => format!("stream,server=off,addr.type=unix,addr.path=nic{nic}"),
            };
            args += &format!(
                " -object memory-backend-ram,id=ram{node},size=1536M -numa node,cpus={node},memdev=ram{node} \
                 -device pxb-pcie,id=bridge{node},bus=pcie.0,bus_nr={bus},numa_node={node} \
                 -device pcie-root-port,id=slot{node},bus=bridge{node},chassis={node} \
                 -netdev {wire},id=wire{nic} \
                 -device {model},id=nic{nic},bus=slot{node},netdev=wire{nic},romfile=,mac=02:00:00:00:00:0{}",
                2 * nic + 1
            );
        }
        let qemu = Command::new("unshare")
            .args(["--net", "qemu-system-x86_64"])
            .args(args.split_whitespace())
            .args(["-kernel", &format!("{image}/vmlinuz"), "-initrd", &format!("{image}/initrd.img")])
            .args(["-drive", &format!("file={image}/disk.img,format=raw,if=none,id=disk")])
            .args(["-device", "virtio-blk-pci,drive=disk,bus=pcie.0", "-append"])
            .arg("root=/dev/vda rw console=ttyS0 quiet intel_iommu=on systemd.wants=test-shell.service")
            .current_dir(lab.path(""))
            .stdin(Stdio::null())
            .spawn()
            .unwrap();
        let mut accepted = listeners.iter().map(|listener| {
            let patience = Some(Duration::from_secs(30));
            rustix::net::sockopt::set_socket_timeout(
                listener,
                rustix::net::sockopt::Timeout::Recv,
                patience,
            )
            .unwrap();
            listener.accept().expect("QEMU did not start").0
        });
        let [shell, monitor] = [(); 2].map(|()| accepted.next().unwrap());
        shell.set_read_timeout(Some(Duration::from_secs(240))).unwrap();
        let sockets = accepted.take(if taps { 0 } else { 2 });
        let wires = sockets.map(|wire| (wire.try_clone().unwrap(), listen(wire))).collect();
        let mut guest = Self { qemu, shell: BufReader::new(shell), monitor, wires, lab };
        guest.await_prompt();
        guest
    }

    pub fn reboot(&mut self) {
        writeln!(self.shell.get_mut(), "systemctl reboot").unwrap();
        self.await_prompt();
    }

    /// The exit status, and all that was printed.
    pub fn attempt(&mut self, script: &str) -> (i32, String) {
        writeln!(self.shell.get_mut(), "{{ {script}\n}} </dev/null; echo \"@@ $?\"").unwrap();
        self.await_prompt()
    }

    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        let (status, output) = self.attempt(script);
        assert_eq!(
            status,
            0,
            "{script}\n{output}\n{}",
            self.attempt("journalctl -n 30 --no-pager").1
        );
        output
    }

    #[track_caller]
    pub fn json(&mut self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    pub fn write(&mut self, path: &str, text: &str) {
        self.sh(&format!("cat >{path} <<'END'\n{text}\nEND"));
    }

    /// Repeats `script` until it succeeds, for up to a minute.
    #[track_caller]
    pub fn until(&mut self, script: &str) {
        self.sh(&format!("SECONDS=0; until {script}; do ((SECONDS < 60)) || break; sleep 0.2; done; ((SECONDS < 60))"));
    }

    pub fn plug(&mut self, nic: usize, up: bool) {
        writeln!(self.monitor, "set_link nic{nic} {}", if up { "on" } else { "off" }).unwrap();
    }

    /// Runs `script` in QEMU's own network namespace.
    #[track_caller]
    pub fn outside(&self, script: &str) -> String {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.qemu.id().to_string(), "bash", "-ec", script]);
        succeeded(command.current_dir(self.lab.path("")).output().unwrap())
    }

    /// How many buffers QEMU has taken from one of a virtio NIC's queues, up to 65,535.
    pub fn virtio_buffers(&mut self, nic: usize, queue: usize) -> u64 {
        let device = format!("/machine/peripheral/nic{nic}/virtio-backend");
        writeln!(self.monitor, "info virtio-queue-status {device} {queue}").unwrap();
        let mut lines = BufReader::new(&self.monitor).lines().map(Result::unwrap);
        let used =
            lines.find_map(|line| line.trim().strip_prefix("used_idx:")?.trim().parse().ok());
        used.expect("QEMU did not answer")
    }

    pub fn send(&mut self, nic: usize, frame: &[u8]) {
        let length = (frame.len() as u32).to_be_bytes();
        self.wires[nic].0.write_all(&[&length, frame].concat()).unwrap();
    }

    /// What `nic` sends until it has been silent for a second.
    pub fn gather(&self, nic: usize) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.wires[nic].1.recv_timeout(Duration::from_secs(1)).ok()).collect()
    }

    #[track_caller]
    pub fn receive(&self, nic: usize) -> Vec<u8> {
        self.wires[nic].1.recv_timeout(Duration::from_secs(20)).expect("no frame came")
    }

    fn await_prompt(&mut self) -> (i32, String) {
        let mut output = String::new();
        loop {
            let mut line = String::new();
            if !self.shell.read_line(&mut line).is_ok_and(|read| read > 0) {
                panic!("the guest is silent:\n{output}\n{}", self.lab.read("console"));
            }
            match line.rsplit_once("@@ ") {
                Some((last, status)) => return (status.trim().parse().unwrap(), output + last),
                None => output += &line,
            }
        }
    }
}

/// QEMU puts each frame's length before it.
fn listen(mut wire: UnixStream) -> Receiver<Vec<u8>> {
    let (sender, frames) = channel();
    std::thread::spawn(move || -> Option<()> {
        loop {
            let mut length = [0; 4];
            wire.read_exact(&mut length).ok()?;
            let mut frame = vec![0; u32::from_be_bytes(length) as usize];
            wire.read_exact(&mut frame).ok()?;
            sender.send(frame).ok()?;
        }
    });
    frames
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
