"""The traffic and the router of each case. Every case has classes in random order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Literal

EIGHT_DSCPS = (46, 10, 18, 26, 34, 12, 20, 0)
# Voice, video, best effort and bulk, with the percentage of a household's flows that each has.
HOME_DSCPS = {46: 5, 34: 15, 0: 70, 1: 10}
MIXED_ECN = (0, 0, 1, 2)
IMIX = (60,) * 7 + (590,) * 4 + (1514,)
MAIN_POLICIES = ("fsb", "hybrid", "mpp")
OTHER_POLICIES = ("fifo", "priority", "drr", "wfq", "dynamic-wfq", "edf")
AQMS = ("wred", "codel", "pie", "fq-codel", "dualpi2")
# Added to the name of a runner that has one lcore alone, lacks the feature, or is the other build.
ONE_LCORE, WITHOUT, OTHER = "-1-lcore", "-without", "-other"
# The first is what rte_sched does in a pipe.
SUBSCRIBER_POLICIES = ("priority", "hybrid")


@dataclass(frozen=True)
class Case:
    about: str
    # Each input has an lcore of its own.
    inputs: int = 1
    outputs: int = 1
    # Lcores that Laneway is given beyond those, with no word on how to use them.
    spare_lcores: int = 0
    # Whether the last lcore is told to schedule the outputs.
    split: bool = False
    # The nth input sends to the nth output alone.
    paired: bool = False
    # Each packet goes to one of these, at random: a gateway, hosts on the link, or two gateways.
    next_hops: Sequence[str] = ("gateway",)
    # For Laneway alone, since l3fwd knows no VLANs.
    tagged: bool = False
    ipv6_share: float = 0
    sizes: Sequence[int] = (60,)
    dscps: Sequence[int] = EIGHT_DSCPS
    metered: bool = False
    # Settings to add to the router. Each policy also runs without them, to show what they cost.
    feature: str = ""
    # How many there are, for the features of these names.
    rules: int = 0
    subscribers: int = 0
    # Subscribers are dealt out to the nodes in turn. rte_sched wants a power of two.
    nodes: int = 16
    # Each subscriber's flows, which keep to one class. With none, every frame is a flow.
    flows: int = 0
    # The packets that may wait in a class, of the port or of each subscriber.
    limit: int = 256
    # Each packet's ECN field is one of these, at random.
    ecns: Sequence[int] = (0,)
    # Whose rates hold the packets back, in a congested case. They add up to `gigabits`, which is searched for.
    bottleneck: Literal["port", "nodes", "subscribers"] | None = None
    gigabits: float = 400
    million_routes: bool = False
    policies: Sequence[str] = MAIN_POLICIES
    # The policy that each AQM is added to, and is compared with.
    unmanaged: str = "hybrid"
    peers: Sequence[str] = ()
    # Whether each policy also runs with one lcore alone.
    beside_one_lcore: bool = False

    @property
    def frames(self) -> int:
        """More than a branch predictor learns by heart; for a million routes, more than a core's caches hold.

        Every subscriber needs a frame, and fewer subscribers get as many frames so that their cases compare.
        """
        if self.flows:
            # Every flow has every size, so that all subscribers are overloaded alike.
            cycle = self.subscribers * self.flows * len(self.sizes)
            return cycle * -(-65536 // cycle)
        return max(65536, self.subscribers) if self.million_routes or self.subscribers else 4096

    @property
    def wire_bits(self) -> float:
        """Of the mean frame. The least that holds UDP in IPv6 has 62 bytes."""
        size = fmean(size + self.ipv6_share * max(62 - size, 0) for size in self.sizes)
        return 8 * (size + 4 * self.tagged + 24)

    def at(self, mpps: float) -> "Case":
        return replace(self, gigabits=mpps * self.wire_bits / 1000)


def with_rules(count: int) -> Case:
    return Case(f"plain, with {count:,} rules that all have traffic", feature="rules", rules=count)


def with_subscribers(count: int) -> Case:
    about = f"plain, to {count:,} busy subscribers whom no rate holds back"
    return Case(about, feature="subscribers", subscribers=count, limit=4, policies=SUBSCRIBER_POLICIES)


HOMES = Case(
    "4,096 subscribers, each held to its own rate",
    feature="subscribers",
    subscribers=4096,
    dscps=tuple(HOME_DSCPS),
    flows=4,
    limit=16,
    bottleneck="subscribers",
    policies=("priority", "fq-codel"),
    unmanaged="priority",
)
CONGESTED = {
    "congested-classes": Case("one port, eight classes", bottleneck="port"),
    "congested-flows": Case(
        "one port, 4,096 flows, an AQM in each class", bottleneck="port", policies=("fq-codel",), unmanaged="priority"
    ),
    "congested-subscribers": replace(HOMES, policies=("priority", "hybrid", "fq-codel")),
    "congested-masts": replace(HOMES, about="4,096 subscribers who share 64 full nodes", nodes=64, bottleneck="nodes"),
    "congested-merge": replace(
        HOMES, about="subscribers, from two ports on two lcores", inputs=2, policies=("fq-codel",)
    ),
    "congested-city": replace(HOMES, about="32,768 subscribers, with queues of 8", subscribers=32768, limit=8),
}
ON_REQUEST = {
    "congested-deep": replace(HOMES, about="subscribers, with queues of 64", limit=64),
    "congested-busy": replace(HOMES, about="subscribers, with 32 flows each", flows=32),
    "congested-nodes": replace(
        HOMES, about="4,096 subscribers who share 1,024 full nodes", nodes=1024, bottleneck="nodes"
    ),
    "congested-port": replace(
        HOMES, about="4,096 subscribers with no limits, who share a full port", bottleneck="port"
    ),
    "congested-imix": replace(HOMES, about="subscribers, in three sizes", sizes=IMIX),
    "congested-vlan": replace(HOMES, about="subscribers, tagged in and out", tagged=True),
    "congested-ipv6": replace(HOMES, about="subscribers, in IPv6", ipv6_share=1),
}
FORWARDING = {
    "plain": Case("one port to one gateway", policies=MAIN_POLICIES + OTHER_POLICIES, peers=("rte_sched", "testpmd")),
    "ports": Case("each burst is split over three ports", outputs=3),
    "hosts": Case("to 250 hosts on the link", next_hops=("hosts",)),
    "vlan": Case("tagged in and out", tagged=True),
    "ecmp": Case("two equal-cost gateways", next_hops=("ecmp",)),
    "ipv6": Case("plain, in IPv6", ipv6_share=1),
    "imix": Case("plain, in three sizes", sizes=IMIX),
    "million": Case("plain, with a million routes", million_routes=True),
    "64-classes": Case("plain, with a class for every codepoint", dscps=range(64)),
    "edge": Case(
        "tagged, three ports, 30% IPv6, IMIX, meters", outputs=3, tagged=True, ipv6_share=0.3, sizes=IMIX, metered=True
    ),
    "mixed": Case(
        "ports, hosts, vlan and ecmp at once", outputs=3, tagged=True, next_hops=("gateway", "hosts", "ecmp")
    ),
    "full": Case("plain, shaped to 10G; line rate is 14.88", gigabits=10, peers=("rte_sched",)),
    "aqm": Case("plain, with an AQM in every class", ecns=MIXED_ECN, policies=(Case.unmanaged, *AQMS)),
    "linux": Case("plain, with taps and Linux's routes; needs root", feature="linux"),
    **{f"rules-{count}": with_rules(count) for count in (100, 1000)},
    **{f"subscribers-{count}": with_subscribers(count) for count in (4096, 6554, 65536)},
    "default": Case("plain, given two lcores and no placement", spare_lcores=1, beside_one_lcore=True),
    "split": Case("default, with the second lcore told to schedule", spare_lcores=1, split=True, beside_one_lcore=True),
    "pairs": Case(
        "two lcores, each with its own input and output", inputs=2, outputs=2, paired=True, beside_one_lcore=True
    ),
    "merge": Case("two ports on two lcores into one port", inputs=2, beside_one_lcore=True),
    "merge-full": Case("merge, shaped to 12G; line rate is 17.86", inputs=2, gigabits=12),
}
CASES = CONGESTED | ON_REQUEST | FORWARDING
