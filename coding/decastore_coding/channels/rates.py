"""Word and symbol error rates: by simulation on any channel, and exactly for whole colors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from decastore_coding.channels.decoders import Patterns, count_unsolvable, elimination_work, peel
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph

Decoder = Literal["iterative", "ml"]

MAX_EXACT_COLORS = 16
MAX_EXACT_WORK_CELLS = 2 * 10**9
_BATCH_CELLS = 4_000_000
_Z_95 = 1.959964


@dataclass(frozen=True)
class Channel:
    """Cells are erased independently or, with `whole_colors`, a color at a time."""

    epsilon: float | tuple[float, ...]
    """The probability of an erasure; with a coloring, there may be one for each color."""
    coloring: Coloring | None = None
    whole_colors: bool = False

    def __post_init__(self) -> None:
        if (self.whole_colors or isinstance(self.epsilon, tuple)) and self.coloring is None:
            raise InvalidCode("A channel that tells colors apart needs a coloring.")
        if not all(0 <= each <= 1 for each in self.by_color):
            raise InvalidCode("An erasure probability lies between 0 and 1.")
        if self.coloring and len(self.by_color) != self.coloring.colors:
            raise InvalidCode(
                f"Give one probability, or one for each of {self.coloring.colors} colors."
            )

    @property
    def by_color(self) -> Sequence[float]:
        if isinstance(self.epsilon, tuple):
            return self.epsilon
        return (self.epsilon,) * (self.coloring.colors if self.coloring else 1)

    def colors_of(self, code: ProductCode) -> NDArray[np.intp]:
        if self.coloring and self.coloring.code != code:
            raise InvalidCode(f"The coloring is not one of {code.label}.")
        colors = self.coloring.position_colors if self.coloring else (0,) * code.length
        return np.array(colors, np.intp).reshape(code.n1, code.n2)

    def erasures(self, code: ProductCode, trials: int, rng: np.random.Generator) -> Patterns:
        colors, epsilon = self.colors_of(code), np.array(self.by_color)
        if self.whole_colors:
            return (rng.random((trials, len(epsilon))) < epsilon)[:, colors]
        erased: Patterns = rng.random((trials, code.n1, code.n2)) < epsilon[colors]
        return erased


@dataclass(frozen=True)
class Rate:
    """An estimated rate, with the ends of its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ErrorRates:
    trials: int
    failures: int
    word: Rate
    symbol: Rate


def simulate(
    code: ProductCode, channel: Channel, trials: int, decoder: Decoder = "iterative", seed: int = 0
) -> ErrorRates:
    """Estimates the error rates from random trials.

    A seed gives both decoders the same erasures.
    """
    if trials < 1:
        raise InvalidCode("A simulation needs at least one trial.")
    rng, batch = np.random.default_rng(abs(seed)), max(1, _BATCH_CELLS // code.length)
    failures = total = squares = 0
    for done in range(0, trials, batch):
        lost = _cells_lost(code, channel.erasures(code, min(batch, trials - done), rng), decoder)
        failures += int(np.count_nonzero(lost))
        total += int(lost.sum())
        squares += int((lost * lost).sum())
    word = wilson(failures, trials)
    mean = total / trials / code.length
    margin = _Z_95 * math.sqrt(max(0, squares / trials / code.length**2 - mean**2) / trials)
    # With no failure there is no spread to go by, but a symbol is only lost with its word.
    symbol = Rate(mean, max(0, mean - margin), min(1, mean + margin) if failures else word.high)
    return ErrorRates(trials, failures, word, symbol)


def wilson(events: int, trials: int) -> Rate:
    """The rate of `events` in `trials`, with its Wilson score interval."""
    spread = _Z_95 * math.sqrt(events * (trials - events) / trials + _Z_95**2 / 4)
    low, high = ((events + _Z_95**2 / 2 + each) / (trials + _Z_95**2) for each in (-spread, spread))
    return Rate(events / trials, max(0, low) if events else 0, min(1, high))


def exact_for_whole_colors(
    coloring: Coloring, epsilon: float | tuple[float, ...], decoder: Decoder = "iterative"
) -> tuple[float, float]:
    """The word and the symbol error rate, from every set of colors that can be erased."""
    if coloring.colors > MAX_EXACT_COLORS:
        raise InvalidCode(f"Exact rates take at most {MAX_EXACT_COLORS} colors. Simulate instead.")
    code, channel = coloring.code, Channel(epsilon, coloring, whole_colors=True)
    cells = code.length + (elimination_work(code, code.length // 2) if decoder == "ml" else 0)
    if cells << coloring.colors > MAX_EXACT_WORK_CELLS:
        raise InvalidCode("Exact rates would take too long for so many colors. Simulate instead.")
    # Row i is the bits of i, so the rows are all the sets of colors: 5 = 0b101 erases 0 and 2.
    subsets = np.arange(1 << coloring.colors)[:, None] >> np.arange(coloring.colors) & 1 == 1
    lost = _cells_lost(code, subsets[:, channel.colors_of(code)], decoder)
    chances = np.where(subsets, channel.by_color, 1 - np.array(channel.by_color)).prod(axis=1)
    return float(chances @ (lost > 0)), float(chances @ lost / code.length)


def _cells_lost(code: ProductCode, erased: Patterns, decoder: Decoder) -> NDArray[np.intp]:
    if decoder not in ("iterative", "ml"):
        raise InvalidCode(f'There is no decoder {decoder!r}. Use "iterative" or "ml".')
    stuck, _ = peel(Graph.non_compact(code), erased)
    return count_unsolvable(code, stuck) if decoder == "ml" else stuck.sum(axis=(1, 2))
