"""The command line."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from . import settings
from .cases import CASES, CONGESTED, FORWARDING, ON_REQUEST, OTHER, Case

IDLE = "idle"
GROUPS = {"congested": [*CONGESTED], "shapes": [*ON_REQUEST], "forwarding": [*FORWARDING]}
DEFAULT = ("congested", "forwarding", IDLE)


@dataclass(frozen=True)
class Options:
    cases: dict[str, Case]
    idle: bool
    # By the suffix of their runners' names.
    binaries: dict[str, Path]
    folder: Path
    cpus: Sequence[int]
    turns: int
    searches: int
    verbose: bool


def make_parser() -> argparse.ArgumentParser:
    listing = "".join(
        f"{group}:\n" + "".join(f"  {name:23}{CASES[name].about}\n" for name in names) + "\n"
        for group, names in GROUPS.items()
    )
    parser = argparse.ArgumentParser(
        prog="scripts/race",
        description="Races Laneway against l3fwd and rte_sched. It needs root, or free hugepages.\n"
        "Run nothing else meanwhile.",
        epilog=f"{listing}{IDLE:25}the delay through a router that has nothing else to do",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", help=f"cases or groups, from those below; by default {' '.join(DEFAULT)}")
    parser.add_argument("--laneway", type=Path, required=True, help="the binary to race, so that none is built")
    parser.add_argument("--other", type=Path, help="another build of Laneway, to race as well")
    parser.add_argument("--policies", help="a list with commas, in place of each case's own")
    parser.add_argument("--searches", type=int, default=3, help="how often a congested case's rates are searched for")
    parser.add_argument("--turns", type=int, default=40, help="how many turns of 60 ms a forwarding runner gets")
    parser.add_argument("--verbose", action="store_true", help="show each trial of a search")
    parser.add_argument("--folder", type=Path, required=True, help="for the inputs, the peers and the logs")
    return parser


def parse() -> Options:
    parser = make_parser()
    args = parser.parse_args()
    names = [name for word in args.cases or DEFAULT for name in GROUPS.get(word, [word])]
    if unknown := set(names) - {*CASES, IDLE}:
        parser.error(f"there is no case {unknown.pop()}; --help lists them")
    cases = {name: CASES[name] for name in names if name != IDLE}
    if args.policies:
        chosen, known = args.policies.split(","), settings.policies(CASES["plain"], Case.limit)
        if unknown := set(chosen) - set(known):
            parser.error(f"there is no policy {unknown.pop()}; choose from {', '.join(known)}")
        cases = {name: replace(case, policies=chosen) for name, case in cases.items()}
    if args.turns < 2:
        parser.error("--turns must be 2 or more")
    if args.searches < 1:
        parser.error("--searches must be 1 or more")
    if len(cpus := sorted(os.sched_getaffinity(0))[-2:]) < 2:
        parser.error("the race needs two CPUs")
    binaries = {suffix: path.resolve() for suffix, path in {"": args.laneway, OTHER: args.other}.items() if path}
    for path in binaries.values():
        if not (path.is_file() and os.access(path, os.X_OK)):
            parser.error(f"{path} is not a program")
    return Options(cases, IDLE in names, binaries, args.folder.resolve(), cpus, args.turns, args.searches, args.verbose)
