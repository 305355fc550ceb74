"""The lines of a case's result."""

from collections.abc import Sequence
from statistics import median, quantiles

from . import subscribers
from .cases import AQMS, ONE_LCORE, UNMANAGED, WITHOUT, Case

# For each runner, its rate in each round.
Rates = dict[str, list[float]]
# The peer that does what each feature does.
RIVALS = {"rules": "rte_acl", "subscribers": "rte_sched"}
# A shaper that sends less than this much of the subscribers' rates has not done the same work.
KEEPING_UP = 0.98


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    low, middle, high = quantiles(one / other for one, other in zip(ours, theirs, strict=True))
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def ways(peer: str, rates: Rates) -> list[str]:
    return [name for name in rates if name.startswith(f"{peer}-") and not name.endswith(WITHOUT)]


def keeping_up(case: Case, names: Sequence[str], sent: Rates) -> list[str]:
    """Or, if none does, the one that comes nearest."""
    needed = min(KEEPING_UP * subscribers.sold_mpps(case), max(median(sent[name]) for name in names))
    return [name for name in names if median(sent[name]) >= needed]


def fastest(names: Sequence[str], rates: Rates) -> str:
    return max(names, key=lambda name: median(rates[name]))


def show(case: Case, rates: Rates, sent: Rates | None = None) -> None:
    """`sent` is given where `rates` are of packets received, and both matter."""
    l3fwd, rival = fastest(ways("l3fwd", rates), rates), ""
    if case.feature in RIVALS:
        names = ways(RIVALS[case.feature], rates)
        rival = fastest(keeping_up(case, names, sent) if sent else names, rates)
    width = max(16, *(len(name) + 1 for name in rates))
    for name, mpps in rates.items():
        others = {
            "l3fwd": l3fwd,
            "one lcore": name + ONE_LCORE,
            "no AQM": UNMANAGED if name in AQMS else "",
            "without": name + WITHOUT,
            rival: rival if name in case.policies else "",
            "the other build": f"{name}-other",
        }
        line = f"  {name:{width}}{median(mpps):6.2f} Mpps"
        line += f" in, {median(sent[name]):5.2f} sent" if sent else ""
        line += "".join(f"  {ratio(mpps, rates[other])} x {label}" for label, other in others.items() if other in rates)
        print(line, flush=True)
