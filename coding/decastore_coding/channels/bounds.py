"""Union bounds on the error rates of iterative decoding, and the finite-length bound on any code.

A union bound here sums the stopping sets up to some weight, as the paper's does. It is an upper
bound where erasures are rare enough for the heavier ones not to matter.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from decastore_coding.channels.rates import Channel
from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.stopping.exact import count_stopping_sets, distances

MAX_BY_COLOR_WORK = 3_000_000_000

_Floats = NDArray[np.float64]
_stopping_sets = lru_cache(maxsize=4)(count_stopping_sets)
"""Every point of a curve needs the same counts."""


def usual_weight(code: ProductCode) -> int:
    """The weight up to which the paper counts stopping sets, which is the default here."""
    d1, d2 = distances(code)
    return (d1 + 1) * (d2 + 1)


def union_bound(
    code: ProductCode, epsilon: float, max_weight: int | None = None
) -> tuple[float, float]:
    """Union bounds on the word and the symbol error rate, under independent erasures."""
    counts = _stopping_sets(code, max_weight or usual_weight(code))
    terms = {weight: count.total * epsilon**weight for weight, count in counts.items()}
    return sum(terms.values()), sum(weight * term for weight, term in terms.items()) / code.length


def union_bound_by_color(
    code: ProductCode, channels: Sequence[Channel], max_weight: int | None = None
) -> list[float]:
    """A union bound on the word error rate of each channel: its stopping sets' probabilities,
    summed.
    """
    max_weight = max_weight or usual_weight(code)
    d1, d2 = distances(code)
    chances = np.stack([np.array(c.by_color)[c.colors_of(code)] for c in channels], axis=-1)
    heights = range(d1, min(code.n1, max_weight // d2) + 1)
    work = sum(math.comb(code.n1, h) * (2 * d2 + 2) ** h * code.n2 for h in heights)
    if work > MAX_BY_COLOR_WORK:
        raise InvalidCode(f"The bound by color is too much work at weight {max_weight}. Go lower.")
    total = np.zeros(len(channels))
    for height in heights:
        row_sets = np.array(list(combinations(range(code.n1), height)))
        total += _within(chances[row_sets], d1, d2, max_weight - height * d2).sum(axis=0)
    return [float(each) for each in total]


def _within(chances: _Floats, d1: int, d2: int, most_excess: int) -> _Floats:
    """The sum over the stopping sets that use all of some rows, a column at a time.

    `chances` is indexed by set of rows, row, column and channel. A state is each row's erasures so
    far, up to d2, and the total of those beyond.
    """
    _, height, width, _ = chances.shape
    picks = [pick for size in range(d1, height + 1) for pick in combinations(range(height), size)]
    states = {((0,) * height, 0): np.ones_like(chances[:, 0, 0])}
    for column in range(width):
        weights = {pick: chances[:, pick, column].prod(axis=1) for pick in picks}
        following: dict[tuple[tuple[int, ...], int], _Floats] = defaultdict(lambda: np.zeros(1))
        following.update(states)
        for (rows, excess), chance in states.items():
            for pick in picks:
                after = tuple(min(d2, have + (row in pick)) for row, have in enumerate(rows))
                beyond = excess + sum(rows[row] == d2 for row in pick)
                if beyond <= most_excess:
                    following[after, beyond] = following[after, beyond] + chance * weights[pick]
        states = following
    finished = (chance for (rows, _), chance in states.items() if min(rows) == d2)
    return sum(finished, np.zeros_like(chances[:, 0, 0]))


def best_rate(length: int, epsilon: float, word_error_rate: float) -> float:
    """The highest rate that any code of this length can have (Polyanskiy, Poor and Verdu)."""
    margin = NormalDist().inv_cdf(1 - word_error_rate)
    return 1 - epsilon - math.sqrt(epsilon * (1 - epsilon) / length) * margin


def best_word_error_rate(length: int, rate: float, epsilon: float) -> float:
    """The normal approximation of `best_rate`, solved for the word error rate."""
    if epsilon in (0, 1):
        return float(epsilon)
    margin = (1 - epsilon - rate) / math.sqrt(epsilon * (1 - epsilon) / length)
    return math.erfc(margin / math.sqrt(2)) / 2


def best_epsilon(length: int, rate: float, word_error_rate: float) -> float:
    """The normal approximation of `best_rate`, solved for the erasure probability."""
    low, high = 0.0, 1.0
    while high - low > 1e-9:
        middle = (low + high) / 2
        bearable = best_word_error_rate(length, rate, middle) <= word_error_rate
        low, high = (middle, high) if bearable else (low, middle)
    return low
