"""Runs the binary on the files in config/papers, or on variants of them."""

import io
import json
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "tools/papers/results"
# The mean service time in the files that stand for a paper's "unit of time".
SLOT_NS = 100_000

Json = dict[str, Any]
Integers = NDArray[np.int64]


class RefusedError(RuntimeError):
    """The binary exited with an error."""


@dataclass(frozen=True)
class Packets:
    """The columns of `--packets`, in the order offered. Times are in nanoseconds, and a drop's start is -1."""

    classes: Integers
    arrivals: Integers
    starts: Integers

    def sent(self, index: int | None = None) -> "Packets":
        """Those that were not dropped, of one class or of all."""
        keep = self.starts >= 0
        if index is not None:
            keep &= self.classes == index
        return Packets(self.classes[keep], self.arrivals[keep], self.starts[keep])

    def waits(self) -> Integers:
        return self.starts - self.arrivals


@dataclass(frozen=True)
class Config:
    text: str

    @staticmethod
    def named(name: str) -> "Config":
        return Config((ROOT / "config/papers" / f"{name}.yaml").read_text())

    def edit(self, pattern: str, replacement: str) -> "Config":
        text, count = re.subn(pattern, replacement, self.text)
        # A sweep that changed nothing would give a plausible flat line.
        if count == 0:
            raise ValueError(f"no {pattern!r} in:\n{self.text}")
        return Config(text)

    def load(self, each: float) -> "Config":
        return self.edit(r"load: [\d.]+", f"load: {each:.6f}")

    def loads(self, *loads: float) -> "Config":
        first, *rest = re.split(r"(?<=load: )[\d.]+", self.text)
        return Config(first + "".join(f"{load:.6f}{part}" for load, part in zip(loads, rest, strict=True)))

    def run(self, command: str, *options: str) -> Json:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "config.yaml")
            path.write_text(self.text)
            done = subprocess.run(
                [os.environ["LANEWAY"], command, path, "--json", "--quiet", *options],
                capture_output=True,
                text=True,
                check=False,
            )
        if done.returncode != 0:
            raise RefusedError(f"{done.stderr}\n{self.text}")
        report: Json = json.loads(done.stdout)
        return report

    def model(self, *options: str) -> Json:
        """The first port's prediction."""
        port: Json = self.run("model", *options)["ports"][0]
        return port

    def sim(self, packets: int, *options: str) -> Json:
        """The first port's report."""
        port: Json = self.run("sim", "--count", str(packets), "--warmup", "1s", *options)["ports"][0]
        return port

    def logged(self, *options: str) -> tuple[Json, Packets]:
        """The report and every packet, for what the report does not give."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "packets.csv")
            report = self.run("sim", "--packets", str(path), *options)
            text = path.read_bytes().replace(b",,dropped", b",-1,dropped")
        for index, row in enumerate(report["ports"][0]["classes"]):
            text = text.replace(f",{row['name']},".encode(), f",{index},".encode())
        rows = np.loadtxt(io.BytesIO(text), np.int64, delimiter=",", skiprows=1, usecols=range(4))
        _, classes, arrivals, starts = rows[rows[:, 0].argsort(kind="stable")].T
        return report, Packets(classes, arrivals, starts)


def has_wait(port: Json, index: int) -> bool:
    """A model leaves out a mean wait that it cannot predict."""
    return (port["classes"][index].get("delay_ns") or {}).get("mean") is not None


def wait(port: Json, index: int) -> float:
    """A class's mean wait, in service times."""
    return float(port["classes"][index]["delay_ns"]["mean"] / SLOT_NS)


def share(port: Json, index: int, field: str) -> float:
    """A simulated count, as a fraction of what the class was offered."""
    return float(port["classes"][index][field] / port["classes"][index]["offered"])


def excess_loss(port: Json, index: int) -> float:
    """From either a model or a simulation."""
    row = port["classes"][index]
    return float(row["loss_excess"] if "analysis" in port else row["dropped_excess"] / row["offered_excess"])
