"""The bipartite graphs of a product code, and the rootcheck orders of their edges.

Rows and columns are the vertices, and each cell of the matrix is the edge between its row and its
column. The compact graph has a cell for each super-symbol, the non-compact one for each chunk.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

from decastore_coding.codes import ProductCode

Cell = tuple[int, int]
"""A row and a column, counted from 0."""


@dataclass(frozen=True)
class RootOrder:
    """The iteration that fills an erased edge, and the line that does it.

    `order` is None for an edge that is never filled. `mark` is "r" for its row, "c" for its
    column, "b" when both can, and empty when neither does.
    """

    order: int | None
    mark: Literal["r", "c", "b", ""]

    def __str__(self) -> str:
        return "inf" if self.order is None else f"{self.order}{self.mark}"


@dataclass(frozen=True)
class Graph:
    """A complete bipartite graph, with the number of erased edges that a row or a column
    can fill.
    """

    rows: int
    columns: int
    row_fills: int = 1
    column_fills: int = 1

    @classmethod
    def compact(cls, code: ProductCode) -> Self:
        """The graph of super-symbols, in which a line fills one erased edge."""
        return cls(*code.compact_shape)

    @classmethod
    def non_compact(cls, code: ProductCode) -> Self:
        """The graph of chunks, in which a line fills as many edges as it has parity chunks."""
        return cls(code.n1, code.n2, code.n2 - code.k2, code.n1 - code.k1)

    @property
    def edges(self) -> int:
        """The number of cells."""
        return self.rows * self.columns

    @property
    def lines(self) -> int:
        """The number of rows and columns together."""
        return self.rows + self.columns

    def shares(self, colors: int) -> list[int]:
        """How many edges each color has in a balanced coloring, the larger shares first."""
        share, extra = divmod(self.edges, colors)
        return [share + 1 if color < extra else share for color in range(colors)]

    def root_orders(self, erased: Iterable[Cell]) -> dict[Cell, RootOrder]:
        """The order of each erased edge. One iteration decodes rows and columns at once."""
        waiting = list(erased)
        orders = dict.fromkeys(waiting, RootOrder(None, ""))
        for iteration in range(1, len(waiting) + 1):
            in_row = Counter(row for row, _ in waiting)
            in_column = Counter(column for _, column in waiting)
            left = []
            for row, column in waiting:
                by_column = in_column[column] <= self.column_fills
                if in_row[row] <= self.row_fills:
                    orders[row, column] = RootOrder(iteration, "b" if by_column else "r")
                elif by_column:
                    orders[row, column] = RootOrder(iteration, "c")
                else:
                    left.append((row, column))
            if len(left) == len(waiting):
                break
            waiting = left
        return orders
