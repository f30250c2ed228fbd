"""DECA: the paper's results, a round checked by brute force, and its parameters."""

from itertools import permutations

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring, InvalidColoring
from decastore_coding.deca import deca
from decastore_coding.errors import InvalidCode
from decastore_coding.search.feasibility import NoDiversity

SQUARE = ProductCode(12, 10, 12, 10)
TIGHT = ProductCode(14, 12, 16, 14)
WIDE = ProductCode(10, 8, 10, 9)


@pytest.mark.parametrize(
    ("code", "options", "eta", "rho_max"),
    [
        (SQUARE, {"aleph": 8, "aleph1": 0, "seed": 14762}, 32, 2),
        (TIGHT, {"aleph": 7, "aleph1": 8, "seed": 6278}, 40, 4),
        (WIDE, {"aleph": 8, "aleph1": 0, "seed": 2718}, 40, 2),
        (WIDE, {"aleph": 8, "aleph1": 0, "seed": 4627}, 41, 3),
    ],
)
def test_the_papers_eta_is_reached(code, options, eta, rho_max):
    """Each seed is the pick of thousands. On the second code, the paper's rho_max is 3."""
    coloring = deca(code, 4, **options)
    assert (coloring.eta, coloring.rho_max) == (eta, rho_max)


def test_most_starts_do_well_on_the_square_code():
    results = [deca(SQUARE, 4, aleph1=0, seed=seed) for seed in range(18)]
    assert sum(coloring.double_diversity for coloring in results) >= 17
    assert sum(coloring.eta >= 28 for coloring in results) >= 6


def test_max_diversity_makes_double_diversity_more_likely():
    without, with_it = (
        sum(deca(TIGHT, 4, aleph=7, aleph1=aleph1, seed=s).double_diversity for s in range(20))
        for aleph1 in (0, 8)
    )
    assert without < with_it


@pytest.mark.parametrize("seed", [2, 3])
def test_a_round_finds_the_best_permutation_of_the_bad_edges(seed):
    code = ProductCode(4, 3, 4, 3)
    start = deca(code, 3, rounds=0, seed=seed)
    cells = [color for row in start.matrix for color in row]
    roots = [root for row in start.orders for root in row]
    bad = [edge for edge, root in enumerate(roots) if root.order != 1]
    assert 2 <= len(bad) <= 9
    etas = set()
    for colors in set(permutations(cells[edge] for edge in bad)):
        changed = dict(enumerate(cells)) | dict(zip(bad, colors, strict=True))
        etas.add(Coloring.from_cells(code, list(changed.values())).eta)
    assert deca(code, 3, aleph=9, aleph1=0, rounds=1, start=start).eta == max(etas)


@pytest.mark.parametrize(
    ("text", "colors"),
    [("7,4x8,5", 2), ("9,7x11,9", 3), ("13,11x11,9", 5), ("13,11x13,11", 6), ("11,10x21,19", 8)],
)
def test_eta_climbs_with_the_rounds(text, colors):
    code = ProductCode.parse(text)
    results = [deca(code, colors, aleph1=0, rounds=rounds) for rounds in (0, 1, 5, 30)]
    etas = [coloring.eta for coloring in results]
    assert etas == sorted(etas)
    assert etas[0] < etas[-1]
    assert {coloring.colors for coloring in results} == {colors}


def test_a_seed_fixes_the_result():
    assert deca(SQUARE, 4, seed=1) == deca(SQUARE, 4, seed=1) != deca(SQUARE, 4, seed=2)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"aleph": 0}, "aleph = 0"),
        ({"aleph": 99}, "aleph = 99"),
        ({"aleph": 14}, "permutations"),
        ({"aleph1": -1}, "aleph1 = -1"),
        ({"rounds": -1}, "rounds"),
    ],
)
def test_bad_parameters_are_refused(options, reason):
    with pytest.raises(InvalidCode, match=reason):
        deca(SQUARE, 4, **options)


def test_a_start_must_match_the_code_and_the_colors():
    start = deca(SQUARE, 5, rounds=0)
    assert deca(SQUARE, 5, rounds=0, seed=9, start=start) == start
    for code, colors in ((SQUARE, 4), (TIGHT, 5)):
        with pytest.raises(InvalidColoring, match="cannot start"):
            deca(code, colors, start=start)


def test_an_impossible_code_is_refused():
    with pytest.raises(NoDiversity):
        deca(SQUARE, 3)
