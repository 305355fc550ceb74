"""The lines of a forwarding case's result."""

from collections.abc import Sequence
from statistics import median, quantiles

from .cases import AQMS, ONE_LCORE, OTHER, WITHOUT, Case

# For each runner, its rate in each round.
Rates = dict[str, list[float]]
# The peer that does what each feature does.
RIVALS = {"rules": "rte_acl", "subscribers": "rte_sched"}


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    low, middle, high = quantiles(one / other for one, other in zip(ours, theirs, strict=True))
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def ways(peer: str, rates: Rates) -> list[str]:
    return [name for name in rates if name.startswith(f"{peer}-") and not name.endswith(WITHOUT)]


def fastest(names: Sequence[str], rates: Rates) -> str:
    return max(names, key=lambda name: median(rates[name]))


def show(case: Case, rates: Rates) -> None:
    l3fwd = fastest(ways("l3fwd", rates), rates)
    rival = fastest(ways(RIVALS[case.feature], rates), rates) if case.feature in RIVALS else ""
    width = max(16, *(len(name) + 1 for name in rates))
    for name, mpps in rates.items():
        others = {
            "l3fwd": l3fwd,
            "one lcore": name + ONE_LCORE,
            "no AQM": case.unmanaged if name in AQMS else "",
            "without": name + WITHOUT,
            rival: rival if name in case.policies else "",
            "the other build": name + OTHER,
        }
        line = f"  {name:{width}}{median(mpps):6.2f} Mpps"
        line += "".join(f"  {ratio(mpps, rates[other])} x {label}" for label, other in others.items() if other in rates)
        print(line, flush=True)
