"""Special partitions, and the numbers x and y of bipartite graphs (the paper's Lemmas 3 and 4)."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from math import factorial, prod


def special_partitions(total: int, least: int = 2) -> Iterator[tuple[int, ...]]:
    """The partitions of `total` with no part under 2, each in ascending order."""
    if total == 0:
        yield ()
    for first in range(least, total + 1):
        yield from ((first, *rest) for rest in special_partitions(total - first, first))


def count_special_partitions(total: int) -> int:
    """p(total) - p(total - 1): a partition that has a 1 is one of total - 1, with a 1 added."""
    ways = [1] + [0] * total
    for part in range(1, total + 1):
        for reached in range(part, total + 1):
            ways[reached] += ways[reached - part]
    return ways[total] - (ways[total - 1] if total else 0)


@cache
def x(size: int) -> int:
    """The number of size x size 0/1 matrices with two ones in every row and column."""

    def with_cycles(lengths: tuple[int, ...]) -> int:
        alike = prod(map(factorial, Counter(lengths).values()))
        return factorial(size) ** 2 // (alike * prod(2 * length for length in lengths))

    return sum(map(with_cycles, special_partitions(size)))


def y(size: int) -> int:
    """Like `x`, but one row and one column have a single one. `size` must be at least 2."""
    return size**2 * ((2 * size - 1) * x(size - 1) + (size - 1) ** 2 * x(size - 2))
