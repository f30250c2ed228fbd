"""The runs behind the paper's figures and tables. Each is seeded, and stands alone."""

from dataclasses import dataclass

import numpy as np

from decastore_coding.channels import bounds
from decastore_coding.channels.rates import Channel, ErrorRates, simulate
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.deca import deca
from decastore_coding.design import design_coloring
from decastore_coding.ensembles import Sample, sample_colorings
from decastore_coding.graphs import Graph

COLORS = 4
SQUARE = ProductCode(12, 10, 12, 10)
WIDE = ProductCode(14, 12, 16, 14)
LOPSIDED = ProductCode(10, 8, 10, 9)
CODES = (SQUARE, WIDE, LOPSIDED)

DECA_STARTS = 200
_DECA_SUBSETS = {SQUARE: (8, 0), WIDE: (7, 8), LOPSIDED: (8, 8)}
"""aleph and aleph1. The paper gives none for the third code."""
_RANDOM_COLORINGS = {
    (SQUARE, True): 1e6,
    (SQUARE, False): 3e5,
    (WIDE, True): 8e6,
    (WIDE, False): 3e5,
}
_TRIALS = {
    0.09: 1e6,
    0.11: 6e5,
    0.13: 4e5,
    0.15: 4e5,
    0.175: 5e4,
    0.2: 2e4,
    0.23: 5e3,
    0.26: 3e3,
    0.3: 2e3,
}
_OTHER_EPSILONS = (0.03, 0.06, 0.1)
_LAST_EPSILONS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.65, 1.0)
_UNEQUAL_TRIALS = 2e5


@dataclass(frozen=True)
class Point:
    """One erasure probability of the independent channel."""

    epsilon: float
    iterative: ErrorRates
    ml: ErrorRates


@dataclass(frozen=True)
class UnequalPoint:
    others: float
    last: float
    rates: ErrorRates
    union_bound: float


def deca_runs(code: ProductCode, scale: float = 1) -> list[Coloring]:
    """Runs DECA from many random starts. Here and below, a `scale` under 1 gives a quicker run."""
    aleph, aleph1 = _DECA_SUBSETS[code]
    seeds = range(_scaled(DECA_STARTS, scale))
    return [deca(code, COLORS, aleph=aleph, aleph1=aleph1, seed=seed) for seed in seeds]


def best_coloring(code: ProductCode) -> Coloring:
    """The coloring that a new store gets for this code."""
    return design_coloring(code, COLORS, effort="quick")


def random_colorings(code: ProductCode, compact: bool, scale: float = 1) -> Sample:
    graph = Graph.compact(code) if compact else Graph.non_compact(code)
    return sample_colorings(graph, COLORS, _scaled(_RANDOM_COLORINGS[code, compact], scale))


def independent_erasures(code: ProductCode, scale: float = 1) -> list[Point]:
    def point(epsilon: float, trials: int) -> Point:
        channel = Channel(epsilon)
        return Point(
            epsilon, simulate(code, channel, trials), simulate(code, channel, trials, "ml")
        )

    return [point(epsilon, _scaled(trials, scale)) for epsilon, trials in _TRIALS.items()]


def unequal_erasures(scale: float = 1) -> list[UnequalPoint]:
    coloring = best_coloring(SQUARE)
    pairs = [(others, last) for others in _OTHER_EPSILONS for last in _LAST_EPSILONS]
    channels = [Channel((others,) * (COLORS - 1) + (last,), coloring) for others, last in pairs]
    union = bounds.union_bound_by_color(SQUARE, channels, None if scale >= 1 else 12)
    return [
        UnequalPoint(*pair, simulate(SQUARE, channel, _scaled(_UNEQUAL_TRIALS, scale)), bound)
        for pair, channel, bound in zip(pairs, channels, union, strict=True)
    ]


def epsilon_at(points: list[Point], word_error_rate: float, *, ml: bool) -> float:
    """The erasure probability that gives this error rate, interpolated on logarithmic axes."""
    seen = [(p.epsilon, rate) for p in points if (rate := (p.ml if ml else p.iterative).word.value)]
    epsilons, rates = np.log(seen).T
    return float(np.exp(np.interp(np.log(word_error_rate), rates, epsilons)))


def _scaled(count: float, scale: float) -> int:
    return max(2, round(count * scale))
