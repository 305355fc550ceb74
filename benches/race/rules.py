"""Seeded 5-tuple rules, and flows that spread over them.

The shapes are of the kinds that Taylor and Turner's ClassBench has: access lists with long prefixes, and firewall
rules with one side open. The proportions are the race's own.
"""

import functools
import random
from collections.abc import Sequence
from ipaddress import IPv4Network
from typing import NamedTuple

from .cases import EIGHT_DSCPS

ICMP, TCP, UDP = 1, 6, 17
# fib_acl.c routes the same destinations.
SOURCES, DESTINATIONS = IPv4Network("128.0.0.0/3"), IPv4Network("64.0.0.0/3")
ANY_PROTOCOL, ANY_ADDRESS, ANY_PORT = range(1 << 8), range(1 << 32), range(1 << 16)
LENGTHS = (32,) * 8 + (31, 30, 29, 28, 27, 26, 24, 24, 24, 24, 23, 22, 21, 20, 16, 16, 12, 8)
SERVICES = (20, 21, 22, 23, 25, 53, 80, 110, 123, 143, 161, 179, 443, 445, 993, 1194, 1521, 3306, 3389, 5060, 8080)
UNMATCHED_SHARE = 0.1


class Flow(NamedTuple):
    protocol: int
    source: int
    destination: int
    source_port: int
    destination_port: int


class Rule(NamedTuple):
    # In the order of a flow's.
    fields: tuple[range, ...]
    # The DSCP to set, or that of the class to choose.
    dscp: int
    chooses_class: bool


def prefix(span: range) -> IPv4Network:
    return IPv4Network((span.start, 33 - len(span).bit_length()))


def first_match(rules: Sequence[Rule], flow: Flow) -> int | None:
    for index, rule in enumerate(rules):
        # The first test only saves time.
        if flow.destination in rule.fields[2] and all(map(range.__contains__, rule.fields, flow)):
            return index
    return None


def draw_address(draw: random.Random, space: IPv4Network) -> int:
    return int(space[draw.randrange(space.num_addresses)])


def draw_prefix(draw: random.Random, sites: Sequence[int]) -> range:
    """Near one of a few sites, so that prefixes nest and repeat."""
    address = draw.choice(sites) ^ draw.getrandbits(draw.choice([0, 4, 8, 8, 12, 16]))
    size = 1 << 32 - draw.choice(LENGTHS)
    return range(address & -size, (address & -size) + size)


def draw_ports(draw: random.Random, weights: Sequence[int]) -> range:
    """`weights` are those of: any, the high ports, the low ports, a service, some other port, some range."""
    service, other = draw.choice(SERVICES), draw.randrange(1024, 50000)
    kinds = [ANY_PORT, range(1024, 65536), range(1024), range(service, service + 1), range(other, other + 1)]
    kinds.append(range(other, other + draw.choice([2, 10, 50, 100, 1000, 10000])))
    return draw.choices(kinds, weights)[0]


def draw_rule(draw: random.Random, sites: Sequence[Sequence[int]]) -> Rule:
    protocol = draw.choices([TCP, UDP, ICMP, None], [60, 25, 5, 10])[0]
    protocols = ANY_PROTOCOL if protocol is None else range(protocol, protocol + 1)
    addresses = [draw_prefix(draw, own) for own in sites]
    if draw.random() < 0.35:
        addresses[draw.choice([0, 0, 1])] = ANY_ADDRESS
    ports = [ANY_PORT, ANY_PORT]
    if protocol in (TCP, UDP):
        ports = [draw_ports(draw, [75, 12, 1, 7, 2, 3]), draw_ports(draw, [20, 8, 2, 40, 15, 15])]
    return Rule((protocols, *addresses, *ports), draw.choice(EIGHT_DSCPS), draw.random() < 0.5)


def draw_flow(draw: random.Random, fields: Sequence[range]) -> Flow:
    """One within `fields` that can be routed."""
    protocols, source, destination, *ports = fields
    return Flow(
        draw.choice([TCP, UDP] if protocols == ANY_PROTOCOL else protocols),
        draw_address(draw, SOURCES) if source == ANY_ADDRESS else draw.choice(source),
        draw_address(draw, DESTINATIONS) if destination == ANY_ADDRESS else draw.choice(destination),
        *map(draw.choice, ports),
    )


@functools.cache
def make(count: int) -> list[Rule]:
    """A rule is left out if earlier ones hide it, since it would add no work."""
    draw, rules = random.Random(count), list[Rule]()
    sites = [[draw_address(draw, space) for _ in range(4 + count // 10)] for space in (SOURCES, DESTINATIONS)]
    while len(rules) < count:
        rule = draw_rule(draw, sites)
        if first_match(rules, draw_flow(draw, rule.fields)) is None:
            rules.append(rule)
    return rules


def flow_to(draw: random.Random, rules: Sequence[Rule], index: int | None) -> Flow:
    """One whose first match is the rule at `index`. For `None`, one that misses some rule by a single field."""
    while True:
        fields = list((draw.choice(rules) if index is None else rules[index]).fields)
        if index is None:
            opened = draw.randrange(1, 5)
            fields[opened] = ANY_ADDRESS if opened < 3 else ANY_PORT
        flow = draw_flow(draw, fields)
        if first_match(rules, flow) == index:
            return flow


@functools.cache
def flows(count: int, frames: int) -> list[Flow]:
    """In random order. Each of the `count` rules is the first match of an equal share."""
    draw, unmatched = random.Random(0), round(UNMATCHED_SHARE * frames)
    targets = [None] * unmatched + [number % count for number in range(frames - unmatched)]
    draw.shuffle(targets)
    return [flow_to(draw, make(count), index) for index in targets]
