"""Choosing a coloring for a code: the methods, their budgets, and when a search may stop."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.deca import deca
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph
from decastore_coding.search.annealing import ScoredColoring, anneal
from decastore_coding.search.constructions import hub_layout, striped_layout
from decastore_coding.search.feasibility import check_diversity_possible
from decastore_coding.search.forests import split_into_forests


@dataclass(frozen=True)
class _Budget:
    """Work is counted in moves and never in seconds, so that a seed fixes the result."""

    moves_per_edge: int
    max_line_moves: int  # moves x lines, since a move takes time in proportion to the lines


_BUDGETS = {"quick": _Budget(1_500, 1_600_000), "full": _Budget(10_000, 12_000_000)}
_WALK_MOVES_PER_EDGE = 100
_DECA_ROUNDS = 100
_DECA_CELL_ROUNDS = 500_000  # a round decodes one whole matrix for each color


def design_coloring(
    code: ProductCode,
    colors: int,
    *,
    method: Literal["deca", "best"] = "best",
    seed: int = 0,
    effort: Literal["quick", "full"] = "full",
) -> Coloring:
    """A balanced coloring of the compact graph. The same arguments give the same coloring.

    "deca" returns what the paper's algorithm gives, which may lack double diversity. "best" always
    has it, and seeks the smallest rho_max and then the largest eta, for as long as `effort` says.
    Raises `NoDiversity` at once when no coloring of this code can have double diversity.
    """
    if method not in ("deca", "best"):
        raise InvalidCode(f'There is no coloring method {method!r}. Use "best" or "deca".')
    if effort not in _BUDGETS:
        raise InvalidCode(f'There is no search effort {effort!r}. Use "quick" or "full".')
    check_diversity_possible(code, colors)
    if method == "deca":
        return deca(code, colors, seed=seed)
    if min(code.compact_shape) <= colors:
        return Coloring.from_cells(code, striped_layout(Graph.compact(code), colors))
    return Coloring.from_cells(code, _search(code, colors, seed, _BUDGETS[effort]).cells)


def _search(code: ProductCode, colors: int, seed: int, budget: _Budget) -> ScoredColoring:
    """Anneal from one start after another, until the budget is spent or none could do better."""
    graph = Graph.compact(code)
    moves = min(budget.moves_per_edge * graph.edges, budget.max_line_moves // graph.lines)
    walks = max(2, moves // (_WALK_MOVES_PER_EDGE * graph.edges))
    fewest_bad_edges = _fewest_bad_edges(graph, colors)
    rng = random.Random(seed)
    starts = _starts(code, colors, seed, rng)
    found = []
    for _ in range(walks):
        found.append(anneal(graph, colors, next(starts), moves // walks, rng))
        if found[-1].bad_edges <= fewest_bad_edges and found[-1].rho_max <= 2:
            break
    return min(found)


def _starts(code: ProductCode, colors: int, seed: int, rng: random.Random) -> Iterator[list[int]]:
    """Yields starting colorings: DECA's result with any cycles broken, then endless hub layouts."""
    graph = Graph.compact(code)
    rounds = min(_DECA_ROUNDS, _DECA_CELL_ROUNDS // (graph.edges * colors))
    matrix = deca(code, colors, seed=seed, rounds=rounds).matrix
    yield split_into_forests(graph, colors, [color for row in matrix for color in row])
    while True:
        yield hub_layout(graph, colors, rng)


def _fewest_bad_edges(graph: Graph, colors: int) -> int:
    """A lower bound on the edges of order above 1, when each line is longer than `colors`.

    Some color repeats in every line, so at most `colors - 1` of its edges are alone there. And a
    color that is a spanning tree has an edge of order above 1, since a star cannot span.
    """
    spanning_trees = graph.shares(colors).count(graph.lines - 1)
    return max(graph.edges - graph.lines * (colors - 1), spanning_trees)
