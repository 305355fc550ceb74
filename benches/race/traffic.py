"""The captures that the looping pcap ports play."""

import functools
import ipaddress
import random
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import rules, subscribers
from .cases import HOME_DSCPS, Case

ROUTER_MAC = "02:00:00:00:00:01"
VLAN = 10
HOSTS = range(2, 252)
SENDER, SENDERS6 = bytes([198, 18, 0, 2]), bytes.fromhex("20010db8ffff")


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


def ipv6_head(traffic_class: int, length: int, addresses: bytes) -> bytes:
    return b"\x86\xdd" + struct.pack("!IHBB", 6 << 28 | traffic_class << 20, length, rules.UDP, 64) + addresses


def link_head(case: Case) -> bytes:
    macs = bytes.fromhex(ROUTER_MAC.replace(":", "") + "020000000002")
    return macs + struct.pack("!HH", 0x8100, VLAN) * case.tagged


def segment(flow: rules.Flow, length: int) -> bytes:
    ports = flow.source_port, flow.destination_port
    headers = {
        rules.UDP: struct.pack("!4H", *ports, length, 0),
        # An acknowledgement, and an echo request.
        rules.TCP: struct.pack("!2H8x2B", *ports, 5 << 4, 0x10),
        rules.ICMP: b"\x08",
    }
    return headers[flow.protocol].ljust(length, b"\0")


def frame(case: Case, draw: random.Random, output: int, flow: rules.Flow | None) -> bytes:
    size, traffic_class = draw.choice(case.sizes), draw.choice(case.dscps) << 2 | draw.choice(case.ecns)
    link = link_head(case)
    if flow:
        addresses = struct.pack("!II", flow.source, flow.destination)
        return link + ipv4_head(traffic_class, size, flow.protocol, addresses) + segment(flow, size - 34)
    if draw.random() < case.ipv6_share:
        length = max(size - 54, 8)
        source = SENDERS6 + draw.randbytes(10)
        head = ipv6_head(traffic_class, length, source + bytes.fromhex(f"20010db8010{output}") + draw.randbytes(10))
    else:
        length = size - 34
        head = ipv4_head(traffic_class, size, rules.UDP, SENDER + ipv4_destination(case, draw, output))
    return link + head + struct.pack("!4H", draw.randrange(1024, 65536), 9, length, 0).ljust(length, b"\0")


def home_frames(case: Case) -> Iterator[bytes]:
    """One of each size for each flow of each subscriber. Every input gets the same flows."""
    draw, link = random.Random(3), link_head(case)
    for address in subscribers.addresses(case):
        for dscp in draw.choices(list(HOME_DSCPS), list(HOME_DSCPS.values()), k=case.flows):
            server = draw.randbytes(2)
            flow = rules.Flow(rules.UDP, int.from_bytes(SENDER[:2] + server), address, 443, draw.randrange(1024, 65536))
            in_ipv6 = draw.random() < case.ipv6_share
            for size in case.sizes:
                if in_ipv6:
                    length = max(size - 54, 8)
                    ends = SENDERS6 + server.rjust(10, b"\1") + subscribers.prefix6(address)[1].packed
                    yield link + ipv6_head(dscp << 2, length, ends) + segment(flow, length)
                else:
                    ends = struct.pack("!II", flow.source, flow.destination)
                    yield link + ipv4_head(dscp << 2, size, rules.UDP, ends) + segment(flow, size - 34)


def frames(case: Case, index: int) -> list[bytes]:
    """Those of one input."""
    draw = random.Random(index)
    if case.flows:
        found = list(home_frames(case))
        found *= case.frames // len(found)
        draw.shuffle(found)
        return found
    outputs = [index] if case.paired else range(case.outputs)
    return [frame(case, draw, draw.choice(outputs), flow) for flow in planned_flows(case, draw)]


def write_captures(case: Case, folder: Path, name: str) -> None:
    for index in range(case.inputs):
        with (folder / f"{name}{index}.pcap").open("wb") as out:
            out.write(struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, 1))
            out.writelines(struct.pack("<QII", 0, len(data), len(data)) + data for data in frames(case, index))


def devices(case: Case, name: str) -> list[str]:
    """The inputs, which play the captures of that name, and then the outputs."""
    # l3fwd wants a TX queue for each lcore on every port.
    queues = ",tx_pcap=/dev/null" * (case.inputs + case.spare_lcores)
    inputs = [f"net_pcap{index},rx_pcap={name}{index}.pcap{queues},infinite_rx=1" for index in range(case.inputs)]
    return inputs + [f"net_null{index},no-rx=1" for index in range(case.outputs)]
