"""Building DPDK's own forwarders, and their command lines."""

import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import replace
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
    # Room for a million routes takes hugepages, so only that case has it.
    ("l3fwd_fib.c", "config_ipv4.max_routes = (1 << 16)", 'config_ipv4.max_routes = atoi(getenv("ROUTES"))'),
    # As many as Laneway takes.
    ("l3fwd.h", "#define MAX_PKT_BURST     32", "#define MAX_PKT_BURST     BURST"),
]
# The race takes the fastest of these in each case.
L3FWD_BURSTS = (32, 64, 128)
ACL_BURSTS = (64, 128, 256)
# rte_sched's subports, and how many packets it takes in and then sends. It is faster with one subport for all, which
# will do since no node holds a packet back.
SCHED_SHAPES = ((1, 32, 64), (1, 128, 256), (1, 2048, 4096), (Case.nodes, 2048, 4096))
# Its dequeue waits for credit until it has all it was asked for, so it is overloaded only if it is asked for less
# than comes in. Bursts from 32 to 2048 are no faster than Laneway's 128.
CONGESTED_BURSTS = (128, 100)


def build_l3fwd(folder: Path, burst: int) -> None:
    home = folder / f"l3fwd-{burst}"
    built = home / "changes"
    if built.exists() and built.read_text() == repr(L3FWD_CHANGES):
        return
    shutil.rmtree(home, ignore_errors=True)
    shutil.copytree(EXAMPLES / "common", folder / "common", dirs_exist_ok=True)
    shutil.copytree(EXAMPLES / "l3fwd", home, dirs_exist_ok=True)
    for name, old, new in L3FWD_CHANGES:
        text = (home / name).read_text()
        if old not in text:
            raise SystemExit(f"this l3fwd has no `{old}` in {name}; the race was written for DPDK 22.11")
        (home / name).write_text(text.replace(old, new.replace(" BURST", f" {burst}")))
    subprocess.run(["make", "--silent"], cwd=home, check=True)
    built.write_text(repr(L3FWD_CHANGES))


def build(folder: Path) -> None:
    for burst in L3FWD_BURSTS:
        build_l3fwd(folder, burst)
    headers, libraries = (
        subprocess.check_output(["pkg-config", part, "libdpdk"], text=True).split() for part in ["--cflags", "--libs"]
    )
    compiler = ["cc", "-O3", "-DALLOW_EXPERIMENTAL_API", *headers, "-o"]
    for name in ["fib_sched", "fib_acl", "fib_pipes"]:
        subprocess.run([*compiler, folder / name, HERE / f"{name}.c", *libraries], check=True)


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


def own_case(case: Case) -> Case:
    """The peers are spared what they cannot do: none knows VLANs, and the pipes are found by IPv4 address."""
    return replace(case, tagged=False, ipv6_share=0 if case.subscribers else case.ipv6_share)


def buffers(case: Case) -> int:
    """For the captures and the rings."""
    return case.inputs * case.frames + 16384


def command(case: Case, name: str, program: str, lcores: Sequence[int], arguments: str) -> list[str]:
    devices = " ".join(f"--vdev {device}" for device in traffic.devices(case, "peers"))
    return (
        f"env BUFFERS={buffers(case)} ROUTES={1 << (21 if case.million_routes else 16)} {program}"
        f" -l {','.join(map(str, lcores))} --in-memory --no-pci --file-prefix {file_prefix(name)}"
        f" {devices} -- {arguments}"
    ).split()


def l3fwd(case: Case, folder: Path, cpus: Sequence[int]) -> dict[str, list[str]]:
    write_rules(case, folder)
    polling, ports = cpus[-case.inputs :], range(case.inputs + case.outputs)
    queues = ",".join(f"({port},0,{polling[port % len(polling)]})" for port in ports)
    routing = f"-p {2 ** len(ports) - 1:x} -P --config {queues} --parse-ptype --lookup fib"
    routing += " --rule_ipv4 v4.rules --rule_ipv6 v6.rules"
    names = [f"l3fwd-{burst}" for burst in L3FWD_BURSTS]
    return {name: command(case, name, f"{name}/build/l3fwd", polling, routing) for name in names}


def pipes(case: Case, name: str, folder: Path, cpus: Sequence[int], shape: Sequence[int]) -> list[str]:
    """rte_sched with a pipe for each subscriber."""
    subscribers.write_for_rte_sched(case, folder / "pipes.tree")
    arguments = f"{buffers(case) + subscribers.buffers(case)} pipes.tree {' '.join(map(str, shape))}"
    return command(case, name, "./fib_pipes", cpus[-case.inputs :], arguments)


def commands(case: Case, folder: Path, cpus: Sequence[int]) -> dict[str, list[str]]:
    """All the peers of a forwarding case."""
    polling = cpus[-case.inputs :]
    others = {
        "rte_sched": ("./fib_sched", polling, f"{round(case.gigabits * 10**9)}"),
        "testpmd": ("dpdk-testpmd", cpus, f"--total-num-mbufs={buffers(case)} --stats-period=100"),
    }
    programs = {name: others[name] for name in case.peers}
    if case.rules:
        (folder / "acl.rules").write_text("".join(acl_line(case, rule) for rule in rules.make(case.rules)))
        for burst in ACL_BURSTS:
            programs[f"rte_acl-{burst}"] = ("./fib_acl", polling, f"{buffers(case)} {burst} acl.rules")
            programs[f"rte_acl-{burst}{WITHOUT}"] = ("./fib_acl", polling, f"{buffers(case)} {burst}")
    found = l3fwd(case, folder, cpus) | {name: command(case, name, *own) for name, own in programs.items()}
    for shape in SCHED_SHAPES if case.subscribers else []:
        name = "-".join(map(str, ["rte_sched", *shape]))
        found[name] = pipes(case, name, folder, cpus, shape)
    return found
