"""Runs the cases. A machine's speed drifts from second to second, so each ratio is of rates measured side by side."""

import signal
from types import FrameType

from . import congested, forwarding, hugepages, idle, peers, report, table, traffic
from .cases import OTHER, Case
from .options import Options, parse

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


def end(number: int, _: FrameType | None) -> None:
    """Unwinds, so that the runners end and the hugepages go back. A second Ctrl-C must not cut that short."""
    for each in ENDING_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    raise SystemExit(128 + number)


def write_captures(case: Case, options: Options) -> None:
    traffic.write_captures(case, options.folder, "ours")
    traffic.write_captures(peers.own_case(case), options.folder, "peers")


def run(options: Options) -> None:
    searched = {name: case for name, case in options.cases.items() if case.bottleneck}
    with_other = OTHER in options.binaries
    if searched:
        table.heading(with_other)
    for name, case in searched.items():
        write_captures(case, options)
        table.show(name, congested.race(case, options), with_other)
    for name, case in options.cases.items():
        if name not in searched:
            print(f"{name}: {case.about}", flush=True)
            write_captures(case, options)
            report.show(case, forwarding.race(case, options))
    if options.idle:
        idle.report(options.binaries[""], options.folder, options.cpus)


def main() -> None:
    options = parse()
    for number in ENDING_SIGNALS:
        signal.signal(number, end)
    needs = [
        congested.mebibytes(case) if case.bottleneck else forwarding.mebibytes(case, options)
        for case in options.cases.values()
    ]
    with hugepages.reserved(max([*needs, idle.MEBIBYTES])):
        options.folder.mkdir(parents=True, exist_ok=True)
        peers.build(options.folder)
        run(options)


main()
