"""Runs the cases, and prints each runner's median with its quartiles.

A machine's speed drifts from second to second. So the runners of a case take short turns, and a ratio is always
of two rates from the same round of turns.
"""

import argparse
import dataclasses
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from . import idle, peers, report, settings
from .cases import CASES, ONE_LCORE, WITHOUT, Case
from .runner import SETTLING, SETTLING_BUCKETS, WARMING, Counter, Runner, file_prefix


def laneway_commands(case: Case, folder: Path, cpus: Sequence[int], binaries: dict[str, Path]) -> dict[str, list[str]]:
    router = settings.router(case, folder, cpus[-(case.inputs + case.spare_lcores) :])
    commands = {}
    variants = [(suffix, binary, router["dpdk"]["lcores"]) for suffix, binary in binaries.items()]
    variants += [(ONE_LCORE, binaries[""], cpus[-1:])] * case.beside_one_lcore
    variants += [(WITHOUT, binaries[""], router["dpdk"]["lcores"])] * bool(case.feature and not case.overloaded)
    for policy in case.policies:
        for suffix, binary, lcores in variants:
            name = policy + suffix
            router["dpdk"]["lcores"] = lcores
            if case.split:
                router["ports"][-1]["tx_lcore"] = lcores[-1]
            router["dpdk"]["eal"] = ["--file-prefix", file_prefix(name)]
            router["control"] = {"socket": f"{name}.sock"}
            own = router if suffix == WITHOUT else settings.with_feature(case, router, folder)
            settings.save(folder / f"{name}.yaml", own)
            # Each has a namespace of its own for its taps.
            commands[name] = ["unshare", "--net"] * ("linux" in own)
            commands[name] += [str(binary.resolve()), "run", f"{name}.yaml", "--policy", policy]
    return commands


def race(case: Case, commands: dict[str, list[str]], folder: Path, turns: int) -> None:
    received = Counter(range(case.inputs), "ipackets")
    sent = Counter(range(case.inputs, case.inputs + case.outputs), "opackets")
    counters = [received if case.overloaded else sent] + [sent] * case.shapes_subscribers
    settling = SETTLING_BUCKETS if case.shapes_subscribers else SETTLING
    with ExitStack() as cleanup:
        runners = {name: Runner(name, command, folder, counters, cleanup) for name, command in commands.items()}
        for runner in runners.values() if case.subscribers else []:
            runner.turn(WARMING)
        rounds = [{name: runner.turn(settling) for name, runner in runners.items()} for _ in range(turns)]
    rates = [{name: [each[name][index] for each in rounds] for name in runners} for index in range(len(counters))]
    report.show(case, *rates)


def arguments(known: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/race",
        description="Races Laneway against l3fwd. Run nothing else meanwhile.",
        epilog="cases:\n" + "".join(f"  {name:19}{case.about}\n" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", help="any of those below, or idle; by default all")
    parser.add_argument("--turns", type=int, default=40, help="how many turns of 60 ms each runner gets")
    parser.add_argument("--policies", help="a list with commas, in place of each case's own")
    parser.add_argument("--other", type=Path, help="another build of Laneway, to race as well")
    parser.add_argument("--laneway", type=Path, required=True, help="the binary")
    parser.add_argument("--folder", type=Path, required=True, help="for the inputs and the peers")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(known):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(known)}")
    if args.policies and (unknown := set(args.policies.split(",")) - set(settings.policies(8))):
        parser.error(f"there is no policy {unknown.pop()}; choose from {', '.join(settings.policies(8))}")
    if args.turns < 2:
        parser.error("--turns must be 2 or more")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("the race needs two CPUs")
    return args


def main() -> None:
    known = [*CASES, "idle"]
    args = arguments(known)
    cpus = sorted(os.sched_getaffinity(0))[-2:]
    binaries = {"": args.laneway} | ({"-other": args.other} if args.other else {})
    args.folder.mkdir(parents=True, exist_ok=True)
    peers.build(args.folder)
    for name in args.cases or known:
        if name == "idle":
            idle.report(args.laneway.resolve(), args.folder, cpus)
            continue
        case = CASES[name]
        if args.policies:
            case = dataclasses.replace(case, policies=args.policies.split(","))
        print(f"{name}: {case.about}", flush=True)
        commands = peers.commands(case, args.folder, cpus) | laneway_commands(case, args.folder, cpus, binaries)
        race(case, commands, args.folder, args.turns)


main()
