"""A forwarding case: the runners take short turns, and a ratio is of two rates from the same round of turns."""

from contextlib import ExitStack

from . import hugepages, laneway, peers
from .cases import Case
from .options import Options
from .report import Rates
from .runner import Runner

# Seconds for a runner to page in what it uses, which is more with many subscribers.
WARMING, WARMING_SUBSCRIBERS = 0.3, 2


def race(case: Case, options: Options) -> Rates:
    commands = peers.commands(peers.own_case(case), options.folder, options.cpus)
    for policy in case.policies:
        for suffix in laneway.suffixes(case, options):
            commands[policy + suffix] = laneway.command(case, policy, suffix, options)
    with ExitStack() as cleanup:
        runners = {name: Runner(name, command, case, options.folder, cleanup) for name, command in commands.items()}
        for runner in runners.values():
            runner.turn(WARMING_SUBSCRIBERS if case.subscribers else WARMING)
        rounds = [{name: runner.turn() for name, runner in runners.items()} for _ in range(options.turns)]
    return {name: [each[name] for each in rounds] for name in runners}


def mebibytes(case: Case, options: Options) -> int:
    """All the runners stay for the whole case."""
    others = len(case.policies) * len(laneway.suffixes(case, options)) + len(case.peers)
    others += 2 * len(peers.ACL_BURSTS) * bool(case.rules) + len(peers.SCHED_SHAPES) * bool(case.subscribers)
    return len(peers.L3FWD_BURSTS) * hugepages.of_l3fwd(case) + others * hugepages.of_forwarder(case)
