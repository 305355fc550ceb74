"""Building DPDK's own forwarders, and their command lines."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from . import traffic
from .cases import Case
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
    subprocess.run([*compiler, folder / "fib_sched", HERE / "fib_sched.c", *libraries], check=True)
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
    (folder / "v4.rules").write_text("".join(v4))
    (folder / "v6.rules").write_text("".join(v6))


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
    return {
        name: (
            f"env LD_PRELOAD=./same_memory.so BUFFERS={buffers} {program} -l {','.join(map(str, lcores))} --no-huge"
            f" -m 2048 --no-pci --file-prefix {file_prefix(name)} {devices} -- {arguments}"
        ).split()
        for name, (program, lcores, arguments) in programs.items()
    }
