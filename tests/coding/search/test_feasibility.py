"""Codes that cannot have double diversity are refused, and what is suggested instead works."""

import random
import re

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.design import design_coloring
from decastore_coding.graphs import Graph
from decastore_coding.search.feasibility import NoDiversity, check_diversity_possible, suggest_code
from decastore_coding.search.forests import split_into_forests


def survives_each_color(code, colors):
    graph = Graph.compact(code)
    coloring = Coloring.from_cells(code, split_into_forests(graph, colors, [None] * graph.edges))
    lost = [
        [position for position, each in enumerate(coloring.position_colors) if each == color]
        for color in range(colors)
    ]
    return all(lost) and all(map(code.decodes, lost))


@pytest.mark.parametrize(
    ("text", "colors", "reason"),
    [
        ("12,10x12,10", 3, "rate 100/144 is above 1 - 1/3"),
        ("12,10x12,10", 2, "rate"),
        ("16,14x16,14", 4, "rate"),
        ("255,254x255,254", 4, "rate"),
        ("7,5x7,5", 2, "rate"),
        ("10,7x10,7", 2, "hold 8 super-symbols.*at most 7"),
        ("12,10x12,10", 1, "at least 2"),
        ("12,10x12,10", 0, "at least 2"),
        ("12,10x12,10", -3, "at least 2"),
        ("4,2x4,2", 5, "only 4 super-symbols"),
        ("12,10x12,10", 200, "only 36 super-symbols"),
    ],
)
def test_a_refusal_gives_the_reason_and_a_code_that_works(text, colors, reason):
    with pytest.raises(NoDiversity, match=reason) as refusal:
        design_coloring(ProductCode.parse(text), colors)
    (suggestion,) = re.findall(r"\d+,\d+x\d+,\d+", str(refusal.value))
    assert survives_each_color(ProductCode.parse(suggestion), max(colors, 2))


def test_every_suggestion_works():
    rng = random.Random(4)
    for _ in range(40):
        n1, n2 = rng.randint(4, 24), rng.randint(4, 24)
        near = ProductCode(n1, n1 - rng.randint(1, 3), n2, n2 - rng.randint(1, 3))
        colors = rng.choice([2, 3, 4, 5, 6, 8, 40])
        assert survives_each_color(suggest_code(colors, near), colors)


def test_a_suggestion_stays_close():
    assert suggest_code(4) == ProductCode(12, 10, 12, 10)
    assert suggest_code(4, ProductCode(14, 12, 16, 14)) == ProductCode(14, 12, 16, 14)
    assert suggest_code(3) == ProductCode(12, 9, 12, 10)


@pytest.mark.parametrize("colors", [1, 10**9])
def test_there_is_nothing_to_suggest_for_an_impossible_number_of_colors(colors):
    with pytest.raises(NoDiversity, match="No code"):
        suggest_code(colors)


def test_the_check_is_exact():
    """Whatever wishes it starts from, the partition succeeds just when the check passes."""
    rng = random.Random(5)
    for rows in range(2, 11):
        for columns in range(2, 11):
            code, graph = ProductCode(rows, rows - 1, columns, columns - 1), Graph(rows, columns)
            fewest = -(-graph.edges // (graph.lines - 1))
            check_diversity_possible(code, fewest)
            wishes = [rng.randrange(fewest) for _ in range(graph.edges)]
            cells = split_into_forests(graph, fewest, wishes)
            assert Coloring.from_cells(code, cells).double_diversity
            with pytest.raises(NoDiversity):
                split_into_forests(graph, fewest - 1, [None] * graph.edges)
            if rows == columns:
                with pytest.raises(NoDiversity):
                    check_diversity_possible(code, fewest - 1)
