"""Theorems 2 and 3 as they are printed, so that each term can be held against the exact count.

A term is a weight, the spare rows and columns of its support, and the matrices with that support.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import comb, factorial

from decastore_coding.paper.misprints import THEOREM_3_MISPRINTS
from decastore_coding.stopping.closed_forms import choices, row_kinds, theorems_cover
from decastore_coding.stopping.exact import census
from decastore_coding.stopping.partitions import x, y

_Number = Fraction | int
_Term = tuple[int, int, int, _Number]
_Divisor = Callable[[tuple[int, ...]], _Number]
"""Of r = (r0, r1, ...), the numbers of rows with no zero, one zero, and so on."""


@dataclass(frozen=True)
class Discrepancy:
    d1: int
    d2: int
    weight: int
    rows: int
    columns: int
    printed: _Number
    exact: int


def discrepancies(d1: int, d2: int) -> list[Discrepancy]:
    """Where the printed theorem and the exact count differ, for d1 <= d2."""
    printed: dict[tuple[int, int, int], _Number] = defaultdict(int)
    terms = _theorem_2(d1) if d1 == d2 else _theorem_3(d1, d2)
    for weight, spare_rows, spare_columns, matrices in terms:
        printed[weight, d1 + spare_rows, d2 + spare_columns] = matrices
    top = (d1 + 1) * (d2 + 1)
    exact = census(d1, d2, top, top, top)
    return [
        Discrepancy(d1, d2, *key, printed[key], exact.get(key, 0))
        for key in sorted({*printed, *exact})
        if printed[key] != exact.get(key, 0)
    ]


def covered_distances(max_d1: int) -> list[tuple[int, int]]:
    pairs = ((d1, d2) for d1 in range(2, max_d1 + 1) for d2 in range(d1, 4 * d1))
    return [pair for pair in pairs if theorems_cover(*pair)]


def _sum(rows: int, most: int, total: int, columns: int, divisor: _Divisor) -> _Number:
    """The sum over most x r0 + (most - 1) x r1 + ... = total, of choices x columns! / divisor."""
    kinds = row_kinds(rows, most, most * rows - total) if most * rows >= total else ()
    return sum(Fraction(choices(r) * factorial(columns)) / divisor(r) for r in kinds)


def _theorem_2(d: int) -> Iterator[_Term]:
    yield d * d, 0, 0, 1
    yield d * (d + 1), 1, 1, factorial(d + 1)
    for more in range(1, d):
        yield d * (d + 1) + more, 1, 1, factorial(d + 1 - more) * comb(d + 1, more) ** 2
    yield from ((d * (d + 2), 1, 1, (d + 1) ** 2), (d * (d + 2), 2, 2, x(d + 2)))
    yield from (((d + 1) ** 2, 1, 1, 1), ((d + 1) ** 2, 2, 2, y(d + 2)))
    for weight, one, other, matrices in (
        (d * (d + 1), 0, 1, 1),
        (d * (d + 2), 0, 2, 1),
        (d * (d + 2), 1, 2, _sum(d + 1, 2, d, d + 2, lambda r: 1 << r[2])),
        ((d + 1) ** 2, 1, 2, _sum(d + 1, 2, d + 1, d + 2, lambda r: 1 << r[0])),
    ):
        yield from ((weight, one, other, matrices), (weight, other, one, matrices))


def _theorem_3(d1: int, d2: int) -> Iterator[_Term]:
    yield from ((d1 * (d2 + spare), 0, spare, 1) for spare in range(3))
    yield from (((d1 + 1) * (d2 + spare), 1, spare, 1) for spare in range(2))
    case = _case_a if d2 < 2 * d1 else _case_b if d2 == 2 * d1 else _case_c
    yield from case(d1, d2)


def _two(rows: int, total: int, d2: int, unused: int) -> _Number:
    """The term for two spare columns, where it is printed with 2^r2 x unused!."""
    return _sum(rows, 2, total, d2 + 2, lambda r: factorial(unused) << r[2])


def _three(rows: int, total: int, d2: int, unused: int) -> _Number:
    """The term for three spare columns, where it is printed with 2^r2 x 6^r3 x unused!."""
    return _sum(rows, 3, total, d2 + 3, lambda r: factorial(unused) * pow(6, r[3]) << r[2])


def _case_a(d1: int, d2: int) -> Iterator[_Term]:
    rows, gap, top = d1 + 1, d2 - d1 + 1, (d1 + 1) * (d2 + 1)
    yield rows * d2, 1, 1, factorial(rows) * comb(d2 + 1, d2 - d1)
    for more in range(1, 2 * d1 - d2):
        yield (
            rows * d2 + more,
            1,
            1,
            factorial(rows - more) * comb(rows, more) * comb(d2 + 1, rows - more),
        )
    weight = d1 * (d2 + 2)
    yield weight, 1, 1, factorial(gap) * comb(rows, gap) * comb(d2 + 1, gap)
    yield weight, 1, 2, _sum(rows, 2, 2 * d1 - d2, d2 + 2, lambda r: 1 << r[0] + gap)
    for more in range(1, gap):
        total = 2 * d1 - d2 + more
        yield (
            weight + more,
            1,
            1,
            factorial(gap - more) * comb(rows, total) * comb(d2 + 1, d1 + more),
        )

        def divisor(r: tuple[int, ...], more: int = more) -> Fraction:
            return Fraction(2) ** (r[0] + more - d1 - 1) * factorial(more)

        yield weight + more, 1, 2, _sum(rows, 2, total, d2 + 2, divisor)
    yield top, 1, 2, _sum(rows, 2, rows, d2 + 2, lambda r: factorial(gap) << r[0])
    if d2 == 2 * d1 - 1:
        yield from ((top, 0, 3, 1), (top, 1, 3, _three(rows, rows, d2, 0)))
    if d2 == d1 + 1:
        yield from (
            (top, 2, 0, 1),
            (top, 2, 1, _sum(d2 + 1, 2, d2 + 1, d1 + 2, lambda r: 1 << r[0])),
        )
        yield top, 2, 2, (d2 + 2) * (x(d1 + 2) + Fraction(y(d1 + 2), 2))
    if (d1, d2) == (2, 3):
        yield top, 2, 3, 1860


def _case_b(d1: int, d2: int) -> Iterator[_Term]:
    rows, top = d1 + 1, (d1 + 1) * (d2 + 1)
    yield rows * d2, 1, 1, factorial(rows) * comb(d2 + 1, rows)
    yield rows * d2, 1, 2, factorial(d2 + 2) >> rows
    for more in range(1, d1):
        yield (
            rows * d2 + more,
            1,
            1,
            factorial(rows - more) * comb(rows, more) * comb(d2 + 1, d1 + more),
        )
        yield rows * d2 + more, 1, 2, _two(rows, more, d2, more)
    yield from ((top - 1, 0, 3, 1), (top - 1, 1, 1, rows * (d2 + 1)))
    yield from ((top - 1, 1, 2, _two(rows, d1, d2, d1)), (top - 1, 1, 3, _three(rows, d1, d2, 0)))
    yield top, 1, 2, _sum(rows, 2, rows, d2 + 2, lambda r: factorial(rows) << r[0])
    yield top, 1, 3, _sum(rows, 3, rows, d2 + 3, lambda r: pow(6, 2 * r[0] + r[1]) << r[2])


def _case_c(d1: int, d2: int) -> Iterator[_Term]:
    rows, gap, top = d1 + 1, d2 - 2 * d1, (d1 + 1) * (d2 + 1)
    yield rows * d2, 1, 1, factorial(rows) * comb(d2 + 1, rows)
    yield rows * d2, 1, 2, Fraction(factorial(d2 + 2), factorial(gap) << rows)
    for more in range(1, (3 * d1 - d2) * (d1 > 2)):
        yield (
            rows * d2 + more,
            1,
            1,
            factorial(rows - more) * comb(d2 + 1, rows - more) * comb(rows, more),
        )
        yield rows * d2 + more, 1, 2, _two(rows, more, d2, gap + more)
    weight = d1 * (d2 + 3)
    yield weight, 0, 3, 1
    for more in range(0 if d1 > 2 or d2 == 6 else 1, gap + 1):
        total = 3 * d1 - d2 + more
        yield (
            weight + more,
            1,
            1,
            factorial(gap + 1 - more) * comb(rows, total) * comb(d2 + 1, 2 * d1 + more),
        )
        yield weight + more, 1, 2, _two(rows, total, d2, d1 + more)
        yield weight + more, 1, 3, _three(rows, total, d2, more)
    yield top, 1, 2, factorial(rows) * comb(d2 + 2, rows)
    yield top, 1, 3, _three(rows, rows, d2, gap + 1)
    if d1 == 2:
        yield d1 * (d2 + 4), 0, 4, 1
        yield top, 1, 4, 11130 if d2 == 5 else 111300
    if (d1, d2) == (2, 6):
        yield rows * d2, 1, 3, 1680
        yield from ((weight + more, 1, 4, 22050) for more in range(1, gap + 1))


def misprint_behind(wrong: Discrepancy) -> str | None:
    """Which of THEOREM_3_MISPRINTS explains a wrong term, if any does."""
    d1, d2, weight = wrong.d1, wrong.d2, wrong.weight
    top, two_spare = (d1 + 1) * (d2 + 1), (wrong.rows, wrong.columns) == (d1 + 1, d2 + 2)
    causes = (
        d1 < d2 < 2 * d1 and two_spare and d1 * (d2 + 2) < weight < top,
        d2 > 2 * d1 and two_spare and weight == top,
        (d1, d2, weight, wrong.printed) == (2, 5, 16, 0),
        (d1, d2, weight, wrong.printed) == (2, 6, 19, 22050),
    )
    return next(
        (text for text, applies in zip(THEOREM_3_MISPRINTS, causes, strict=True) if applies), None
    )
