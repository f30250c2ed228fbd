"""The best method: its values on the paper's codes, and double diversity on any other."""

import random

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.deca import deca
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph
from decastore_coding.search.annealing import anneal
from decastore_coding.search.constructions import hub_layout

SQUARE = ProductCode(12, 10, 12, 10)


@pytest.mark.parametrize(
    ("text", "eta", "rho_max", "bound"),
    [("12,10x12,10", 32, 2, 24), ("14,12x16,14", 42, 3, 48), ("10,8x10,9", 42, 2, 20)],
)
def test_a_quick_search_reaches_the_best_known_values(text, eta, rho_max, bound):
    coloring = design_coloring(ProductCode.parse(text), 4, effort="quick")
    assert (coloring.eta, coloring.rho_max, coloring.transfer_bound) == (eta, rho_max, bound)


def test_a_full_search_from_another_seed():
    coloring = design_coloring(SQUARE, 4, seed=2024)
    assert (coloring.eta, coloring.rho_max) == (32, 2)


@pytest.mark.parametrize(
    ("text", "colors"),
    [
        ("12,9x14,13", 4),
        ("14,13x12,9", 4),
        ("9,6x9,6", 3),
        ("4,2x4,2", 2),
        ("7,3x11,9", 2),
        ("11,8x13,11", 5),
        ("12,10x12,10", 6),
        ("12,10x12,10", 8),
        ("12,10x12,10", 36),
    ],
)
def test_the_direct_construction_gives_every_edge_order_one(text, colors):
    coloring = design_coloring(ProductCode.parse(text), colors)
    assert (coloring.colors, coloring.rho_max) == (colors, 1)


@pytest.mark.parametrize(
    ("text", "colors"),
    [("7,4x8,5", 2), ("9,7x11,9", 3), ("13,11x11,9", 5), ("13,11x9,8", 6), ("11,10x21,19", 8)],
)
def test_odd_shapes_get_double_diversity_and_do_no_worse_than_deca(text, colors):
    code = ProductCode.parse(text)
    best = design_coloring(code, colors, effort="quick")
    paper = design_coloring(code, colors, method="deca")
    assert best.colors == colors
    assert best.rho_max <= min(3, paper.rho_max or 3)
    assert best.eta >= paper.eta
    for color in range(colors):
        assert code.decodes(p for p, each in enumerate(best.position_colors) if each == color)


def test_a_seed_fixes_the_result():
    first, again, other = (design_coloring(SQUARE, 5, seed=s, effort="quick") for s in (1, 1, 2))
    assert first == again != other


def test_the_deca_method_is_left_as_the_algorithm_gave_it():
    assert design_coloring(SQUARE, 4, method="deca", seed=3) == deca(SQUARE, 4, seed=3)


@pytest.mark.parametrize(
    ("rows", "columns", "colors"), [(5, 6, 3), (9, 10, 5), (30, 8, 7), (15, 16, 8), (64, 64, 33)]
)
def test_annealing_ranks_a_coloring_truly_and_never_loses_ground(rows, columns, colors):
    code, graph = ProductCode(rows, rows - 1, columns, columns - 1), Graph(rows, columns)
    rng = random.Random(6)
    cells = hub_layout(graph, colors, rng)
    found = anneal(graph, colors, cells, 2000, rng)
    start, end = Coloring.from_cells(code, cells), Coloring.from_cells(code, found.cells)
    assert (found.rho_max, found.bad_edges) == (end.rho_max, graph.edges - end.eta)
    assert (end.rho_max, -end.eta) <= (start.rho_max, -start.eta)


@pytest.mark.parametrize("option", [{"method": "magic"}, {"effort": "magic"}])
def test_unknown_options_are_refused(option):
    with pytest.raises(InvalidCode, match=r"'magic'\. Use"):
        design_coloring(SQUARE, 4, **option)
