"""A balanced coloring of a product code: its checks, its text form and its figures of merit.

A color stands for a cluster, and a coloring says which cluster stores each chunk. It has double
diversity if the chunks of any one color can be erased and decoded again. The rootcheck order of a
cell is the decoding iteration that fills it in when its whole color is erased.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Cell, Graph, RootOrder

_LETTERS = "RGBYACDEFHIJKLMNOPQSTUVWXZ"


class InvalidColoring(InvalidCode):
    """A matrix is not a balanced coloring of its code."""


@dataclass(frozen=True)
class Coloring:
    """A color, numbered from 0, for each super-symbol of a code or for each of its chunks.

    The matrix has the compact shape, or n1 x n2 for the non-compact graph. The colors' shares
    differ by one at most. Anything else raises `InvalidColoring`. A coloring need not have double
    diversity: check `double_diversity`.
    """

    code: ProductCode
    matrix: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        try:
            matrix = tuple(tuple(row) for row in self.matrix)
        except TypeError:
            raise InvalidColoring("A coloring is a matrix: give rows of color numbers.") from None
        _check_shape(self.code, matrix)
        _check_colors([color for row in matrix for color in row])
        # Rows decoded from JSON are lists, which are mutable and cannot be hashed.
        object.__setattr__(self, "matrix", matrix)

    @classmethod
    def parse(cls, code: ProductCode, text: str) -> Self:
        """Read rows separated by white space: "RGB BRG GBR", "012 201 120" or "0,1,2 2,0,1 1,2,0".

        The letters that appear are numbered in the order R, G, B, Y, then alphabetically.
        """
        rows = [row.split(",") if "," in row else list(row) for row in text.upper().split()]
        symbols = {symbol for row in rows for symbol in row}
        if symbols <= set(_LETTERS):
            numbers = {s: color for color, s in enumerate(sorted(symbols, key=_LETTERS.index))}
        elif all(s.isdecimal() and len(s) <= len(str(code.length)) for s in symbols):
            numbers = {s: int(s) for s in symbols}
        else:
            raise InvalidColoring(
                f"Cannot read the coloring {text!r}. Write its rows with spaces between them, all "
                'in letters ("RGB BRG GBR") or all in numbers ("012 201 120", or "0,1,2 ...").'
            )
        return cls(code, tuple(tuple(numbers[symbol] for symbol in row) for row in rows))

    @classmethod
    def from_cells(cls, code: ProductCode, cells: Sequence[int]) -> Self:
        """The compact coloring with these colors for its super-symbols, row after row."""
        width = code.compact_shape[1]
        return cls(code, tuple(tuple(cells[i : i + width]) for i in range(0, len(cells), width)))

    def __str__(self) -> str:
        """The matrix in the form that `parse` reads."""
        separator = "" if self.colors <= 10 else ","
        return " ".join(separator.join(map(str, row)) for row in self.matrix)

    @cached_property
    def colors(self) -> int:
        """The number of colors."""
        return 1 + max(map(max, self.matrix))

    @cached_property
    def compact(self) -> bool:
        """Whether the matrix has an entry for each super-symbol."""
        return (len(self.matrix), len(self.matrix[0])) == self.code.compact_shape

    @cached_property
    def position_colors(self) -> tuple[int, ...]:
        """The color of each chunk position."""
        code = self.code
        height, width = (code.n1 - code.k1, code.n2 - code.k2) if self.compact else (1, 1)
        return tuple(
            self.matrix[row // height][column // width]
            for row in range(code.n1)
            for column in range(code.n2)
        )

    @cached_property
    def orders(self) -> tuple[tuple[RootOrder, ...], ...]:
        """The rootcheck order of each entry of the matrix, when its color is erased."""
        orders = {cell: order for each in self._orders_by_color for cell, order in each.items()}
        return tuple(
            tuple(orders[row, column] for column in range(len(entries)))
            for row, entries in enumerate(self.matrix)
        )

    @cached_property
    def eta(self) -> int:
        """The number of entries of order 1."""
        return sum(map(_count_roots, self._orders_by_color))

    @cached_property
    def eta_min(self) -> int:
        """The number of entries of order 1 in the color that has the fewest."""
        return min(map(_count_roots, self._orders_by_color))

    @cached_property
    def rho_max(self) -> int | None:
        """The most iterations that an erased color needs, or None if one cannot be decoded."""
        orders = {root.order for row in self.orders for root in row}
        return None if None in orders else max(order for order in orders if order is not None)

    @cached_property
    def double_diversity(self) -> bool:
        """Whether any one color can be erased and decoded."""
        return self.rho_max is not None

    @cached_property
    def transfer_bound(self) -> int | None:
        """rho_max x max(n1, n2): the most reads per rebuilt chunk over a repair of one color."""
        return None if self.rho_max is None else self.rho_max * max(self.code.n1, self.code.n2)

    @cached_property
    def _orders_by_color(self) -> list[dict[Cell, RootOrder]]:
        graph = Graph.compact(self.code) if self.compact else Graph.non_compact(self.code)
        cells: list[list[Cell]] = [[] for _ in range(self.colors)]
        for row, entries in enumerate(self.matrix):
            for column, color in enumerate(entries):
                cells[color].append((row, column))
        return [graph.root_orders(erased) for erased in cells]


def _count_roots(orders: dict[Cell, RootOrder]) -> int:
    return sum(root.order == 1 for root in orders.values())


def _check_shape(code: ProductCode, matrix: Sequence[Sequence[int]]) -> None:
    width = len(matrix[0]) if matrix else 0
    for number, row in enumerate(matrix, start=1):
        if len(row) != width:
            raise InvalidColoring(
                f"Row {number} of the coloring has {len(row)} entries and row 1 has {width}. "
                "Give every row the same length."
            )
    if (len(matrix), width) not in (code.compact_shape, (code.n1, code.n2)):
        rows, columns = code.compact_shape
        raise InvalidColoring(
            f"The coloring is {len(matrix)} x {width}, which does not fit {code.label}. Give "
            f"{rows} x {columns} colors for its super-symbols, or {code.n1} x {code.n2} for its "
            "chunks."
        )


def _check_colors(entries: Sequence[int]) -> None:
    for color in entries:
        if type(color) is not int or color < 0:
            raise InvalidColoring(f"{color!r} is not a color. Use whole numbers from 0.")
    shares = Counter(entries)
    for color in range(len(shares)):
        if color not in shares:
            raise InvalidColoring(
                f"The coloring uses color {max(shares)} but not color {color}. "
                "Number the colors from 0, without gaps."
            )
    (most, largest), (fewest, smallest) = shares.most_common()[0], shares.most_common()[-1]
    if largest - smallest > 1:
        raise InvalidColoring(
            f"The coloring is not balanced: color {most} has {largest} entries and color {fewest} "
            f"has {smallest}. Give every color the same share, within one."
        )
