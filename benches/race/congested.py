"""A congested case: each runner's highest rate is searched for several times, with the trials taken in turn."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from statistics import quantiles
from typing import NamedTuple

from . import hugepages, laneway, peers, table, trial
from .cases import Case
from .options import Options
from .runner import Runner
from .search import Search

# Where the first searches start, in Mpps. Given too high a rate, rte_sched shows its best at once. Laneway then has
# no queue, and shows nothing.
PORT_START, SUBSCRIBERS_START, RTE_SCHED_START = 8, 1, 100


class Entrant(NamedTuple):
    case: Case
    # For the case at some rate.
    command: Callable[[Case], list[str]]
    start: float
    # Asks how much of what it received has reached its scheduler, if some may not have.
    scheduled_share: Callable[[], float] | None = None


def entrants(case: Case, options: Options) -> dict[str, Entrant]:
    found = {}
    if case.subscribers:
        own = peers.own_case(case)
        shape = (case.nodes if case.bottleneck == "nodes" else 1, *peers.CONGESTED_BURSTS)
        # A second lcore may cost it more than it gives.
        ways = {"rte_sched": replace(own, inputs=1)} | ({"rte_sched-2-lcores": own} if case.inputs > 1 else {})
        for name, way in ways.items():
            command = partial(peers.pipes, name=name, shape=shape, folder=options.folder, cpus=options.cpus)
            found[name] = Entrant(way, command, RTE_SCHED_START)
    for policy in case.policies:
        for suffix in options.binaries:
            command = partial(laneway.command, policy=policy, suffix=suffix, options=options)
            share = partial(laneway.scheduled_share, policy, suffix, options) if case.inputs > 1 else None
            found[policy + suffix] = Entrant(
                case, command, SUBSCRIBERS_START if case.subscribers else PORT_START, share
            )
    return found


def attempt(name: str, entrant: Entrant, rate: float, options: Options) -> trial.Outcome:
    """Each has a new process, so that nothing of the last rate is left in its queues or its AQMs."""
    with ExitStack() as cleanup:
        runner = Runner(name, entrant.command(entrant.case.at(rate)), entrant.case, options.folder, cleanup)
        outcome = trial.run(runner, rate)
        if outcome.held and entrant.scheduled_share:
            # A ring between lcores is as blind to class as a NIC.
            with runner.running():
                outcome = outcome.discounted(entrant.scheduled_share())
    if options.verbose:
        seen = f"{outcome.seen.received:.2f} in, {outcome.seen.sent:.2f} out"
        print(f"  {name} at {rate:.2f}: {seen}, {'held' if outcome.held else 'not held'}", file=sys.stderr)
    return outcome


def search_all(
    field: dict[str, Entrant], searches: dict[str, Search], l3fwd: dict[str, Runner], options: Options
) -> dict[str, table.Result]:
    turns: dict[str, list[float]] = {name: [] for name in l3fwd}
    while unfinished := [name for name, search in searches.items() if not search.done]:
        for name in unfinished:
            searches[name].learn(attempt(name, field[name], searches[name].rate, options))
        for name, runner in l3fwd.items():
            turns[name] += [runner.turn(), runner.turn()]
    # A trial is judged by its better windows, and so is l3fwd.
    speeds = [quantiles(own, method="inclusive")[-1] for own in turns.values()]
    results = {"l3fwd": table.Result(max(speeds))} if speeds else {}
    for name, search in searches.items():
        results[name] = table.Result(search.best.rate, search.best.seen) if search.best else table.Result(0)
    return results


def race(case: Case, options: Options) -> Sequence[dict[str, table.Result]]:
    """Every runner's result, in each round of searches."""
    field, rounds = entrants(case, options), []
    starts = {name: entrant.start for name, entrant in field.items()}
    with ExitStack() as cleanup:
        commands = {} if case.subscribers else peers.l3fwd(case, options.folder, options.cpus)
        l3fwd = {name: Runner(name, command, case, options.folder, cleanup) for name, command in commands.items()}
        for _ in range(options.searches):
            rounds.append(search_all(field, {name: Search(rate) for name, rate in starts.items()}, l3fwd, options))
            starts = {name: rounds[-1][name].mpps or rate for name, rate in starts.items()}
    return rounds


def mebibytes(case: Case) -> int:
    """l3fwd stays for the whole case, and the others run one at a time."""
    return hugepages.of_forwarder(case) + len(peers.L3FWD_BURSTS) * hugepages.of_l3fwd(case) * (not case.subscribers)
