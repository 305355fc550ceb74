"""The traffic and the router of each case. Every case has classes in random order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

EIGHT_DSCPS = (46, 10, 18, 26, 34, 12, 20, 0)
MIXED_ECN = (0, 0, 1, 2)
IMIX = (60,) * 7 + (590,) * 4 + (1514,)
MAIN_POLICIES = ("fsb", "hybrid", "mpp")
OTHER_POLICIES = ("fifo", "priority", "drr", "wfq", "dynamic-wfq", "edf")
AQMS = ("wred", "codel", "pie", "fq-codel", "dualpi2")
# The policy that each of those is added to, and is compared with.
UNMANAGED = "hybrid"
# Added to the name of a runner that has one lcore alone, or lacks the feature.
ONE_LCORE, WITHOUT = "-1-lcore", "-without"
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
    subscriber_megabits: float = 1000
    # Each packet's ECN field is one of these, at random.
    ecns: Sequence[int] = (0,)
    # Whether the rate is of the packets received, since most cannot be sent.
    overloaded: bool = False
    gigabits: int = 400
    million_routes: bool = False
    policies: Sequence[str] = MAIN_POLICIES
    peers: Sequence[str] = ()
    # Whether each policy also runs with one lcore alone.
    beside_one_lcore: bool = False

    @property
    def frames(self) -> int:
        """More than a branch predictor learns by heart; for a million routes, more than a core's caches hold.

        Every subscriber needs a frame, and fewer subscribers get as many frames so that their cases compare.
        """
        return max(65536, self.subscribers) if self.million_routes or self.subscribers else 4096

    @property
    def shapes_subscribers(self) -> bool:
        return self.overloaded and self.subscribers > 0


def with_rules(count: int) -> Case:
    return Case(f"plain, with {count:,} rules that all have traffic", feature="rules", rules=count)


def with_subscribers(count: int) -> Case:
    about = f"plain, to {count:,} busy subscribers whom no rate holds back"
    return Case(about, feature="subscribers", subscribers=count, policies=SUBSCRIBER_POLICIES)


CASES = {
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
    "aqm": Case("plain, with an AQM in every class", ecns=MIXED_ECN, policies=(UNMANAGED, *AQMS)),
    "aqm-full": Case(
        "aqm, shaped to 3G so that queues stand; packets received",
        ecns=MIXED_ECN,
        gigabits=3,
        overloaded=True,
        policies=(UNMANAGED, *AQMS),
    ),
    "linux": Case("plain, with taps and Linux's routes; needs root", feature="linux"),
    **{f"rules-{count}": with_rules(count) for count in (100, 1000)},
    **{f"subscribers-{count}": with_subscribers(count) for count in (4096, 6554, 65536)},
    "subscribers-full": replace(
        with_subscribers(4096),
        about="4,096 subscribers of 125k, so that queues stand; packets received, and sent of 0.76",
        subscriber_megabits=0.125,
        gigabits=10,
        overloaded=True,
    ),
    "default": Case("plain, given two lcores and no placement", spare_lcores=1, beside_one_lcore=True),
    "split": Case("default, with the second lcore told to schedule", spare_lcores=1, split=True, beside_one_lcore=True),
    "pairs": Case(
        "two lcores, each with its own input and output", inputs=2, outputs=2, paired=True, beside_one_lcore=True
    ),
    "merge": Case("two ports on two lcores into one port", inputs=2, beside_one_lcore=True),
    "merge-full": Case("merge, shaped to 12G; line rate is 17.86", inputs=2, gigabits=12),
}
