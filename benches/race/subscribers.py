"""The subscribers of a case: their addresses, their tree, and the order in which packets come for them."""

import csv
import json
import random
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from statistics import fmean

from .cases import Case

POOL = IPv4Network("10.0.0.0/16")
# Subscribers are dealt out to the nodes in turn. rte_sched wants a power of two.
NODES = 16
# For each class of a subscriber. rte_sched has no limit for all together, so every queue must fit in the buffers.
LIMIT = 4
# Enough for 4,096 subscribers with every queue full.
BUFFERS = 4096 * (8 * LIMIT + 1)


def addresses(case: Case) -> list[int]:
    """In no order, so that an address says nothing of its node."""
    return [int(POOL[host]) for host in random.Random(1).sample(range(POOL.num_addresses), case.subscribers)]


def destinations(case: Case) -> list[int]:
    """One for each frame. They are shuffled and not drawn, which would leave a third of 65,536 idle."""
    each = addresses(case)
    found = [each[number % len(each)] for number in range(case.frames)]
    random.Random(2).shuffle(found)
    return found


def node_megabits(case: Case) -> int:
    """Twice an even share of the port, so that a node counts every packet and holds none back."""
    return 2 * 1000 * case.gigabits // NODES


def sold_mpps(case: Case) -> float:
    """What all the subscribers' rates come to, with each frame's 24 bytes more on the wire."""
    return case.subscribers * case.subscriber_megabits / (8 * (fmean(case.sizes) + 24))


def write_for_laneway(case: Case, folder: Path) -> dict[str, str]:
    """Writes LibreQoS's two files, and returns the settings that name them."""
    files = {"devices": "ShapedDevices.csv", "network": "network.json"}
    nodes = {f"node-{node}": {"downloadBandwidthMbps": node_megabits(case)} for node in range(NODES)}
    (folder / files["network"]).write_text(json.dumps(nodes, indent=1))
    with (folder / files["devices"]).open("w", newline="") as out:
        rows = csv.writer(out)
        rows.writerow(["Circuit ID", "Parent Node", "IPv4", "Download Max Mbps"])
        for number, address in enumerate(addresses(case)):
            rows.writerow([f"c{number}", f"node-{number % NODES}", IPv4Address(address), case.subscriber_megabits])
    return files


def write_for_rte_sched(case: Case, path: Path) -> None:
    """In the form that fib_pipes.c reads."""
    rates = [round(rate * 10**6) for rate in (1000 * case.gigabits, node_megabits(case), case.subscriber_megabits)]
    path.write_text("".join(f"{number}\n" for number in [*rates, LIMIT, case.subscribers, *addresses(case)]))
