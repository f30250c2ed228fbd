"""Explains how one erasure pattern is decoded, and parses patterns from text."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.elimination import MAX_UNKNOWNS, unsolvable
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Cell, Graph, RootOrder


@dataclass(frozen=True)
class Explanation:
    orders: Mapping[Cell, RootOrder]
    """For each erased cell, the iteration and the line that fill it."""
    stopping_set: frozenset[Cell]
    lost: frozenset[Cell]
    """The part of the stopping set that ML decoding cannot solve either."""

    @property
    def iterations(self) -> int:
        return max((root.order or 0 for root in self.orders.values()), default=0)

    @property
    def support(self) -> tuple[int, int]:
        """How many rows and columns the stopping set lies in."""
        return len({row for row, _ in self.stopping_set}), len({c for _, c in self.stopping_set})

    @property
    def obvious(self) -> bool:
        return 0 < len(self.stopping_set) == self.support[0] * self.support[1]


def explain(code: ProductCode, erased: Iterable[Cell]) -> Explanation:
    cells = sorted(set(erased))
    for row, column in cells:
        if not (0 <= row < code.n1 and 0 <= column < code.n2):
            raise InvalidCode(
                f"{code.label} has no cell {row},{column}. Rows are 0 to {code.n1 - 1}, and "
                f"columns 0 to {code.n2 - 1}."
            )
    orders = Graph.non_compact(code).root_orders(cells)
    stuck = frozenset(cell for cell, root in orders.items() if root.order is None)
    if len(stuck) > MAX_UNKNOWNS:
        raise InvalidCode(f"The stopping set has over {MAX_UNKNOWNS} cells. Erase fewer.")
    lost = unsolvable(code, (row * code.n2 + column for row, column in stuck))
    return Explanation(orders, stuck, frozenset(divmod(position, code.n2) for position in lost))


def parse_pattern(text: str) -> list[Cell]:
    """Cells such as "0,0 0,1 5,7", or rows from the top left such as "xx.x .xx." or "1101 0110"."""
    words = text.lower().replace("/", " ").split()
    if all(re.fullmatch(r"[0-9]{1,4},[0-9]{1,4}", word) for word in words):
        return [(int(row), int(column)) for row, column in (word.split(",") for word in words)]
    if all(set(word) <= set("x1.0-") for word in words):
        return [
            (r, c) for r, word in enumerate(words) for c, mark in enumerate(word) if mark in "x1"
        ]
    raise InvalidCode(
        f'Cannot read the pattern {text[:80]!r}. Write cells, as in "0,0 0,1 5,7", or rows with x '
        'for an erasure, as in "xx.x .xx.".'
    )
