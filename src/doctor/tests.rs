//! Tests of the doctor on made-up machines, laid out as Linux shows them. `scripts/pci-test` runs
//! the cures on a real kernel.

use std::fs;

use super::*;

const CONFIG: &str =
    "{dpdk: {lcores: [4, 5]}, ports: [{name: a, device: '81:00.0'}, {name: b, device: '81:00.1'}]}";
const NIC: &str = "sys/bus/pci/devices/0000:81:00.0";
const DROP_INS: &str = "etc/systemd/system/laneway.service.d";
const PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

struct Machine(tempfile::TempDir);

impl Machine {
    /// Two sockets, and on the second a card of two ports that is ready for DPDK.
    fn ready() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        for (path, text) in [
            ("etc/debian_version", "12"),
            ("proc/cpuinfo", "vendor_id\t: GenuineIntel\nflags\t\t: tsc constant_tsc nonstop_tsc"),
            ("proc/meminfo", "MemTotal:       16777216 kB\nMemAvailable:    8388608 kB"),
            ("proc/self/status", "CapEff:\t0000000000000000"),
            ("proc/self/limits", "Max locked memory         unlimited   unlimited   bytes"),
            ("proc/self/net/dev", "Inter-|   Receive\n    lo: 0 0\n  eno1: 0 0"),
            ("sys/devices/system/cpu/online", "0-7"),
            ("sys/devices/system/cpu/isolated", "4-5"),
            ("sys/devices/system/node/node0/cpulist", "0-3"),
            ("sys/devices/system/node/node1/cpulist", "4-7"),
            ("sys/class/iommu/dmar0", ""),
            ("sys/bus/pci/drivers/vfio-pci/bind", ""),
            ("dev/vfio/30", ""),
        ] {
            machine.write(path, text);
        }
        machine.hugepages([0, 512]);
        machine.device("0000:81:00.0", "0x020000", "vfio-pci");
        machine.device("0000:81:00.1", "0x020000", "vfio-pci");
        machine
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    fn remove(&self, path: &str) {
        let path = self.0.path().join(path);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
    }

    /// The free pages of 2 MiB on each node. Ten more are held by somebody.
    fn hugepages(&self, free: [u64; 2]) {
        let folders = ["devices/system/node/node0", "devices/system/node/node1", "kernel/mm"];
        for (folder, free) in folders.into_iter().zip([free[0], free[1], free[0] + free[1]]) {
            let folder = format!("sys/{folder}/hugepages/hugepages-2048kB");
            self.write(&format!("{folder}/nr_hugepages"), &(free + 10).to_string());
            self.write(&format!("{folder}/free_hugepages"), &free.to_string());
        }
    }

    fn device(&self, address: &str, class: &str, driver: &str) {
        let folder = format!("sys/bus/pci/devices/{address}");
        self.write(&format!("{folder}/class"), class);
        self.write(&format!("{folder}/numa_node"), "1");
        self.write(&format!("sys/kernel/iommu_groups/30/devices/{address}"), "");
        for (link, target) in [("driver", driver), ("iommu_group", "30")] {
            let link = self.0.path().join(&folder).join(link);
            let _ = fs::remove_file(&link);
            std::os::unix::fs::symlink(format!("../../{target}"), link).unwrap();
        }
    }

    fn problems(&self, config: &str) -> Vec<Finding> {
        let (host, config) = (Host::under(self.0.path()), Config::parse(config).unwrap());
        let requirements = HostRequirements::new(&config, &host).unwrap();
        examine(&host, &config, &requirements)
            .into_iter()
            .filter(|f| f.status != Status::Ok)
            .collect()
    }

    #[track_caller]
    fn assert_one(&self, config: &str, status: Status, words: &str) -> Finding {
        let mut problems = self.problems(config);
        let fits = |one: &Finding| one.status == status && one.to_string().contains(words);
        assert!(matches!(&problems[..], [one] if fits(one)), "{words}: {problems:#?}");
        problems.remove(0)
    }
}

#[test]
fn a_ready_machine_passes_with_or_without_a_configuration() {
    let machine = Machine::ready();
    assert!(machine.problems(CONFIG).is_empty());
    let findings = survey(&Host::under(machine.0.path()));
    assert!(findings.iter().all(|finding| finding.status == Status::Ok), "{findings:#?}");
    let listed = "0000:81:00.1 is bound to vfio-pci, on NUMA node 1";
    assert!(findings.iter().any(|finding| finding.message == listed));
}

#[test]
fn each_fault_of_a_host_is_named_alone_with_its_cure() {
    use Status::{Failed, Warning};
    type Damage = fn(&Machine);
    #[rustfmt::skip]
    let faults: &[(Damage, Status, &str)] = &[
        (|m| m.remove("sys/class/iommu"), Failed, "intel_iommu=on iommu=pt\"' | sudo tee /etc/default/grub.d/"),
        (|m| ["sys/class/iommu", "etc"].iter().for_each(|path| m.remove(path)), Failed, "grubby --update-kernel=ALL --args='intel_iommu=on"),
        (|m| m.remove("sys/bus/pci/drivers"), Failed, "sudo modprobe vfio-pci"),
        (|m| m.device("0000:81:00.0", "0x020000", "ixgbe"), Failed, "0000:81:00.0/driver/unbind"),
        (|m| { m.device("0000:81:00.0", "0x020000", "ixgbe"); m.write(&format!("{NIC}/net/eno2/operstate"), "up") }, Failed, "(eno2, up) is bound to ixgbe, on NUMA node 1; Linux is using it"),
        (|m| m.device("0000:81:00.2", "0x020000", "i40e"), Failed, "IOMMU group"),
        (|m| m.remove(NIC), Failed, "no NIC at 0000:81:00.0; set `device` to one of these: 0000:81:00.1"),
        (|m| m.write("proc/self/limits", "Max locked memory  8388608  8388608  bytes"), Failed, "--memlock=unlimited"),
        (|m| m.write("proc/meminfo", "MemTotal: 65536 kB"), Failed, "this machine has 64 MiB"),
        (|m| { m.write(&format!("{NIC}/current_link_width"), "4"); m.write(&format!("{NIC}/max_link_width"), "8") }, Warning, "4 of its 8 PCIe lanes"),
        (|m| m.write("sys/devices/system/cpu/isolated", "5,7"), Warning, "nohz_full=4-5,7"),
        (|m| m.write("sys/devices/system/cpu/cpu4/topology/thread_siblings_list", "4-5"), Warning, "threads of one core"),
        (|m| m.write("proc/cpuinfo", "flags\t: tsc constant_tsc"), Warning, "max_cstate"),
        (|m| m.write("sys/devices/system/clocksource/clocksource0/available_clocksource", "hpet"), Warning, "unstable"),
    ];
    for (damage, status, words) in faults {
        let machine = Machine::ready();
        damage(&machine);
        machine.assert_one(CONFIG, *status, words);
    }
}

#[test]
fn memory_on_the_wrong_node_or_none_is_cured_on_the_right_one() {
    for free in [[512, 0], [0, 0], [0, 20]] {
        let machine = Machine::ready();
        machine.hugepages(free);
        let finding = machine.assert_one(CONFIG, Status::Failed, "a NIC is on NUMA node 1");
        let [command] = &finding.commands[..] else { panic!("{finding}") };
        let pages = command.strip_suffix(&format!(" | sudo tee /{PAGES}/nr_hugepages")).unwrap();
        let pages: u64 = pages.strip_prefix("echo ").unwrap().parse().unwrap();
        machine.hugepages([0, pages - 10]);
        assert!(machine.problems(CONFIG).is_empty());
    }
}

#[test]
fn no_cure_takes_a_disk_or_a_neighbouring_nic_that_is_in_use() {
    let machine = Machine::ready();
    machine.device("0000:81:00.2", "0x020000", "i40e");
    machine.write("sys/bus/pci/devices/0000:81:00.2/net/eno1/operstate", "up");
    assert!(machine.assert_one(CONFIG, Status::Failed, "(eno1, up)").commands.is_empty());

    let machine = Machine::ready();
    machine.device("0000:81:00.1", "0x010802", "nvme");
    let problems = machine.problems(CONFIG);
    assert!(problems.iter().any(|problem| problem.message.contains("no NIC at 0000:81:00.1")));
    assert!(problems.iter().all(|problem| problem.commands.is_empty()), "{problems:#?}");
}

#[test]
fn a_driver_that_shares_its_nic_needs_capabilities_and_no_vfio() {
    let machine = Machine::ready();
    ["sys/class/iommu", "sys/bus/pci/drivers", "dev"].iter().for_each(|path| machine.remove(path));
    ["0000:81:00.0", "0000:81:00.1"]
        .iter()
        .for_each(|at| machine.device(at, "0x020000", "mlx5_core"));
    machine.assert_one(CONFIG, Status::Failed, "--ambient-caps +net_admin,+net_raw");
    machine.write("proc/self/status", "CapEff:\t0000000000003000");
    machine.write("lib/systemd/system/laneway.service", "");
    machine.assert_one(CONFIG, Status::Warning, "'DeviceAllow=char-infiniband_verbs rw'");
    machine.write(&format!("{DROP_INS}/own.conf"), "AmbientCapabilities=CAP_NET_RAW CAP_NET_ADMIN");
    machine.assert_one(CONFIG, Status::Warning, "'DeviceAllow=char-infiniband_verbs rw'");
    machine.write(&format!("{DROP_INS}/more.conf"), "DeviceAllow=char-infiniband_verbs rwm");
    assert!(machine.problems(CONFIG).is_empty());
}

#[test]
fn a_shared_nic_through_which_linux_routes_is_a_warning() {
    let (zeros, net) = ("0".repeat(28), "proc/self/net");
    let (routes, addresses) = (format!("{net}/ipv6_route"), format!("{net}/if_inet6"));
    for (file, row, words) in [
        (&format!("{net}/route"), "ens1\t0000000A\t00000000".to_owned(), "on `ens1`; DPDK takes"),
        (&addresses, format!("2001{zeros} 02 40 00 80     ens1"), "on `ens1`; DPDK takes"),
        (&routes, format!("0000{zeros} 00 00000003     ens1"), "on `ens1`; DPDK takes"),
        (&format!("{net}/route"), "br0\t0000000A".to_owned(), "on `br0`, which lies on `ens1`"),
    ] {
        let machine = Machine::ready();
        machine.device("0000:81:00.0", "0x020000", "mlx5_core");
        machine.remove("sys/kernel/iommu_groups/30/devices/0000:81:00.0");
        machine.write("proc/self/status", "CapEff:\t0000000000003000");
        machine.write(&format!("{NIC}/net/ens1/operstate"), "up");
        machine.write("sys/class/net/ens1/upper_bond0", "");
        machine.write("sys/class/net/bond0/upper_br0", "");
        machine.write(&format!("{net}/route"), "Iface\tDestination\nens10\t00000000");
        machine.write(&addresses, &format!("fe80{zeros} 02 40 20 80     ens1"));
        machine.write(&routes, &format!("fe80{zeros} 40 1 ens1\nff00{zeros} 08 1 ens1"));
        assert!(machine.problems(CONFIG).is_empty());
        machine.write(file, &row);
        assert!(machine.assert_one(CONFIG, Status::Warning, words).commands.is_empty());
    }
}

#[test]
fn af_xdp_needs_more_of_the_service_than_capabilities() {
    let config = "{dpdk: {lcores: 4}, ports: {name: a, device: 'net_af_xdp0,iface=eno1'}}";
    let machine = Machine::ready();
    machine.assert_one(config, Status::Failed, "--ambient-caps +net_admin,+net_raw,+sys_admin");
    machine.write("proc/self/status", "CapEff:\t0000000000203000");
    machine.write("lib/systemd/system/laneway.service", "");
    let mut granted = "AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW CAP_SYS_ADMIN".to_owned();
    for line in [
        "RestrictAddressFamilies=AF_XDP",
        "SystemCallFilter=bpf",
        "TemporaryFileSystem=/run/xdp:mode=1777",
    ] {
        machine.write(&format!("{DROP_INS}/own.conf"), &granted);
        machine.assert_one(config, Status::Warning, line);
        granted += &format!("\n{line}");
    }
    machine.write(&format!("{DROP_INS}/own.conf"), &granted);
    assert!(machine.problems(config).is_empty());
    machine.assert_one(&config.replace("eno1", "eno2"), Status::Failed, "no interface `eno2`");
    machine.write("proc/self/net/route", "eno1\t00000000");
    machine.assert_one(config, Status::Warning, "af_xdp takes every frame");
}

#[test]
fn an_lcore_on_the_far_node_is_named() {
    let machine = Machine::ready();
    machine.write("sys/devices/system/cpu/isolated", "2,5");
    // It receives from one port, and sends on the other.
    let problems = machine.problems(&CONFIG.replace("[4,", "[2,"));
    assert_eq!(problems.len(), 2);
    for (finding, port) in problems.iter().zip(["a", "b"]) {
        assert!(finding.message.starts_with(&format!("port `{port}`: CPU 2 serves it")));
    }
}

#[test]
fn isolated_cpus_that_go_unused_are_offered_and_no_more_are_asked_for() {
    let unlisted = CONFIG.replace("lcores: [4, 5]", "");
    let machine = Machine::ready();
    machine.write("sys/devices/system/cpu/isolated", "1022-1023");
    let problems = machine.problems(&unlisted);
    let finding = problems.iter().find(|finding| finding.check == "isolation").unwrap();
    assert!(finding.message.contains("`dpdk.lcores: [1022, 1023]`") && finding.commands.is_empty());
}

#[test]
fn just_enough_hugepages_are_a_warning() {
    let machine = Machine::ready();
    let config = Config::parse(CONFIG).unwrap();
    let needed = crate::resources::memory_needed(&config);
    machine.hugepages([0, needed.mebibytes().div_ceil(2)]);
    machine.assert_one(CONFIG, Status::Warning, "no room to capture");
}

#[test]
fn a_kernel_interface_that_is_down_is_named_as_one_word() {
    let machine = Machine::ready();
    machine.write("proc/self/status", "CapEff:\t0000000000003000");
    machine.write("proc/self/net/dev", "  a;b: 0 0");
    machine.write("sys/class/net/a;b/flags", "0x1002");
    let config = "{dpdk: {lcores: 4}, ports: {name: a, device: 'net_af_packet0,iface=a;b'}}";
    machine.assert_one(config, Status::Failed, "sudo ip link set dev 'a;b' up");
}

#[test]
fn the_linux_section_needs_a_tun_device_free_names_and_more_of_the_service() {
    let config = |linux: &str| format!("{}, linux: {linux}}}", &CONFIG[..CONFIG.len() - 1]);
    let machine = Machine::ready();
    machine.write("dev/net/tun", "");
    machine.assert_one(&config("{}"), Status::Failed, "--ambient-caps +net_admin bash");
    machine.write("proc/self/status", "CapEff:\t0000000000201000");
    machine.assert_one(
        &config("{}").replace("name: a", "name: eno1"),
        Status::Failed,
        "`eno1` already",
    );
    machine.assert_one(&config("{namespace: cp}"), Status::Failed, "sudo ip netns add 'cp'");
    machine.remove("dev/net");
    machine.assert_one(&config("{}"), Status::Failed, "sudo modprobe tun");
    for path in ["dev/net/tun", "run/netns/cp", "lib/systemd/system/laneway.service"] {
        machine.write(path, "");
    }
    machine.assert_one(&config("{}"), Status::Warning, "'ProtectKernelTunables=no' |");
    machine.assert_one(&config("{namespace: cp}"), Status::Warning, "'RestrictNamespaces=net'");
}
