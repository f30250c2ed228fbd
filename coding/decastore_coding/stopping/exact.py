"""The exact number of stopping sets of each weight, for any distances.

A stopping set has a support of l1 rows and l2 columns, in which every column has at least d1
erasures and every row at least d2. Such matrices are counted by adding a column at a time. All
that matters of the columns so far is how many rows have how many erasures, up to d2.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, product
from math import comb, prod

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.stopping.effort import steps_by_column

MAX_STEPS = 20_000_000

Census = Mapping[tuple[int, int, int], int]
"""Maps (weight, rows, columns) to the number of stopping sets on one given support of that size."""

_Rows = tuple[int, ...]
"""How many rows have 0, 1, ... erasures; the last entry counts those that have enough."""


@dataclass(frozen=True)
class Count:
    obvious: int = 0
    """Full rectangles. Each is the support of a codeword, so no decoder solves it."""
    non_obvious: int = 0

    @property
    def total(self) -> int:
        return self.obvious + self.non_obvious


def distances(code: ProductCode) -> tuple[int, int]:
    """The minimum distances of the column code and of the row code."""
    return code.n1 - code.k1 + 1, code.n2 - code.k2 + 1


def count_stopping_sets(code: ProductCode, max_weight: int) -> dict[int, Count]:
    """Counts the stopping sets of each weight up to `max_weight`.

    Weights with none are left out.
    """
    return in_code(code, census(*distances(code), min(max_weight, code.length), code.n1, code.n2))


def in_code(code: ProductCode, found: Census) -> dict[int, Count]:
    """The counts by weight, over all the places that each support has in the code."""
    obvious: dict[int, int] = defaultdict(int)
    others: dict[int, int] = defaultdict(int)
    for (weight, rows, columns), matrices in found.items():
        if sets := matrices * comb(code.n1, rows) * comb(code.n2, columns):
            (obvious if weight == rows * columns else others)[weight] += sets
    return {
        weight: Count(obvious[weight], others[weight]) for weight in sorted({*obvious, *others})
    }


def census(d1: int, d2: int, max_weight: int, max_rows: int, max_columns: int) -> Census:
    """Counts stopping sets by weight and support.

    Raises InvalidCode at once if that would take more than MAX_STEPS.
    """
    if d2 > d1:  # The work grows fastest with the distance that the rows are tracked up to.
        turned = census(d2, d1, max_weight, max_columns, max_rows)
        return {(weight, rows, columns): n for (weight, columns, rows), n in turned.items()}
    counter = _Counter(d1, d2, max_weight, min(max_columns, max_weight // d1))
    heights = range(d1, min(max_rows, max_weight // d2) + 1)
    steps = steps_by_column(d1, d2, max_weight, heights, counter.max_columns)
    if any(total > MAX_STEPS for total in accumulate(steps)):
        raise InvalidCode(
            f"Counting stopping sets up to weight {max_weight} would take too long for these "
            "distances. Ask for a smaller weight."
        )
    return {key: matrices for height in heights for key, matrices in counter.of_height(height)}


@dataclass
class _Counter:
    """Counts the matrices of one height, a column at a time.

    A state's counts for all weights are packed into one integer, with `bits` bits for each weight.
    With 4 bits, 0x320 means two matrices of weight 1 and three of weight 2. Adding a column of
    weight w is then a shift by `w * bits`, and merging two states is one addition. A field cannot
    overflow, since there are at most 2 ** (height * max_columns) matrices.
    """

    d1: int
    d2: int
    max_weight: int
    max_columns: int

    def of_height(self, height: int) -> Iterator[tuple[tuple[int, int, int], int]]:
        bits = height * self.max_columns + 1
        finished = (0,) * self.d2 + (height,)
        states = {finished[::-1]: 1}
        for width in range(1, self.max_columns + 1):
            states = self._widened(states, bits, self.max_columns - width)
            packed = states.get(finished, 0)
            for weight in range(self.max_weight + 1):
                if matrices := packed >> weight * bits & (1 << bits) - 1:
                    yield (weight, height, width), matrices

    def _widened(self, states: dict[_Rows, int], bits: int, columns_left: int) -> dict[_Rows, int]:
        following: dict[_Rows, int] = defaultdict(int)
        for rows, packed in states.items():
            for erased in product(*(range(count + 1) for count in rows)):
                if (weight := sum(erased)) >= self.d1:
                    risen = (0, *erased[:-2], erased[-2] + erased[-1])
                    after = tuple(n - e + r for n, e, r in zip(rows, erased, risen, strict=True))
                    following[after] += packed * prod(map(comb, rows, erased)) << weight * bits
        kept = {}
        for rows, packed in following.items():
            lacking = sum(count * (self.d2 - have) for have, count in enumerate(rows))
            room = max(0, self.max_weight - lacking + 1)
            hopeless = any(rows[: max(0, self.d2 - columns_left)])
            if not hopeless and (packed := packed & (1 << room * bits) - 1):
                kept[rows] = packed
        return kept
