"""The captures that the looping pcap ports play."""

import functools
import ipaddress
import random
import struct
from collections.abc import Sequence
from pathlib import Path

from . import rules, subscribers
from .cases import Case

ROUTER_MAC = "02:00:00:00:00:01"
VLAN = 10
HOSTS = range(2, 252)
SENDER = bytes([198, 18, 0, 2])


@functools.cache
def million_prefixes() -> list[ipaddress.IPv4Network]:
    """Distinct, and most of them /24, as in the Internet's table."""
    draw, found = random.Random(1), set[tuple[int, int]]()
    while len(found) < 1_000_000:
        length = draw.choice([24] * 12 + [23, 23, 22, 22, 22, 21, 20, 19])
        found.add((draw.randrange(12 << 24, 127 << 24) >> (32 - length) << (32 - length), length))
    return [ipaddress.IPv4Network(prefix) for prefix in sorted(found)]


def ipv4_destination(case: Case, draw: random.Random, output: int) -> bytes:
    if case.million_routes:
        prefix = draw.choice(million_prefixes())
        return prefix[draw.randrange(prefix.num_addresses)].packed
    match draw.choice(case.next_hops):
        case "hosts":
            return bytes([198, 18, output + 1, draw.choice(HOSTS)])
        case "ecmp":
            return bytes([11, output]) + draw.randbytes(2)
        case _:
            return bytes([10, output]) + draw.randbytes(2)


def planned_flows(case: Case, draw: random.Random) -> Sequence[rules.Flow | None]:
    """One for each frame, or `None` where it is left to chance."""
    if case.rules:
        return rules.flows(case.rules, case.frames)
    if case.subscribers:
        sender = int.from_bytes(SENDER)
        return [
            rules.Flow(rules.UDP, sender, to, draw.randrange(1024, 65536), 9) for to in subscribers.destinations(case)
        ]
    return [None] * case.frames


def ipv4_head(traffic_class: int, size: int, protocol: int, addresses: bytes) -> bytes:
    ip = bytearray(struct.pack("!BBHIBBH", 0x45, traffic_class, size - 14, 0, 64, protocol, 0)) + addresses
    # The one's complement sum of 16-bit words is their number modulo 0xffff.
    ip[10:12] = (-int.from_bytes(ip) % 0xFFFF).to_bytes(2)
    return b"\x08\x00" + ip


def segment(flow: rules.Flow, length: int) -> bytes:
    ports = flow.source_port, flow.destination_port
    headers = {
        rules.UDP: struct.pack("!4H", *ports, length, 0),
        # An acknowledgement, and an echo request.
        rules.TCP: struct.pack("!2H8x2B", *ports, 5 << 4, 0x10),
        rules.ICMP: b"\x08",
    }
    return headers[flow.protocol].ljust(length, b"\0")


def frame(case: Case, draw: random.Random, output: int, tagged: bool, flow: rules.Flow | None) -> bytes:
    size, traffic_class = draw.choice(case.sizes), draw.choice(case.dscps) << 2 | draw.choice(case.ecns)
    link = bytes.fromhex(ROUTER_MAC.replace(":", "") + "020000000002")
    link += struct.pack("!HH", 0x8100, VLAN) if tagged else b""
    if flow:
        addresses = struct.pack("!II", flow.source, flow.destination)
        return link + ipv4_head(traffic_class, size, flow.protocol, addresses) + segment(flow, size - 34)
    if draw.random() < case.ipv6_share:
        length = max(size - 54, 8)
        head = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28 | traffic_class << 20, length, 17, 64)
        head += bytes.fromhex("20010db8ffff") + draw.randbytes(10)
        head += bytes.fromhex(f"20010db8010{output}") + draw.randbytes(10)
    else:
        length = size - 34
        head = ipv4_head(traffic_class, size, rules.UDP, SENDER + ipv4_destination(case, draw, output))
    return link + head + struct.pack("!4H", draw.randrange(1024, 65536), 9, length, 0).ljust(length, b"\0")


def write_capture(path: Path, case: Case, seed: int, outputs: Sequence[int], tagged: bool) -> None:
    draw = random.Random(seed)
    with path.open("wb") as out:
        out.write(struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, 1))
        for flow in planned_flows(case, draw):
            data = frame(case, draw, draw.choice(outputs), tagged, flow)
            out.write(struct.pack("<QII", 0, len(data), len(data)) + data)


def devices(case: Case, folder: Path, name: str, tagged: bool) -> list[str]:
    """Writes a capture for each input, and returns the case's ports: inputs, then outputs."""
    ports = []
    for index in range(case.inputs):
        capture = folder / f"{name}{index}.pcap"
        write_capture(capture, case, index, [index] if case.paired else range(case.outputs), tagged)
        # l3fwd wants a TX queue for each lcore on every port.
        queues = ",tx_pcap=/dev/null" * (case.inputs + case.spare_lcores)
        ports.append(f"net_pcap{index},rx_pcap={capture.name}{queues},infinite_rx=1")
    return ports + [f"net_null{index},no-rx=1" for index in range(case.outputs)]
