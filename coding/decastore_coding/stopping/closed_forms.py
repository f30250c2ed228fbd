"""Theorems 2 and 3 in one corrected form, for weights up to (d1 + 1)(d2 + 1).

Nearly all their terms are one formula. In a support with one spare row, a column has at most one
zero, so a stopping set is a way of dealing the zeros' columns out to the rows.
"""

from collections.abc import Iterator
from math import comb, factorial, prod

from decastore_coding.errors import InvalidCode
from decastore_coding.stopping.exact import Census
from decastore_coding.stopping.partitions import x, y

_FOUR_BY_SIX = 1860
"""The one support with two spare rows and three spare columns, for distances 2 and 3."""


def theorems_cover(d1: int, d2: int) -> bool:
    """Whether the paper's theorems apply to component codes of these distances."""
    d1, d2 = sorted((d1, d2))
    return d1 >= 2 and (d1 == d2 or d2 < (4 if d1 == 2 else 3) * d1 - 1)


def closed_form(d1: int, d2: int) -> Census:
    """The number of stopping sets by weight and support, from the formulas instead of by
    counting.
    """
    if not theorems_cover(d1, d2):
        raise InvalidCode(f"The theorems do not cover distances {d1} and {d2}. Count exactly.")
    if d1 > d2:
        return {(w, rows, columns): n for (w, columns, rows), n in closed_form(d2, d1).items()}
    top = (d1 + 1) * (d2 + 1)
    found = {}
    for rows in range(d1, top // d2 + 1):
        for columns in range(d2, top // d1 + 1):
            for weight in range(max(rows * d2, columns * d1), min(top, rows * columns) + 1):
                zeros = rows * columns - weight
                if rows <= d1 + 1:
                    found[weight, rows, columns] = dealt(rows, columns, columns - d2, zeros)
                elif columns <= d2 + 1:
                    found[weight, rows, columns] = dealt(columns, rows, rows - d1, zeros)
    if d1 == d2:
        found[top - 1, d1 + 2, d2 + 2] = x(d1 + 2)
        found[top, d1 + 2, d2 + 2] = y(d1 + 2)
    if d2 == d1 + 1:
        found[top, d1 + 2, d2 + 2] = (d2 + 2) * (2 * x(d1 + 2) + y(d1 + 2)) // 2
    if (d1, d2) == (2, 3):
        found[top, 4, 6] = _FOUR_BY_SIX
    return {key: matrices for key, matrices in found.items() if matrices}


def dealt(rows: int, columns: int, most: int, zeros: int) -> int:
    """The ways to place `zeros` with at most one in a column, and at most `most` in a row."""
    return sum(
        choices(r)
        * factorial(columns)
        // factorial(columns - zeros)
        // prod(factorial(size) ** count for size, count in enumerate(r))
        for r in row_kinds(rows, most, zeros)
    )


def row_kinds(rows: int, most: int, zeros: int) -> Iterator[tuple[int, ...]]:
    """Each (r0, r1, ..., r_most): how many of the rows have no zero, one zero, and so on."""
    if most == 0:
        yield from [(rows,)] if zeros == 0 else []
        return
    for fullest in range(min(rows, zeros // most) + 1):
        yield from (
            (*r, fullest) for r in row_kinds(rows - fullest, most - 1, zeros - most * fullest)
        )


def choices(kinds: tuple[int, ...]) -> int:
    """The ways to say which rows are of which kind."""
    return prod(comb(sum(kinds[index:]), count) for index, count in enumerate(kinds))
