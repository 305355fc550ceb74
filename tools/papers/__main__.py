"""Runs every paper's experiments, and assembles the page."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from papers import accuracy, bergida_shavitt, chang_lee, laalaoua, sousa, tan_tham
from papers.laneway import RESULTS
from papers.page import NO, YES, Section, table

INTRODUCTION = """\
# The papers' experiments

These are the full results behind the manual's [page of conclusions](../../../docs/papers.md).
`scripts/papers` reruns the experiments in [config/papers](../../../config/papers) and writes this page and
its plots, so edit the code in `tools/papers` and not the page. Set `LANEWAY` to a binary to skip the build.
Seeds are fixed and time is virtual, so the figures do not depend on the hardware."""

CONVENTIONS = """\
Each verdict's criterion and measurement are in its section. The papers' plots are compared through what
their text claims, not point by point, and the criteria are ours.

Where a paper leaves something unstated, the experiment runs in every combination of a few plausible
values. Each combination is a *set-up*, and a measurement is given as its range over the set-ups. The
verdict is "yes" if every set-up meets the criterion and "no" if none does. Otherwise it "depends on" each
choice that alone changes the outcome somewhere, the strongest first. The count of set-ups describes the
sweep, and is not the chance that the paper is right; a dash is a claim that is judged once. Close to a
criterion, a run's noise can also tip a set-up, and so add a weak choice to the list.

Unless a plot says otherwise, a line with markers is `laneway model` with `laneway sim`.
[The approximations' errors](#the-error-of-each-approximation) come last. A wait ends when transmission
starts, and a *slot* is one mean service time."""


def link(section: Section) -> str:
    return f"[{section.title}](#{section.title.lower().replace(',', '').replace(' ', '-')})"


def claims(section: Section) -> list[str]:
    """Those that hold, those that depend on something, and those that fail."""
    columns = [
        [v.in_brief() for v in section.verdicts if v.answer() == YES],
        [v.in_brief() for v in section.verdicts if v.answer() not in (YES, NO)],
        [v.in_brief() for v in section.verdicts if v.answer() == NO],
    ]
    return ["<br>".join(column) for column in columns]


def run(*experiments: Callable[[], Section]) -> list[Section]:
    sections = []
    for experiment in experiments:
        print(f"Running {experiment.__module__}", file=sys.stderr)
        sections.append(experiment())
    return sections


def main() -> None:
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 5)) as pool:
        # The table of errors shares Chang and Lee's runs.
        shared = pool.submit(run, chang_lee.section, accuracy.section)
        others = [pool.submit(run, paper.section) for paper in (bergida_shavitt, sousa, laalaoua, tan_tham)]
        first, last = shared.result()
        sections = [first, *(section for job in others for section in job.result()), last]
    summary = table(
        ["paper", "reproduces", "depends on the set-up (how many meet it; on what)", "does not"],
        [(link(s), *claims(s)) for s in sections if s.verdicts],
    )
    blocks = [INTRODUCTION, summary, CONVENTIONS, *(section.markdown() for section in sections)]
    (RESULTS / "README.md").write_text("\n\n".join(blocks) + "\n")


if __name__ == "__main__":
    main()
