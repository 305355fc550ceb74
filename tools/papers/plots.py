"""Draws small SVG files that are the same on every run, and legible without colour."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from papers.laneway import RESULTS

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7"]
MARKERS = "os^Dv"
DASHES = [(1, 0), (5, 2), (1, 1.5), (6, 2, 1, 2), (3, 1, 1, 1, 1, 1)]


@dataclass(frozen=True)
class Series:
    """A line and its points; where both are given, the line is the model and the points the simulation."""

    name: str
    x: Sequence[float]
    line: Sequence[float] = ()
    points: Sequence[float] = ()


@dataclass(frozen=True)
class Panel:
    title: str
    x: str
    y: str
    series: Sequence[Series]
    scale: Literal["linear", "log"] = "linear"
    floor: float = 0


def draw(axes: Axes, panel: Panel) -> None:
    def visible(values: Sequence[float]) -> list[float]:
        return [v if panel.scale == "linear" or v > panel.floor else math.nan for v in values]

    for i, series in enumerate(panel.series):
        for line, points, name in [(series.line, (), None), ((), series.points, None), ((), (), series.name)]:
            # The last is empty, and shows the legend both the dashes and the marker.
            values = visible(line or points)
            (drawn,) = axes.plot(series.x[: len(values)], values, color=COLOURS[i], lw=1.1, label=name)
            drawn.set_linestyle((0, DASHES[i]) if line or (name and series.line) else "none")
            if points or (name and series.points):
                drawn.set(marker=MARKERS[i], markersize=4, markerfacecolor="none")
    axes.set(title=panel.title, xlabel=panel.x, ylabel=panel.y, yscale=panel.scale)
    if all(isinstance(x, int) for x in panel.series[0].x):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    if panel.scale == "log":
        bottom, top = axes.get_ylim()
        if top / bottom < 200:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.grid(color="#e4e4e4", linewidth=0.5)
    axes.legend(fontsize=8, handlelength=3, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def plot(name: str, caption: str, *panels: Panel) -> str:
    """Writes the file, and returns the Markdown that shows it."""
    matplotlib.rcParams["svg.fonttype"] = "none"
    matplotlib.rcParams["svg.hashsalt"] = "laneway"
    matplotlib.rcParams["font.size"] = 9
    matplotlib.rcParams["font.sans-serif"] = ["DejaVu Sans", "Helvetica", "Arial"]
    matplotlib.rcParams["legend.frameon"] = False
    figure = Figure(figsize=(max(5, 3.4 * len(panels)), 3.6), layout="constrained", facecolor="white")
    for i, panel in enumerate(panels):
        draw(figure.add_subplot(1, len(panels), i + 1), panel)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    # A hundredth of a point is invisible, and the rest is a third of the file.
    text = re.sub(r"(\d\.\d\d)\d+(?=[^<>]*>)", r"\1", svg.getvalue())
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.svg").write_text(re.sub(r"(?m)^ +| +$", "", text))
    return f"![{caption}]({name}.svg)"
