"""Laneway's command lines."""

import json
import subprocess

from . import settings
from .cases import ONE_LCORE, WITHOUT, Case
from .options import Options
from .runner import file_prefix


def command(case: Case, policy: str, suffix: str, options: Options) -> list[str]:
    """Writes the runner's configuration too."""
    name, folder, cpus = policy + suffix, options.folder, options.cpus
    binary = options.binaries.get(suffix, options.binaries[""])
    lcores = cpus[-1:] if suffix == ONE_LCORE else cpus[-(case.inputs + case.spare_lcores) :]
    router = settings.router(case, folder, lcores)
    if case.split:
        router["ports"][-1]["tx_lcore"] = lcores[-1]
    router["dpdk"]["eal"] = ["--file-prefix", file_prefix(name)]
    router["control"] = {"socket": f"{name}.sock"}
    if suffix != WITHOUT:
        router = settings.with_feature(case, router, folder)
    settings.save(folder / f"{name}.yaml", router)
    # Each has a namespace of its own for its taps.
    return ["unshare", "--net"] * ("linux" in router) + [str(binary), "run", f"{name}.yaml", "--policy", policy]


def scheduled_share(policy: str, suffix: str, options: Options) -> float:
    """Of the packets that a running router has received, those that were not dropped on the way between lcores."""
    show = [str(options.binaries[suffix]), "show", "--json", "--socket", f"{policy}{suffix}.sock"]
    counts = json.loads(subprocess.check_output(show, cwd=options.folder, timeout=30))
    return float(1 - counts["drops"].get("handoff_full", 0) / sum(port["rx_packets"] for port in counts["ports"]))


def suffixes(case: Case, options: Options) -> list[str]:
    """The ways in which each policy runs in a forwarding case."""
    return [*options.binaries] + [ONE_LCORE] * case.beside_one_lcore + [WITHOUT] * bool(case.feature)
