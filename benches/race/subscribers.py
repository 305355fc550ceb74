"""The subscribers of a case: their addresses, their tree, and the order in which packets come for them."""

import csv
import json
import random
from ipaddress import IPv4Address, IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from .cases import HOME_DSCPS, Case

POOL, POOL6 = IPv4Network("10.0.0.0/16"), IPv6Network("2001:db8:100::/48")


class Rates(NamedTuple):
    """In bits a second."""

    port: int
    node: int
    subscriber: int


def rates(case: Case) -> Rates:
    """Those that are not the bottleneck count every packet and hold none back."""
    link = round(case.gigabits * 10**9)
    match case.bottleneck:
        case "subscribers":
            return Rates(2 * link, link, link // case.subscribers)
        case "nodes":
            return Rates(2 * link, link // case.nodes, 8 * link // case.subscribers)
        case "port":
            return Rates(link, link, link)
        case None:
            return Rates(link, 2 * link // case.nodes, 10**9)


def buffers(case: Case) -> int:
    """Enough to fill every queue that has traffic, since rte_sched has no limit for all together."""
    if not case.flows:
        # No queue stands, so more subscribers need no more.
        return min(case.subscribers, 4096) * (len(case.dscps) * case.limit + 1)
    busy_classes = sum(1 - (1 - percent / 100) ** case.flows for percent in HOME_DSCPS.values())
    return case.subscribers * (round(busy_classes * case.limit) + 8)


def addresses(case: Case) -> list[int]:
    """In no order, so that an address says nothing of its node."""
    return [int(POOL[host]) for host in random.Random(1).sample(range(POOL.num_addresses), case.subscribers)]


def destinations(case: Case) -> list[int]:
    """One for each frame. They are shuffled and not drawn, which would leave a third of 65,536 idle."""
    each = addresses(case)
    found = [each[number % len(each)] for number in range(case.frames)]
    random.Random(2).shuffle(found)
    return found


def prefix6(address: int) -> IPv6Network:
    """The /64 of the subscriber who has this IPv4 address."""
    return IPv6Network((int(POOL6[0]) | (address & 0xFFFF) << 64, 64))


def write_for_laneway(case: Case, folder: Path) -> dict[str, str]:
    """Writes LibreQoS's two files, and returns the settings that name them."""
    files, own = {"devices": "ShapedDevices.csv", "network": "network.json"}, rates(case)
    nodes = {f"node-{node}": {"downloadBandwidthMbps": own.node / 10**6} for node in range(case.nodes)}
    (folder / files["network"]).write_text(json.dumps(nodes, indent=1))
    with (folder / files["devices"]).open("w", newline="") as out:
        rows = csv.writer(out)
        rows.writerow(["Circuit ID", "Parent Node", "IPv4", "IPv6", "Download Max Mbps"])
        for number, address in enumerate(addresses(case)):
            both = IPv4Address(address), prefix6(address) if case.ipv6_share else ""
            rows.writerow([f"c{number}", f"node-{number % case.nodes}", *both, own.subscriber / 10**6])
    return files


def write_for_rte_sched(case: Case, path: Path) -> None:
    """In the form that fib_pipes.c reads."""
    # Laneway's buckets hold a millisecond and four frames. rte_sched's must hold a full frame.
    slack = max(1538, 4 * (max(case.sizes) + 24))
    numbers = [*rates(case), slack, case.limit, len(case.dscps), *case.dscps, case.subscribers, *addresses(case)]
    path.write_text("".join(f"{number}\n" for number in numbers))
