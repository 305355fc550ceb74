"""The congested cases' results, as a table in Markdown."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from .cases import OTHER
from .trial import Window

PEERS = ("l3fwd", "rte_sched")


class Result(NamedTuple):
    # 0 if no rate was held.
    mpps: float
    # What was counted at that rate. l3fwd has no link to fill.
    seen: Window | None = None


def spread(values: Sequence[float]) -> str:
    return f"{median(values):.2f} ({min(values):.2f}–{max(values):.2f})" if values else ""


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def heading(with_other: bool) -> None:
    titles = ["case", "runner", "Mpps", "to the peer", *["to the other build"] * with_other, "link use", "dropped"]
    row(*titles)
    row(*["---"] * len(titles))


def show(case: str, rounds: Sequence[dict[str, Result]], with_other: bool) -> None:
    def rates(name: str) -> list[float]:
        return [each[name].mpps for each in rounds]

    def ratio(name: str, rival: str) -> str:
        if rival == name or rival not in rounds[0]:
            return ""
        return spread([ours / theirs for ours, theirs in zip(rates(name), rates(rival), strict=True) if theirs])

    peer = max((name for name in rounds[0] if name.startswith(PEERS)), key=lambda name: median(rates(name)))
    for name in rounds[0]:
        held = [(each[name].mpps, seen) for each in rounds if (seen := each[name].seen)]
        shares = [[seen.sent / rate for rate, seen in held], [1 - seen.sent / seen.received for _, seen in held]]
        row(
            f"`{case}`",
            f"`{name}`",
            spread(rates(name)) if any(rates(name)) else "held no rate",
            "the peer" if name == peer else ratio(name, peer),
            *[ratio(name, name + OTHER)] * with_other,
            *(f"{median(own):.0%}" if own else "" for own in shares),
        )
