"""How much work an exact count of stopping sets would be, worked out without doing it.

The count (see `exact`) adds one column at a time. Its states say how many rows have how many
erasures, and a state with r0, r1, ... rows takes (r0 + 1)(r1 + 1)... steps to extend. Whether a
state occurs depends only on its total of erasures and on how many of its rows are full, so the
steps of all states can be summed without listing them.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import comb

_BITS_PER_STEP = 20_000
"""Arithmetic on a number of this size takes as long as the rest of a step."""


def steps_by_column(
    d1: int, d2: int, max_weight: int, heights: range, max_columns: int
) -> Iterator[int]:
    """The steps of each column of each height. Stop asking once the sum is too large."""
    for height in heights:
        coefficient_bits = height * max_columns + 1
        for width in range(max_columns):
            fewest = max(0, d2 - (max_columns - width))
            # What the rows still lack must fit within the weight, beside what the columns have.
            least_total = width * d1 + height * d2 - max_weight
            if width < d2:
                slack = height * width - max(least_total, width * d1)
                steps = _steps(width - fewest + 1, height, slack)
            else:
                steps = 0
                for full in range(height + 1):
                    total = max(least_total, width * d1 - full * (width - d2))
                    slack = full * d2 + (height - full) * (d2 - 1) - total
                    steps += (full + 1) * _steps(d2 - fewest, height - full, slack)
            weight = min(width * height, max_weight - height * max(0, d2 - width))
            yield steps * (1 + weight * coefficient_bits // _BITS_PER_STEP)


@lru_cache(maxsize=1 << 16)
def _steps(levels: int, rows: int, slack: int) -> int:
    """The steps of all the states that put `rows` rows on `levels` levels of erasures, with a total
    of at most `slack` below the top level.
    """
    if slack < 0 or levels < 1:
        return 1 if slack >= 0 and rows == 0 else 0
    if slack >= rows * (levels - 1):
        return comb(rows + 2 * levels - 1, rows)
    return sum(
        (rows - lower + 1) * _steps(levels - 1, lower, slack - lower)
        for lower in range(min(rows, slack) + 1)
    )
