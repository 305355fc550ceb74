"""Building DPDK's own forwarders, and their command lines."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from . import rules, subscribers, traffic
from .cases import WITHOUT, Case
from .runner import file_prefix

HERE = Path(__file__).parent
EXAMPLES = Path("/usr/share/dpdk/examples")
L3FWD_CHANGES = [
    # Virtual ports have no checksum offload.
    ("main.c", "= RTE_ETH_RX_OFFLOAD_CHECKSUM", "= 0"),
    # A looping capture is held in buffers.
    ("main.c", "(unsigned)8192)", '(unsigned)atoi(getenv("BUFFERS")))'),
    ("l3fwd_fib.c", "config_ipv4.max_routes = (1 << 16)", "config_ipv4.max_routes = (1 << 21)"),
    # As many as Laneway takes.
    ("l3fwd.h", "#define MAX_PKT_BURST     32", "#define MAX_PKT_BURST     BURST"),
]
# The race takes the fastest of these in each case.
L3FWD_BURSTS = (32, 64, 128)
ACL_BURSTS = (64, 128, 256)
# rte_sched's subports, and how many packets it takes in and then sends. It is faster with one subport for all, which
# will do since no node holds a packet back.
SCHED_SHAPES = ((1, 32, 64), (1, 128, 256), (1, 2048, 4096), (subscribers.NODES, 2048, 4096))
# Its dequeue waits for credit until it has all it was asked for, so asking for less lets it take more in.
OVERLOADED_SCHED_SHAPES = tuple((1, 128, dequeue) for dequeue in (8, 10, 12, 14, 17, 20, 24, 32))


def build_l3fwd(folder: Path, burst: int) -> None:
    home = folder / f"l3fwd-{burst}"
    if (home / "build/l3fwd").exists():
        return
    shutil.copytree(EXAMPLES / "common", folder / "common", dirs_exist_ok=True)
    shutil.copytree(EXAMPLES / "l3fwd", home, dirs_exist_ok=True)
    for name, old, new in L3FWD_CHANGES:
        text = (home / name).read_text()
        if old not in text:
            raise SystemExit(f"this l3fwd has no `{old}` in {name}; the race was written for DPDK 22.11")
        (home / name).write_text(text.replace(old, new.replace(" BURST", f" {burst}")))
    subprocess.run(["make", "--silent"], cwd=home, check=True)


def build(folder: Path) -> None:
    for burst in L3FWD_BURSTS:
        build_l3fwd(folder, burst)
    headers, libraries = (
        subprocess.check_output(["pkg-config", part, "libdpdk"], text=True).split() for part in ["--cflags", "--libs"]
    )
    compiler = ["cc", "-O3", "-DALLOW_EXPERIMENTAL_API", *headers, "-o"]
    for name in ["fib_sched", "fib_acl", "fib_pipes"]:
        subprocess.run([*compiler, folder / name, HERE / f"{name}.c", *libraries], check=True)
    subprocess.run([*compiler, folder / "same_memory.so", "-shared", "-fPIC", HERE / "same_memory.c"], check=True)


def write_rules(case: Case, folder: Path) -> None:
    v4, v6 = [], []
    for index in range(case.outputs):
        port = case.inputs + index
        v4 += [f"R{prefix} {port}\n" for prefix in [f"10.{index}.0.0/16", f"11.{index}.0.0/16"]]
        v4.append(f"R198.18.{index + 1}.0/24 {port}\n")
        v6.append(f"R2001:db8:10{index}::/48 {port}\n")
    if case.million_routes:
        v4 += [f"R{prefix} {case.inputs}\n" for prefix in traffic.million_prefixes()]
    if case.rules:
        v4.append(f"R{rules.DESTINATIONS} {case.inputs}\n")
    (folder / "v4.rules").write_text("".join(v4))
    (folder / "v6.rules").write_text("".join(v6))


def acl_line(case: Case, rule: rules.Rule) -> str:
    """In the form that fib_acl.c reads."""
    protocols, source, destination, *ports = rule.fields
    numbers = [protocols[0], protocols[-1]]
    numbers += [number for span in (source, destination) for number in (span[0], rules.prefix(span).prefixlen)]
    numbers += [number for span in ports for number in (span[0], span[-1])]
    numbers += [-1, case.dscps.index(rule.dscp)] if rule.chooses_class else [rule.dscp, -1]
    return " ".join(map(str, numbers)) + "\n"


def feature_peers(case: Case, folder: Path, buffers: int) -> dict[str, tuple[str, str]]:
    """The programs that do what the case's feature does, with their arguments."""
    programs = {}
    if case.rules:
        (folder / "acl.rules").write_text("".join(acl_line(case, rule) for rule in rules.make(case.rules)))
        for burst in ACL_BURSTS:
            programs[f"rte_acl-{burst}"] = ("./fib_acl", f"{buffers} {burst} acl.rules")
            programs[f"rte_acl-{burst}{WITHOUT}"] = ("./fib_acl", f"{buffers} {burst}")
    if case.subscribers:
        subscribers.write_for_rte_sched(case, folder / "pipes.tree")
        for subports, enqueue, dequeue in OVERLOADED_SCHED_SHAPES if case.overloaded else SCHED_SHAPES:
            arguments = f"{buffers + subscribers.BUFFERS} pipes.tree {subports} {enqueue} {dequeue}"
            programs[f"rte_sched-{subports}-{enqueue}-{dequeue}"] = ("./fib_pipes", arguments)
    return programs


def commands(case: Case, folder: Path, cpus: Sequence[int]) -> dict[str, list[str]]:
    write_rules(case, folder)
    devices = " ".join(f"--vdev {device}" for device in traffic.devices(case, folder, "peers", tagged=False))
    buffers = case.inputs * case.frames + 16384
    polling, ports = cpus[-case.inputs :], range(case.inputs + case.outputs)
    queues = ",".join(f"({port},0,{polling[port % len(polling)]})" for port in ports)
    routing = f"-p {2 ** len(ports) - 1:x} -P --config {queues} --parse-ptype --lookup fib"
    routing += " --rule_ipv4 v4.rules --rule_ipv6 v6.rules"
    programs = {f"l3fwd-{burst}": (f"l3fwd-{burst}/build/l3fwd", polling, routing) for burst in L3FWD_BURSTS}
    others = {
        "rte_sched": ("./fib_sched", polling, f"{case.gigabits * 10**9}"),
        "testpmd": ("dpdk-testpmd", cpus, f"--total-num-mbufs={buffers} --stats-period=100"),
    }
    programs |= {name: others[name] for name in case.peers}
    for name, (program, arguments) in feature_peers(case, folder, buffers).items():
        programs[name] = (program, polling, arguments)
    return {
        name: (
            f"env LD_PRELOAD=./same_memory.so BUFFERS={buffers} {program} -l {','.join(map(str, lcores))} --no-huge"
            f" -m 2048 --no-pci --file-prefix {file_prefix(name)} {devices} -- {arguments}"
        ).split()
        for name, (program, lcores, arguments) in programs.items()
    }
