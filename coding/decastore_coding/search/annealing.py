"""Simulated annealing of a compact coloring, by swapping the colors of two edges.

The walk lowers the sum of the orders. It may pass through colorings that have cycles, at a price,
because those join colorings that no single swap does. Only double-diversity ones are returned.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field

from decastore_coding.graphs import Graph

# An edge of order 2 costs 1. Each later iteration, or never being filled, adds this much.
_LATER_ITERATION_COST = 0.5
_INFINITE_ORDER_COST = 0.5
# Divided by log(edges), since a larger graph has more ways to get worse. A walk cools to half.
_HEAT = 1.0
_DRAWS_FOR_A_BAD_EDGE = 4
_NEVER = 1 << 30

_Score = tuple[float, int, int]
"""One color's cost, its edges of order above 1, and its largest order (`_NEVER` if infinite)."""


@dataclass(frozen=True, order=True)
class ScoredColoring:
    """A coloring with double diversity. Smaller is better: rho_max counts first, then eta."""

    rho_max: int
    bad_edges: int
    cells: tuple[int, ...] = field(compare=False)


class _Walk:
    """A coloring as bit masks over the vertices, which are the rows and then the columns."""

    def __init__(self, graph: Graph, colors: int, cells: Sequence[int]) -> None:
        self.cells = list(cells)
        self.ends = [
            (row, graph.rows + column)
            for row in range(graph.rows)
            for column in range(graph.columns)
        ]
        self.neighbors = [[0] * graph.lines for _ in range(colors)]
        self.crowded = [0] * colors  # the vertices with two or more edges of each color
        for edge, color in enumerate(cells):
            self.toggle(color, edge)
        self.scores = [self.score(color) for color in range(colors)]

    def toggle(self, color: int, edge: int) -> None:
        """Adds the edge to the color's masks, or removes it if it is there.

        A vertex is crowded if it has two or more neighbors. `x & (x - 1)` clears the lowest bit of
        x, so it is zero exactly when it has fewer: 0b100 gives 0, and 0b110 gives 0b100.
        """
        row, column = self.ends[edge]
        neighbors = self.neighbors[color]
        row_bit, column_bit = 1 << row, 1 << column
        of_row = neighbors[row] = neighbors[row] ^ column_bit
        of_column = neighbors[column] = neighbors[column] ^ row_bit
        crowded = self.crowded[color] | row_bit | column_bit
        if not of_row & (of_row - 1):
            crowded ^= row_bit
        if not of_column & (of_column - 1):
            crowded ^= column_bit
        self.crowded[color] = crowded

    def score(self, color: int) -> _Score:
        """Decode one color. An edge outlasts an iteration when both of its ends are crowded."""
        neighbors, crowded = self.neighbors[color], self.crowded[color]
        cost, bad_edges, order = 0.0, 0, 1
        while True:
            ends, still_crowded, unvisited = 0, 0, crowded
            while unvisited:
                vertex = unvisited.bit_length() - 1
                unvisited ^= 1 << vertex
                degree = (neighbors[vertex] & crowded).bit_count()
                ends += degree
                if degree > 1:
                    still_crowded |= 1 << vertex
            left = ends >> 1
            if not left:
                return cost, bad_edges, order
            if order == 1:
                cost = bad_edges = left
            else:
                cost += left * _LATER_ITERATION_COST
            if still_crowded == crowded:
                return cost + left * _INFINITE_ORDER_COST, bad_edges, _NEVER
            crowded = still_crowded
            order += 1

    def try_swap(self, edge1: int, edge2: int, allowance: float) -> bool:
        """Swap the colors of two edges, unless that adds more than `allowance` to the cost."""
        color1, color2 = self.cells[edge1], self.cells[edge2]
        limit = self.scores[color1][0] + self.scores[color2][0] + allowance
        self.toggle(color1, edge1)
        self.toggle(color1, edge2)
        score1 = self.score(color1)
        if score1[0] <= limit:
            self.toggle(color2, edge1)
            self.toggle(color2, edge2)
            score2 = self.score(color2)
            if score1[0] + score2[0] <= limit:
                self.scores[color1], self.scores[color2] = score1, score2
                self.cells[edge1], self.cells[edge2] = color2, color1
                return True
            self.toggle(color2, edge1)
            self.toggle(color2, edge2)
        self.toggle(color1, edge1)
        self.toggle(color1, edge2)
        return False

    def draw_bad_edge(self, rng: random.Random) -> int:
        """Draws a random edge, favoring those of order above 1, whose ends are both crowded."""
        for _ in range(_DRAWS_FOR_A_BAD_EDGE):
            edge = int(rng.random() * len(self.cells))
            row, column = self.ends[edge]
            crowded = self.crowded[self.cells[edge]]
            if crowded >> row & crowded >> column & 1:
                break
        return edge

    def rank(self) -> tuple[int, int]:
        """rho_max, and the number of edges of order above 1."""
        _, bad_edges, orders = zip(*self.scores, strict=True)
        return max(orders), sum(bad_edges)


def anneal(
    graph: Graph, colors: int, start: Sequence[int], moves: int, rng: random.Random
) -> ScoredColoring:
    """The best coloring met in `moves` moves from `start`, which must have double diversity."""
    walk = _Walk(graph, colors, start)
    cells = walk.cells
    best_rank, best_cells = walk.rank(), tuple(cells)
    first_temperature = _HEAT / math.log(graph.edges)
    for move in range(moves):
        edge1 = walk.draw_bad_edge(rng)
        edge2 = _draw_partner(graph, edge1, rng)
        if cells[edge1] == cells[edge2]:
            continue
        temperature = first_temperature * (1 - move / moves / 2)
        allowance = -temperature * math.log(1.0 - rng.random())
        if walk.try_swap(edge1, edge2, allowance) and (rank := walk.rank()) < best_rank:
            best_rank, best_cells = rank, tuple(cells)
            if rank[0] == 1:
                break
    return ScoredColoring(*best_rank, best_cells)


def _draw_partner(graph: Graph, edge: int, rng: random.Random) -> int:
    """Mostly an edge of the same row or column: such a swap leaves that line as it was."""
    row, column = divmod(edge, graph.columns)
    kind = rng.random()
    if kind < 0.6:
        column = int(rng.random() * graph.columns)
    if kind > 0.4:
        row = int(rng.random() * graph.rows)
    return row * graph.columns + column
