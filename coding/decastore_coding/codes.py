"""The codes a stripe can use: their shape, and which erasures they survive.

A position is `row * n2 + column`. Nothing here touches chunk bytes.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from decastore_coding.errors import InvalidCode
from decastore_coding.masks import mask_of, positions_of

MAX_LINE_LENGTH = 255  # the longest Reed-Solomon code over GF(256)

_COMPONENT = r"\s*[\[(]?\s*(\d{1,9})\s*,\s*(\d{1,9})\s*[\])]?\s*"
_NOTATION = _COMPONENT + "[xX\N{MULTIPLICATION SIGN}]" + _COMPONENT


@dataclass(frozen=True)
class ProductCode:
    """An n1 x n2 matrix whose columns are words of [n1,k1] and whose rows are words of [n2,k2]."""

    n1: int
    k1: int
    n2: int
    k2: int

    def __post_init__(self) -> None:
        _check_component(self.n1, self.k1)
        _check_component(self.n2, self.k2)

    @classmethod
    def parse(cls, text: str) -> "ProductCode":
        """Read "12,10x12,10" or "[12,10] x [12,10]"."""
        match = re.fullmatch(_NOTATION, text)
        if match is None:
            raise InvalidCode(
                f"{text!r} is not a product code: write n1,k1xn2,k2, for example 12,10x12,10"
            )
        return cls(*map(int, match.groups()))

    def __str__(self) -> str:
        return f"{self.n1},{self.k1}x{self.n2},{self.k2}"

    @property
    def label(self) -> str:
        return f"[{self.n1},{self.k1}]x[{self.n2},{self.k2}]"

    @property
    def length(self) -> int:
        """Chunks in a stripe."""
        return self.n1 * self.n2

    @property
    def dimension(self) -> int:
        """Data chunks in a stripe."""
        return self.k1 * self.k2

    @cached_property
    def data_positions(self) -> tuple[int, ...]:
        """The top-left k1 x k2 corner, row by row."""
        return self._block(range(self.k1), range(self.k2))

    @property
    def rate(self) -> float:
        return self.dimension / self.length

    @property
    def overhead(self) -> float:
        """Bytes stored for each byte of data."""
        return self.length / self.dimension

    @property
    def distance(self) -> int:
        """The fewest erasures that can lose data."""
        return (self.n1 - self.k1 + 1) * (self.n2 - self.k2 + 1)

    @property
    def compact_shape(self) -> tuple[int, int]:
        """Rows and columns of super-symbols."""
        return -(-self.n1 // (self.n1 - self.k1)), -(-self.n2 // (self.n2 - self.k2))

    @cached_property
    def super_symbols(self) -> tuple[tuple[int, ...], ...]:
        """The positions in each super-symbol, row by row. The last ones may be smaller."""
        height, width = self.n1 - self.k1, self.n2 - self.k2
        rows, columns = range(self.n1), range(self.n2)
        return tuple(
            self._block(rows[top : top + height], columns[left : left + width])
            for top in rows[::height]
            for left in columns[::width]
        )

    def decodes(self, missing: Iterable[int]) -> bool:
        """Whether iterative decoding fills every missing position."""
        return not self.peel(mask_of(missing, self.length))

    def stopping_set(self, missing: Iterable[int]) -> frozenset[int]:
        """The missing positions that iterative decoding cannot fill."""
        return frozenset(positions_of(self.peel(mask_of(missing, self.length))))

    def peel(self, mask: int) -> int:
        """The erasures left after iterative decoding, where bit p of a mask is position p.

        Searches call this in their inner loop, so it does not check the mask, and it treats
        all rows, then all columns, at once: drop from each line as many erasures as it can
        fill, and keep the lines that still have one.
        """
        distance, row_spare, column_spare, n2, first, last, top_row, shifts = self._peeling
        while mask.bit_count() >= distance:
            excess = mask
            for _ in row_spare:
                excess &= (excess | last) - first  # x & (x - 1), with no borrow between rows
            stuck = (((excess | last) - first) | excess) & last
            mask &= (stuck << 1) - (stuck >> (n2 - 1))
            if mask.bit_count() < distance:
                break
            excess = mask
            for _ in column_spare:
                above = excess >> n2
                for shift in shifts:
                    above |= above >> shift
                excess &= above
            for shift in shifts:
                excess |= excess >> shift
            left = mask & (excess & top_row) * first
            if left == mask:
                return mask
            mask = left
        return 0

    @cached_property
    def _peeling(self) -> tuple[int, range, range, int, int, int, int, tuple[int, ...]]:
        n1, n2 = self.n1, self.n2
        first_column = sum(1 << (row * n2) for row in range(n1))
        return (
            self.distance,
            range(n2 - self.k2),
            range(n1 - self.k1),
            n2,
            first_column,
            first_column << (n2 - 1),
            (1 << n2) - 1,
            tuple(n2 << power for power in range((n1 - 1).bit_length())),
        )

    def _block(self, rows: range, columns: range) -> tuple[int, ...]:
        return tuple(row * self.n2 + column for row in rows for column in columns)


@dataclass(frozen=True)
class RepetitionCode:
    """Literal copies of one chunk. Its members mean what they do on `ProductCode`."""

    copies: int

    def __post_init__(self) -> None:
        if type(self.copies) is not int or self.copies < 1:
            raise InvalidCode(f"cannot keep {self.copies!r} copies: use a whole number, 1 or more")

    def __str__(self) -> str:
        return self.label

    @property
    def label(self) -> str:
        return "1 copy" if self.copies == 1 else f"{self.copies} copies"

    @property
    def length(self) -> int:
        return self.copies

    @property
    def dimension(self) -> int:
        return 1

    @property
    def data_positions(self) -> tuple[int, ...]:
        return (0,)

    @property
    def rate(self) -> float:
        return 1 / self.copies

    @property
    def overhead(self) -> float:
        return float(self.copies)

    @property
    def distance(self) -> int:
        return self.copies

    @property
    def super_symbols(self) -> tuple[tuple[int, ...], ...]:
        return tuple((position,) for position in range(self.copies))

    def decodes(self, missing: Iterable[int]) -> bool:
        return not self.peel(mask_of(missing, self.copies))

    def stopping_set(self, missing: Iterable[int]) -> frozenset[int]:
        return frozenset(positions_of(self.peel(mask_of(missing, self.copies))))

    def peel(self, mask: int) -> int:
        return mask if mask.bit_count() == self.copies else 0


Code = ProductCode | RepetitionCode


def _check_component(n: int, k: int) -> None:
    if type(n) is not int or type(k) is not int:
        raise InvalidCode(f"[{n!r},{k!r}] is not a code: n and k must be whole numbers")
    if k < 1:
        raise InvalidCode(f"[{n},{k}] holds no data: make k at least 1")
    if k >= n:
        raise InvalidCode(f"[{n},{k}] has no parity: make n larger than k, as in [12,10]")
    if n > MAX_LINE_LENGTH:
        raise InvalidCode(f"[{n},{k}] is too long for GF(256): make n at most {MAX_LINE_LENGTH}")
