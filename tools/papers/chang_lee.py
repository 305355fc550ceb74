"""Chang and Lee: Fractional Service Buffers."""

import math
import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from papers.laneway import SLOT_NS, Config, Json, share
from papers.page import Section, cells, either, factor, span, worst_error
from papers.plots import Panel, Series, plot
from papers.replay import full_aggregates
from papers.sweep import Choice, Setup, grid

PACKETS = 3_000_000
REPLAYED = 800_000
# Overflows come in bursts, so fewer than this say little about their rate.
ENOUGH = 200
LOADS = [0.6, 0.7, 0.8, 0.9, 0.95, 1.0, 1.1, 1.2]
CLASSES = range(5)
FIG_9 = [10, 20, 30, 40, 50]
TABLE_1 = {
    1: ([50, 75, 91, 104, 114], [1.26e-22, 7.17e-26, 4.72e-15, 9.50e-3, 8.70e-3]),
    2: ([50, 66, 76, 83, 89], [2.97e-60, 7.37e-48, 1.19e-26, 1.81e-9, 1.11e-3]),
}

IN_SERVICE = Choice("the packet in service", ["not counted", "counted"])
FIRST_THRESHOLD = Choice("the first threshold", [5, 10, 20])
LOW_LOAD = Choice("class 1's load", ["saturating", "class 0's"])
HEAVY_LOAD = Choice("the load", [0.9, 0.95, 1.0, 1.1, 1.2])
ANY_LOAD = Choice("the load", [0.6, 0.8, 0.95, 1.2])
LAST_TERM = Choice("the reading of eq. 7", ["squared", "as printed"])
RATE = Choice("the arrival rate's rounding", ["exact", "1.33e4"])
ROUNDING = Choice("the thresholds' rounding", ["down", "none"])
LAST_ETA = Choice("promotions into the last aggregate", ["none", "by eq. 8"])

# The model's and the simulation's probability; the second is 0 if too rare to measure.
Overflow = tuple[float, float]


def with_thresholds(config: Config, thresholds: list[int]) -> Config:
    return config.edit(r"thresholds: \[.*\]", f"thresholds: {thresholds}")


def waiting_room(thresholds: list[int], in_service: str) -> list[int]:
    """Laneway's thresholds count only the packets that wait."""
    return [k - (in_service == "counted") for k in thresholds]


def measurable(count: int, offered: int) -> float:
    return count / offered if count >= ENOUGH else 0.0


@cache
def two_buffers(load: float, first: int = 10, low: str = "saturating", in_service: str = "not counted") -> Overflow:
    # With m = 2, promotions add half as much again to class 0's own load.
    config = Config.named("chang-lee-two-buffers").loads(load / 1.5, 1 if low == "saturating" else load / 1.5)
    model = with_thresholds(config, [first, 100]).model()["classes"][0]
    sim = with_thresholds(config, waiting_room([first, 100], in_service)).sim(REPLAYED)["classes"][0]
    return model["overflow_probability"], measurable(sim["overflowed"], sim["offered"])


@cache
def five_buffers(load: float, in_service: str) -> tuple[list[Overflow], list[float]]:
    """How often an arrival finds each aggregate full, and how often each class's own packets overflow."""
    config = Config.named("chang-lee-five-buffers").load(load / 5)
    predicted = [row["overflow_probability"] for row in with_thresholds(config, FIG_9).model()["classes"]]
    room = waiting_room(FIG_9, in_service)
    config = with_thresholds(config, room)
    counts = full_aggregates(*config.logged("--count", str(REPLAYED)), room)
    # The report itself counts the first and the last, so these can have a longer run.
    rows = config.sim(PACKETS)["classes"]
    counts[0] = rows[0]["overflowed"], rows[0]["offered"]
    counts[-1] = sum(row["dropped"] for row in rows), sum(row["offered"] for row in rows)
    aggregates = [(p, measurable(*count)) for p, count in zip(predicted, counts, strict=True)]
    return aggregates, [measurable(row["overflowed"], row["offered"]) for row in rows]


def aggregate(index: int) -> str:
    return f"buffers 0 to {index}" if index else "buffer 0"


def overflow_against_load(out: Section) -> None:
    def series(name: str, loads: list[float], pairs: list[Overflow]) -> Series:
        return Series(name, loads, [model for model, _ in pairs], [sim for _, sim in pairs])

    out.text(f"""### Overflow against load (Fig. 7 and 9)

        The paper's δ_i is the chance that an arrival of classes 0 to i finds that aggregate of buffers full. That
        is not the share of class i's packets that overflow, since a higher class's arrival pushes a lower packet
        out. The report gives δ_i for the first and the last aggregate, from {PACKETS:,} packets. The others come
        from following the buffers' lengths through a log of {REPLAYED:,} packets. A point with fewer than
        {ENOUGH} overflows is left out, so a rare overflow is judged only at the heavier loads.
        [The errors](#fsbs-diffusion-overflow) are tabulated below.

        The paper does not say whether its simulation counts the packet in service toward K. Eq. 1 counts it and
        Laneway does not, so the simulation also runs with each threshold one lower. Fig. 7 runs with a first
        threshold of {either(FIRST_THRESHOLD)}, and with a class 1 that either saturates the link or has class 0's
        load. Fig. 9 runs at a load of {either(HEAVY_LOAD)}. The plot has Laneway's count, and for Fig. 7 a
        threshold of 10 and a saturating class 1.""")
    loads = list(HEAVY_LOAD.values)
    five = [series(aggregate(i), loads, [five_buffers(x, "not counted")[0][i] for x in loads]) for i in CLASSES]
    two = [series(aggregate(0), LOADS, [two_buffers(load) for load in LOADS])]
    out.add(
        plot(
            "fsb-overflow",
            "Overflow against load",
            Panel("Fig. 7: two buffers", "buffer 0's load, with promotions", "found full", two, "log"),
            Panel("Fig. 9: five buffers", "load", "found full", five, "log", 1e-7),
        )
    )
    curves = {
        s: [two_buffers(load, s[FIRST_THRESHOLD], s[LOW_LOAD], s[IN_SERVICE]) for load in LOADS[::2]]
        for s in grid(FIRST_THRESHOLD, LOW_LOAD, IN_SERVICE)
    }
    judge_overflow(out, "Fig. 7: diffusion matches two buffers", curves)
    ratios = []
    for i in CLASSES:
        points = {s: [five_buffers(s[HEAVY_LOAD], s[IN_SERVICE])[0][i]] for s in grid(HEAVY_LOAD, IN_SERVICE)}
        ratios.append(judge_overflow(out, f"Fig. 9: diffusion matches {aggregate(i)}", points))
    out.verdict(
        "Fig. 9: diffusion errs high for the highest class",
        "the model is above the simulation for buffer 0",
        f"{span(ratio for (ratio,) in ratios[0].values())} times",
        {s: ratio > 1 for s, (ratio,) in ratios[0].items()},
    )


def judge_overflow(out: Section, claim: str, points: dict[Setup, list[Overflow]]) -> dict[Setup, list[float]]:
    """Returns the model's ratios to the simulation, in the set-ups that have any."""
    ratios = {s: found for s, pairs in points.items() if (found := [model / sim for model, sim in pairs if sim])}
    measured = f"the model is {span(r for found in ratios.values() for r in found)} times the simulation"
    loads = [value for s in ratios for name, value in s.chosen if name == HEAVY_LOAD.name]
    if loads:
        measured += f", at load {span(loads)}"
    holds = {s: all(factor(ratio, 1) <= 2 for ratio in found) for s, found in ratios.items()}
    out.verdict(claim, "within a factor of 2", measured, holds)
    return ratios


def waits_ms(config: Config, packets: int) -> tuple[list[float], list[float]]:
    """Each class's mean and 95th percentile."""
    _, log = config.logged("--count", str(packets))
    waits = [log.sent(i).waits() / 1e6 for i in CLASSES]
    return [float(w.mean()) for w in waits], [float(np.percentile(w, 95)) for w in waits]


def nominal_ms(config: Config) -> list[float]:
    return [row["nominal_delay_ns"] / 1e6 for row in config.model()["classes"]]


def delays(out: Section) -> None:
    config = Config.named("chang-lee-five-buffers")
    nominal = {m: nominal_ms(config.edit(r"\bm: 1", f"m: {m}")) for m in range(1, 6)}
    mean, p95 = waits_ms(config, 500_000)
    out.text(f"""### Delays (Fig. 10 and 11)

        The table and the plot are in milliseconds, with Fig. 9's thresholds, m = 1 and load 0.95. The text gives
        Fig. 11 neither a load nor thresholds, so its verdict covers a load of {either(ANY_LOAD)}, and thresholds
        in steps of {either(FIRST_THRESHOLD)}.""")
    out.table(
        ["class", "eq. 9", "simulated mean", "95th percentile"],
        zip(CLASSES, nominal[1], mean, p95, strict=True),
    )
    by_m = [Series(f"m = {m}", CLASSES, line) for m, line in nominal.items()]
    measured = [
        Series("eq. 9", CLASSES, nominal[1]),
        Series("95th percentile", CLASSES, points=p95),
        Series("mean", CLASSES, points=mean),
    ]
    out.add(
        plot(
            "fsb-delays",
            "Nominal and simulated delays",
            Panel("Fig. 10: eq. 9", "class", "delay (ms)", by_m),
            Panel("Fig. 11", "class", "delay (ms)", measured),
        )
    )
    steps = [[b - a for a, b in pairwise(line)] for line in nominal.values()]
    out.verdict(
        "Fig. 10: eq. 9 grows faster than linearly",
        "each step exceeds the last, for every m",
        f"steps of {cells(steps[0])} ms at m = 1",
        all(a < b for line in steps for a, b in pairwise(line)),
    )
    most = {}
    for s in grid(ANY_LOAD, FIRST_THRESHOLD):
        varied = with_thresholds(config.load(s[ANY_LOAD] / 5), [s[FIRST_THRESHOLD] * (i + 1) for i in CLASSES])
        most[s] = max(p / limit for p, limit in zip(waits_ms(varied, 100_000)[1], nominal_ms(varied), strict=True))
    out.verdict(
        "Fig. 11: 95th percentiles under eq. 9",
        "in every class",
        f"the nearest class is at {span(most.values(), '.0%')} of it",
        {s: ratio < 1 for s, ratio in most.items()},
    )


def burst(config: Config, size: int, gap: float) -> list[Json]:
    """Class 1's packets arrive together, and class 0's follow `gap` slots apart."""
    rows = ["time_ns,dscp,bytes", *["0,2,1250"] * size, *(f"{int((1 + t * gap) * SLOT_NS)},1,1250" for t in range(60))]
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.csv")
        trace.write_text("\n".join(rows) + "\n")
        classes: list[Json] = config.run("sim", "--trace", str(trace))["ports"][0]["classes"]
    return classes


def worst_case(out: Section) -> None:
    config = Config.named("chang-lee-nominal-delay")
    sim = config.sim(PACKETS)
    passed = [f"{share(sim, i, 'nominal_delay_passed'):.2%}" for i in range(3)]
    out.text("""### Is eq. 9 a worst case?

        One packet refutes a worst case, so no sweep can save it. Take K = 6, 12, 18. Twelve class-1 packets arrive
        together, and class 0 then sends steadily. Eq. 9 supposes that the worst case has buffer 0 full, but a
        packet waits longer when those ahead of it are all in buffer 1. At a class-0 load of m/(m + 1), buffer 0
        never fills, so the result does not rest on Laneway's rule for a blocked promotion, which the paper leaves
        open. Laneway therefore calls eq. 9 the nominal delay.""")
    rows, runs, excesses = [], [], []
    for m in (1, 2):
        varied = config.edit(r"\bm: 1", f"m: {m}")
        limit = varied.model()["classes"][1]["nominal_delay_ns"] / SLOT_NS
        for gap in (1 + 1 / m, 1.0):
            runs.append(burst(varied, 12, gap))
            low = runs[-1][1]
            longest = low["delay_ns"]["max"] / SLOT_NS
            excesses.append(low["nominal_delay_passed"])
            rows.append((m, 1 / gap, limit, longest, low["overflowed"], low["nominal_delay_passed"]))
    out.table(["m", "class 0's load", "eq. 9 (slots)", "longest wait", "overflowed", "passed eq. 9"], rows)
    out.verdict(
        "Eq. 9 is a worst case",
        "no packet passes it without overflowing",
        f"{span(excesses)} of the twelve do; under Poisson loads of 0.65, 0.15 and 0.15, "
        f"{' and '.join(passed[1:])} of classes 1 and 2 do",
        not any(row["nominal_delay_passed"] for classes in [*runs, sim["classes"]] for row in classes[1:]),
    )
    count = sum(classes[0]["nominal_delay_passed"] for classes in [*runs, sim["classes"]])
    out.verdict("Eq. 10 is a worst case", "the same, for class 0", f"{count} do, in all these runs", count == 0)


def equation_1(setup: Setup, m: int, index: int, variance_m: int | None = None) -> float:
    """Table 1's δ under one reading of the equations. `variance_m` gives eq. 7's variance another m."""
    service = 1500 / 1e8
    gap = 1 / ((index + 1) * (0.2 / service if setup[RATE] == "exact" else 1.33e4))
    exact = 50 + sum(50 / (m * i + 1) for i in range(1, index + 1))
    threshold = math.floor(exact) if setup[ROUNDING] == "down" else exact
    promoted = index < CLASSES[-1] or setup[LAST_ETA] != "none"
    eta, variance_eta = (promoted / (each * (index + 1)) for each in (m, variance_m or m))
    part = variance_eta / (1 + variance_eta)
    variance = ((1 - part) * gap) ** 2 + part * (gap**2 if setup[LAST_TERM] == "squared" else gap)
    mean = gap / (1 + eta)
    load = service / mean
    noise = load * variance / mean**2
    if math.isclose(load, 1):
        return noise / (2 * (threshold - 1 + noise))
    decay = math.exp(-2 * (1 - load) / noise * (threshold - 1))
    return load * (1 - load) * decay / (1 - load**2 * decay)


def judge_design(out: Section, predicted: dict[int, list[float]]) -> None:
    setups = grid(LAST_TERM, RATE, ROUNDING, LAST_ETA)
    laneways = setups[0]
    for m, ours in predicted.items():
        if worst_error([equation_1(laneways, m, i) for i in CLASSES], ours) > 1e-6:
            raise ValueError("the first reading of the equations is no longer that of `laneway model`")
    for m, name, part in [
        (1, ", classes 0 to 2", CLASSES[:3]),
        (1, ", classes 3 and 4", CLASSES[3:]),
        (2, "", CLASSES),
    ]:
        paper = TABLE_1[m][1]
        ratios = {s: [equation_1(s, m, i) / paper[i] for i in part] for s in setups}
        nearest = min(ratios.values(), key=lambda found: max(factor(ratio, 1) for ratio in found))
        out.verdict(
            f"Table 1: overflow, m = {m}{name}",
            "eq. 1 within 10%",
            f"the nearest set-up gives {cells(f'{ratio:.3g}' for ratio in nearest)} times the table",
            {s: all(abs(ratio - 1) <= 0.1 for ratio in found) for s, found in ratios.items()},
        )
    at_load_1 = [(1, 3), (1, 4), (2, 4)]
    blocking = [1 / (TABLE_1[m][0][i] + 1) for m, i in at_load_1]
    borrowed = [equation_1(laneways, 2, i, variance_m=1) / TABLE_1[2][1][i] for i in CLASSES[:4]]
    out.text(f"""Working backward from the table suggests where its other figures come from, though this does not count
        toward a verdict. Three aggregates are at load 1, where eq. 1 is 0/0. The table has
        {cells(TABLE_1[m][1][i] for m, i in at_load_1)} for them, and M/M/1/K's 1/(K + 1) is {cells(blocking)}.
        For m = 2, eq. 7 with the variances of m = 1 gives {cells(borrowed)} times the table's classes 0 to 3.""")


def design(out: Section) -> None:
    out.text("""### The design example (Table 1)

        The table's arrival rate should be 1.33e4, not 1.33e5, to give its load of 1. Its probabilities are
        calculated, so they are judged against the equations, in every combination of four readings: eq. 7's last
        mean is squared, or is in seconds as printed; the rate is exact or rounded; the thresholds are rounded down
        or not; and the last aggregate has no promotions, or those of eq. 8. `laneway model` takes the first of
        each. *Overflowed* is the simulated share of the class's own packets. *Late* is the share that passed their
        deadline, which the paper equates with overflow.""")
    config = Config.named("chang-lee-design")
    rows, panels, found_by_m, predicted = [], [], {}, {}
    for m, (thresholds, paper) in TABLE_1.items():
        model = config.model("--policy", f"m{m}")["classes"]
        sim = config.sim(PACKETS, "--policy", f"m{m}")
        ours = [row["overflow_probability"] for row in model]
        seen = [share(sim, i, "overflowed") for i in CLASSES]
        found = [row["threshold"] for row in model]
        for i in CLASSES:
            rows.append((m, i, thresholds[i], found[i], paper[i], ours[i], seen[i], share(sim, i, "deadline_missed")))
        series = [Series("model", CLASSES, ours), Series("paper", CLASSES, points=paper)]
        panels.append(Panel(f"m = {m}", "class", "overflow", series, "log"))
        found_by_m[m], predicted[m] = found, ours
    out.table(["m", "class", "K: paper", "ours", "overflow: paper", "model", "overflowed", "late"], rows)
    out.add(plot("fsb-design", "Table 1's overflow", *panels))
    same = all(found == TABLE_1[m][0] for m, found in found_by_m.items())
    out.verdict("Table 1: thresholds", "equal", "; ".join(map(cells, found_by_m.values())), same)
    judge_design(out, predicted)


def section() -> Section:
    out = Section("Chang and Lee")
    out.text("""From "Priority Queues with Fractional Service for Tiered Delay QoS". Eq. 5 and 7 add a time to a
        variance, so the model squares their last mean.

        - **Not varied:** Fig. 7's second threshold is 100. The link's rate and the mean size only set the unit of
        time. A blocked promotion follows [Laneway's rule](../../../docs/schedulers.md#fsb).

        - **Not run:** Fig. 1 to 6 and 8 are diagrams.""")
    overflow_against_load(out)
    delays(out)
    worst_case(out)
    design(out)
    return out
