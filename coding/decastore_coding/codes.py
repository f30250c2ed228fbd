"""The codes that a stripe can use: their shape, and which erasures they survive.

A stripe of a product code is a matrix of chunks, and a chunk's position is `row * n2 + column`. A
line is a row or a column. Each line is a Reed-Solomon word, so it can fill in as many erased chunks
as it has parity chunks. A super-symbol is a block of (n1-k1) x (n2-k2) chunks, which is as much as
one band of rows or of columns can fill in at once. Nothing here touches chunk bytes.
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
        """Returns the erasures that iterative decoding cannot fill; bit p of a mask is position p.

        Iterative decoding (peeling) fills every row that has no more erasures than parity chunks,
        then every such column, and repeats. What remains when neither makes progress is the
        stopping set. A stopping set has at least `distance` erasures, so the loop ends with 0 as
        soon as fewer are left. Searches call this millions of times, so it does not check the mask,
        and it handles all rows, and then all columns, in a few operations on one integer.

        Both passes have the same plan: remove from a copy of the mask as many erasures per line as
        the line can fill, see which lines still have one, and keep only those lines of the mask.

        The example is the code [3,2]x[3,2], in which a line fills one erasure. Masks are written in
        binary with a group for each row, so row 0 and column 0 are on the right:

            x x .     mask   100 111 011
            x x x     first  001 001 001   the first column
            . . x     last   100 100 100   the last column

        Rows. `x & (x - 1)` clears the lowest set bit of x, and subtracting `first` subtracts 1 from
        every row at once. An empty row would borrow from the next, so each row's top bit is set
        beforehand. This is repeated once for each parity chunk of a row:

            (excess | last) - first   011 110 110
            excess &= that            000 110 010

        The same subtraction then shows which rows are not empty: a row's top bit survives it only
        if a lower bit was set, and `| excess` adds the rows in which the top bit itself was. To
        widen each top bit into a full row, subtract the row's lowest bit from the bit just above
        the row:

            stuck                        000 100 100
            (stuck << 1) - (stuck >> 2)  000 111 111
            mask &= that                 000 111 011   row 2 is filled

        Columns. A shift by n2 moves everything by one row, and ORing in shifts by 1, 2, 4, ... rows
        carries each bit to all earlier rows. So `later` marks the cells that have an erasure in a
        later row of their column, and ANDing with it drops each column's last erasure. This is
        repeated once for each parity chunk of a column. The same shifts then collect what is left
        in row 0, and multiplying that row by `first` copies it into every row:

            later                       000 000 111
            excess &= later             000 000 011
            (excess & top_row) * first  011 011 011
            left = mask & that          000 011 011   column 2 is filled

        In the next round the column pass changes nothing, and so leaves the rows nothing new to do.
        The 2 x 2 square is returned as the stopping set.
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
                later = excess >> n2
                for shift in shifts:
                    later |= later >> shift
                excess &= later
            for shift in shifts:
                excess |= excess >> shift
            left = mask & (excess & top_row) * first
            if left == mask:
                return mask
            mask = left
        return 0

    @cached_property
    def _peeling(self) -> tuple[int, range, range, int, int, int, int, tuple[int, ...]]:
        """The constants of `peel`, in the order in which it unpacks them."""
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
    """Plain copies of one chunk. Its attributes and methods mean the same as `ProductCode`'s."""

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
