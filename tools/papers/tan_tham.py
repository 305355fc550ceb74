"""Tan and Tham: probabilistic priority, with several winners and ticket transfer."""

from collections.abc import Iterable
from itertools import permutations
from statistics import median

from papers.laneway import SLOT_NS, Config, Json, share, wait
from papers.page import Section, cell, either, factor, span
from papers.plots import Panel, Series, plot
from papers.sweep import Choice, Setup, grid

CLASSES = range(1, 9)
NAMES = {"pp": "PP", "mpp": "MPP", "transfer": "with transfer", "strict": "strict"}
LATE_PERCENT = {
    "pp": [0.114, 0.172, 4.297, 23.513, 34.696, 57.679, 91.627, 94.831],
    "mpp": [0.069, 0.082, 1.680, 17.883, 27.678, 45.020, 88.020, 90.671],
    "transfer": [0.036, 0.068, 0.646, 11.451, 21.410, 35.453, 64.952, 67.316],
    "strict": [0.000, 0.010, 0.410, 9.647, 14.609, 27.650, 58.243, 100.000],
}
WAITS = {
    "pp": [1.350, 1.990, 4.920, 55.290, 198.490, 555.440, 6719.060, 22243.940],
    "mpp": [1.170, 1.460, 3.550, 45.640, 214.620, 402.180, 3726.320, 19847.430],
    "transfer": [1.201, 1.450, 3.471, 37.400, 120.810, 240.080, 1973.990, 7240.370],
}

PERIOD = Choice("the on period", [5, 20, 100])
PEAK = Choice("the peak rate", [0.25, 1])
SOURCES = Choice("the number of sources", [1, 4])
SEED = Choice("the seed", [1, 2, 3])
LOAD = Choice("the load", [0.5, 0.7, 0.9])
TRANSFER = Choice("the transfer", [0.05, 0.15, 0.3])

ByPolicy = dict[str, list[float]]
Results = dict[Setup, ByPolicy]


def simulate(config: Config, policy: str, *options: str) -> Json:
    # The paper's million units of time.
    port: Json = config.run("sim", "--policy", policy, "--duration", "100s", *options)["ports"][0]
    return port


def periods(config: Config, on: float, off: float) -> Config:
    return config.edit(r"on: \w+, off: \w+", f"on: {round(on * SLOT_NS)}ns, off: {round(off * SLOT_NS)}ns")


def eight_classes(setup: Setup) -> dict[str, Json]:
    config = periods(Config.named("tan-tham-eight-classes"), setup[PERIOD], setup[PERIOD] * (8 * setup[PEAK] - 1))
    config = config.edit(r"load: ", f"sources: {setup[SOURCES]}, load: ")
    return {policy: simulate(config, policy, "--seed", str(setup[SEED])) for policy in NAMES}


def values(results: Results, policy: str, index: int) -> list[float]:
    return [found[policy][index] for found in results.values()]


def compare(out: Section, what: str, paper: ByPolicy, ours: Results) -> None:
    out.table(
        [what, *NAMES.values()],
        [
            (
                f"class {i + 1}",
                *(f"{paper[p][i] if p in paper else 'none'} / {span(values(ours, p, i))}" for p in NAMES),
            )
            for i in range(8)
        ],
    )


def seed_pairs() -> list[tuple[Setup, Setup]]:
    """Set-ups that differ only in their seed."""
    pairs = list(permutations(SEED.values, 2))
    return [(s.plus(SEED, a), s.plus(SEED, b)) for s in grid(PERIOD, PEAK, SOURCES) for a, b in pairs]


def judge_values(out: Section, claim: str, paper: ByPolicy, ours: Results) -> int:
    """Returns how many pairs of our own runs meet the same criterion."""
    given = [(p, i) for p in paper for i in range(8) if paper[p][i]]

    def close(a: ByPolicy, b: ByPolicy) -> int:
        return sum(a[p][i] == b[p][i] or factor(a[p][i], b[p][i]) <= 2 for p, i in given)

    counts = {setup: close(paper, found) for setup, found in ours.items()}
    inside = sum(min(values(ours, p, i)) <= paper[p][i] <= max(values(ours, p, i)) for p, i in given)
    measured = f"{span(counts.values())} of {len(given)} are; {inside} of the paper's lie within our range"
    holds = {setup: count == len(given) for setup, count in counts.items()}
    out.verdict(claim, "every cell above 0 within a factor of 2", measured, holds)
    return sum(close(ours[a], ours[b]) == len(given) for a, b in seed_pairs())


def gains(ours: Iterable[float], plain: Iterable[float]) -> int:
    return sum(a <= 0.95 * b and b > 0 for a, b in zip(ours, plain, strict=True))


def judge_gain(out: Section, claim: str, policy: str, paper: ByPolicy, ours: Results) -> None:
    counts = {setup: gains(found[policy], found["pp"]) for setup, found in ours.items()}
    measured = f"in {span(counts.values())} classes; the paper has {gains(paper[policy], paper['pp'])}"
    out.verdict(claim, "5% below PP in most of the 8 classes", measured, {s: n > 4 for s, n in counts.items()})


def table_2(out: Section) -> None:
    sims = {setup: eight_classes(setup) for setup in grid(PERIOD, PEAK, SOURCES, SEED)}
    waits = {s: {p: [wait(port, i) for i in range(8)] for p, port in ports.items()} for s, ports in sims.items()}
    late = {
        s: {p: [100 * share(port, i, "deadline_missed") for i in range(8)] for p, port in ports.items()}
        for s, ports in sims.items()
    }
    lost = max(share(port, i, "dropped") for ports in sims.values() for port in ports.values() for i in range(8))
    out.text(f"""### Table 2

        The paper gives only the Pareto shape, so the mean on period is {either(PERIOD)} slots, a class has
        {either(SOURCES)} sources, and their peaks add up to {either(PEAK)} of the link. It names the first of those
        peaks for another experiment. The table is at load 1, which has no steady state, so one run differs widely
        from the next. Each set-up is therefore a single run of the paper's million slots, on one of
        {len(SEED.values)} seeds, and all policies see the same arrivals. Cells are the paper / our range. No class
        loses more than {lost:.1%} of its packets. No model gives these waits.""")
    compare(out, "late (%)", LATE_PERCENT, late)
    compare(out, "wait (slots)", WAITS, waits)
    panels = []
    for label, paper, ours in [("late (%)", LATE_PERCENT, late), ("wait (slots)", WAITS, waits)]:
        series = [
            Series(name, CLASSES, paper.get(p, ()), [median(values(ours, p, i)) for i in range(8)])
            for p, name in NAMES.items()
        ]
        panels.append(Panel("Lines: paper. Markers: our median", "class", label, series, "log"))
    out.add(plot("mpp-table", "Table 2", *panels))
    same_late = judge_values(out, "Table 2: shares late", LATE_PERCENT, late)
    same_waits = judge_values(out, "Table 2: waits", WAITS, waits)
    judge_gain(out, "MPP alone shortens waits", "mpp", WAITS, waits)
    judge_gain(out, "Transfer shortens waits in most classes", "transfer", WAITS, waits)
    judge_gain(out, "Transfer cuts lateness in most classes", "transfer", LATE_PERCENT, late)
    by_chance = [gains(waits[a]["pp"], waits[b]["pp"]) > 4 for a, b in seed_pairs()]
    first = span((found["mpp"][0] / found["pp"][0] for found in waits.values()), ".2f")
    out.text(f"""To show how hard the first two criteria are at this load, each of our runs is also held against
        the same set-up on another seed. Of {len(seed_pairs())} such pairs, {same_late} match in their shares late and
        {same_waits} in their waits. The fewer that match, the less a "no" says about the paper.

        Under MPP alone, class 1 waits {first} times as long as under PP, where the paper has
        {cell(WAITS["mpp"][0] / WAITS["pp"][0])}. The paper does not say that its columns share their arrivals. If they
        do not, chance can pass for a gain: PP meets the same criterion against itself on another seed in
        {sum(by_chance)} of {len(by_chance)} pairs.""")

    config = Config.named("tan-tham-eight-classes")
    steady = config.edit(r"arrivals: pareto.*off: \w+, ", "").load(0.97 / 8)
    out.text("The same classes have a steady state under Poisson load 0.97. Their mean waits, in slots:")
    rows: list[tuple[object, ...]] = []
    for policy, name in NAMES.items():
        port = simulate(steady, policy, "--replications", "4")
        half_width = port["classes"][0]["confidence"]["mean_delay_ns"]["half_width"] / SLOT_NS
        rows.append((name, f"{wait(port, 0):.3f} ± {half_width:.3f}", *(wait(port, i) for i in range(1, 8))))
    model = steady.model("--policy", "strict", "--method", "cobham")
    rows.append(("strict: model", f"{wait(model, 0):.3f}", *(wait(model, i) for i in range(1, 8))))
    out.table(["class", *map(str, CLASSES)], rows)


def four_classes(out: Section) -> None:
    loads = [0.4, 0.5, 0.6, 0.7, 0.8]
    config = Config.named("tan-tham-four-classes")
    sims = {p: [simulate(config.load(load / 4), p) for load in loads] for p in ("pp", "transfer", "strict")}
    panels = [
        Panel(
            f"Class {i + 1}",
            "load",
            "wait (slots)",
            [Series(NAMES[p], loads, points=[wait(port, i) for port in ports]) for p, ports in sims.items()],
            "log",
        )
        for i in range(4)
    ]
    out.text(f"""### Four classes (Fig. 2)

        The text gives neither the loads nor the transfer. The verdict covers a load of {either(LOAD)}, a transfer of
        {either(TRANSFER)}, and on and off periods of {either(PERIOD)} slots, with one source a class. The plot has
        Table 2's transfer of 0.15, and periods of 20.""")
    out.add(plot("mpp-four-classes", "Waits against load", *panels))
    ratios = {}
    for setup in grid(LOAD, PERIOD):
        varied = periods(config, setup[PERIOD], setup[PERIOD]).load(setup[LOAD] / 4)
        plain = simulate(varied, "pp")
        for transfer in TRANSFER.values:
            port = simulate(varied.edit(r"transfer: [\d.]+", f"transfer: {transfer}"), "transfer")
            ratios[setup.plus(TRANSFER, transfer)] = [wait(port, i) / wait(plain, i) for i in range(3)]
    out.verdict(
        "Fig. 2: transfer helps all but the lowest class",
        "classes 1 to 3 wait less than under PP",
        "by class, " + ", ".join(span((r[i] for r in ratios.values()), ".3f") for i in range(3)) + " times PP's",
        {setup: max(found) < 1 for setup, found in ratios.items()},
    )


def section() -> Section:
    out = Section("Tan and Tham")
    out.text("""From "Achieving Relative Differentiated Services Using Proportional Probabilistic Priority
        Scheduling on Network Processor".

        - **Not varied:** the limits are 100,000. Winners are served in [wheel order](../../../docs/schedulers.md#mpp).
        The paper's round robin could also mean one win of each class in turn, which Laneway does not offer, so the
        verdicts on MPP are for wheel order only.

        - **Not run:** Fig. 1 does not give its loads, nor Fig. 2 its token rate. Fig. 3 and 4 are of a hardware
        testbed whose parameters are not in the text.""")
    table_2(out)
    four_classes(out)
    return out
