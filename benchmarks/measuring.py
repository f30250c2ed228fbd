"""Timing, alternating, and the rows of the report."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

Command = Sequence[str | Path]


@dataclass(frozen=True)
class Series:
    values: Sequence[float]
    unit: str

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    def __str__(self) -> str:
        low, middle, high = (
            f"{value:.0f}" if value >= 100 else f"{value:.3g}"
            for value in (min(self.values), self.median, max(self.values))
        )
        return f"{middle} {self.unit}" + (f" ({low} to {high})" if len(self.values) > 1 else "")


@dataclass(frozen=True)
class Row:
    measure: str
    ours: str
    against: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {None: "", True: "yes", False: "**no**"}[self.met]
        return f"| {self.measure} | {self.ours} | {self.against} | {self.target} | {verdict} |"


def ratio(
    measure: str, ours: Series, name: str, theirs: Series, least: float = 0, most: float = 0
) -> Row:
    """Of the medians, ours over theirs."""
    times = ours.median / theirs.median
    row = (measure, str(ours), f"{name}: {theirs}; **{times:.2f}x**")
    if least:
        return Row(*row, f"at least {least:g}x", times >= least)
    return Row(*row, f"at most {most:g}x", times <= most) if most else Row(*row)


def alternate(
    rounds: int, contenders: Mapping[str, Callable[[], float]], unit: str
) -> dict[str, Series]:
    """Each takes its turn in every round, with nothing left to flush from the turn before."""
    values: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            os.sync()
            values[name].append(measure())
    return {name: Series(each, unit) for name, each in values.items()}


def seconds(command: Command) -> float:
    began_at = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began_at


def bytes_under(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
