"""DECA, the differential edge coloring algorithm of Jardel and Boutros, with Max Diversity.

Each round tries every permutation of the colors on a few edges. What a color scores depends only
on which of those edges it gets, so each subset is decoded once for each color, and a permutation's
score is a sum of table entries.
"""

import math
import random
from collections.abc import Callable
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring, InvalidColoring
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph
from decastore_coding.search.feasibility import check_diversity_possible

DEFAULT_ALEPH = 8
DEFAULT_ROUNDS = 100
MAX_ALEPH = 16
MAX_PERMUTATIONS = 1_000_000

_Integers = NDArray[np.intp]
_Patterns = NDArray[np.bool_]
"""A stack of erasure patterns, each in the compact shape."""


def deca(
    code: ProductCode,
    colors: int,
    *,
    aleph: int = DEFAULT_ALEPH,
    aleph1: int = DEFAULT_ALEPH,
    rounds: int = DEFAULT_ROUNDS,
    seed: int = 0,
    start: Coloring | None = None,
) -> Coloring:
    """Run DECA on the compact graph. The result may lack double diversity.

    A round picks `aleph` random edges of order above 1 and keeps the permutation of their colors
    with the largest eta. Max Diversity breaks ties there by the fewest edges of infinite order. It
    then picks `aleph1` such edges and keeps the permutation that leaves the fewest, and of those
    the largest eta. An `aleph1` of 0 turns it off. Without `start`, the first coloring is random.
    """
    check_diversity_possible(code, colors)
    check_parameters(colors, aleph, aleph1, rounds)
    rng = random.Random(seed)
    matrix = _first_matrix(code, colors, start, rng)
    palette = np.arange(colors)[:, None, None]
    for _ in range(rounds):
        bad = _iterate(matrix == palette)
        if not bad.any():
            break
        _permute(matrix, _pick(bad, aleph, rng), _count_bad_then_infinite if aleph1 else _count_bad)
        if aleph1:
            infinite = _stopping_sets(matrix == palette)
            _permute(matrix, _pick(infinite, aleph1, rng), _count_infinite_then_bad)
    return Coloring.from_cells(code, matrix.ravel().tolist())


def check_parameters(colors: int, aleph: int, aleph1: int, rounds: int) -> None:
    _check_subset_size("aleph", aleph, 1, colors)
    _check_subset_size("aleph1", aleph1, 0, colors)
    if rounds < 0:
        raise InvalidCode(f"DECA cannot run {rounds} rounds. Ask for 0 or more.")


def _check_subset_size(name: str, size: int, least: int, colors: int) -> None:
    if not least <= size <= MAX_ALEPH:
        raise InvalidCode(f"DECA cannot use {name} = {size}. Choose from {least} to {MAX_ALEPH}.")
    evenly = Graph(1, size).shares(colors)
    permutations = math.factorial(size) // math.prod(map(math.factorial, evenly))
    if permutations > MAX_PERMUTATIONS:
        raise InvalidCode(
            f"With {colors} colors, {name} = {size} takes up to {permutations:,} permutations a "
            f"round, and the limit is {MAX_PERMUTATIONS:,}. Choose a smaller {name}."
        )


def _first_matrix(
    code: ProductCode, colors: int, start: Coloring | None, rng: random.Random
) -> _Integers:
    if start is None:
        cells = [edge % colors for edge in range(Graph.compact(code).edges)]
        rng.shuffle(cells)
        return np.array(cells, dtype=np.intp).reshape(code.compact_shape)
    if (start.code, start.colors, start.compact) != (code, colors, True):
        raise InvalidColoring(
            f"DECA cannot start from this coloring. Give a compact coloring of {code.label} "
            f"with {colors} colors."
        )
    return np.array(start.matrix, dtype=np.intp)


def _iterate(erased: _Patterns) -> _Patterns:
    """The erasures that remain in each pattern after one decoding iteration."""
    crowded_rows = erased.sum(axis=2, keepdims=True, dtype=np.int16) > 1
    crowded_columns = erased.sum(axis=1, keepdims=True, dtype=np.int16) > 1
    left: _Patterns = erased & crowded_rows & crowded_columns
    return left


def _stopping_sets(erased: _Patterns) -> _Patterns:
    while not np.array_equal(left := _iterate(erased), erased):
        erased = left
    return erased


def _count_bad(erased: _Patterns) -> _Integers:
    """The number of bad edges, which are those of order above 1, in each pattern."""
    counts: _Integers = _iterate(erased).sum(axis=(1, 2))
    return counts


def _count_bad_then_infinite(erased: _Patterns) -> _Integers:
    """A cost that compares bad edges first, and edges that are never filled to break ties."""
    infinite = _stopping_sets(erased).sum(axis=(1, 2))
    costs: _Integers = _count_bad(erased) * (erased[0].size + 1) + infinite
    return costs


def _count_infinite_then_bad(erased: _Patterns) -> _Integers:
    infinite = _stopping_sets(erased).sum(axis=(1, 2))
    costs: _Integers = infinite * (erased[0].size + 1) + _count_bad(erased)
    return costs


def _pick(patterns: _Patterns, count: int, rng: random.Random) -> _Integers:
    """Random edges of the patterns, or all of them when there are too few."""
    edges = np.flatnonzero(patterns.any(axis=0)).tolist()
    return np.array(rng.sample(edges, min(count, len(edges))), dtype=np.intp)


def _permute(matrix: _Integers, edges: _Integers, cost: Callable[[_Patterns], _Integers]) -> None:
    """Give `edges` the permutation of their colors that costs least, summed over the colors."""
    cells = matrix.reshape(-1)
    colors, shares = np.unique(cells[edges], return_counts=True)
    if len(colors) < 2:
        return
    by_share = np.argsort(shares, kind="stable")
    colors, shares = colors[by_share], shares[by_share]
    subsets = [_subsets(len(edges), int(share)) for share in shares]
    sizes = [len(each) for each in subsets]
    owners, masks = np.repeat(np.arange(len(colors)), sizes), np.concatenate(subsets)
    bits = 1 << np.arange(len(edges))

    erased = cells == colors[owners, None]
    erased[:, edges] = masks[:, None] & bits != 0
    table = np.zeros((len(colors), 1 << len(edges)), dtype=np.intp)
    table[owners, masks] = cost(erased.reshape(-1, *matrix.shape))

    permutations = _permutations(tuple(shares.tolist()))
    totals = table[np.arange(len(colors)), permutations].sum(axis=1)
    for color, mask in zip(colors, permutations[totals.argmin()], strict=True):
        cells[edges[mask & bits != 0]] = color


@lru_cache(maxsize=256)
def _subsets(edges: int, size: int) -> _Integers:
    """Every subset of this size, as a bit mask."""
    masks = [sum(1 << edge for edge in subset) for subset in combinations(range(edges), size)]
    return np.array(masks, dtype=np.intp)


@lru_cache(maxsize=64)
def _permutations(composition: tuple[int, ...]) -> _Integers:
    """Lists every way to share out the edges, as a row with the bit mask that each color gets.

    `composition` is the number of edges of each color. For (1, 2) the rows are [0b001, 0b110],
    [0b010, 0b101] and [0b100, 0b011]. The masks in a row are disjoint, so their sum is their union.
    """
    ways = np.zeros((1, 0), dtype=np.intp)
    for share in composition:
        subsets = _subsets(sum(composition), share)
        way, subset = np.nonzero(ways.sum(axis=1)[:, None] & subsets == 0)
        ways = np.column_stack([ways[way], subsets[subset]])
    return ways
