"""Rootcheck orders and figures of merit, against the paper and against a plain decoder."""

import math
import random
import subprocess
import sys

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring, InvalidColoring
from decastore_coding.graphs import RootOrder

SQUARE = ProductCode(12, 10, 12, 10)
SMALL = ProductCode(9, 6, 9, 6)
HAND_MADE = "RRRGBY RBYRYG BGGGRY YGBYGR RGBBBY RGBYYB"
HAND_MADE_7X8 = "YRRYRGBR RYBGYRRB BBBYYRGR RGGGGGBY RGYYBYGG GGRRBYYY RGBBBBBY"


def random_coloring(rng, code, colors, shape):
    rows, columns = shape
    cells = [edge % colors for edge in range(rows * columns)]
    rng.shuffle(cells)
    return Coloring(code, [cells[row * columns : (row + 1) * columns] for row in range(rows)])


def decode_chunks(code, erased):
    """The order of each erased position, from decoding the whole stripe line by line."""
    orders = dict.fromkeys(erased, "inf")
    for iteration in range(1, code.length + 1):
        by_row, by_column = set(), set()
        for row in range(code.n1):
            lost = erased & set(range(row * code.n2, (row + 1) * code.n2))
            by_row |= lost if len(lost) <= code.n2 - code.k2 else set()
        for column in range(code.n2):
            lost = erased & set(range(column, code.length, code.n2))
            by_column |= lost if len(lost) <= code.n1 - code.k1 else set()
        if not by_row | by_column:
            break
        for filled, mark in ((by_row, "r"), (by_column, "c"), (by_row & by_column, "b")):
            orders.update(dict.fromkeys(filled, f"{iteration}{mark}"))
        erased = erased - by_row - by_column
    return orders


@pytest.mark.parametrize(
    ("code", "text", "eta", "rho_max", "bound"),
    [
        (SQUARE, HAND_MADE, 24, 3, 36),
        (ProductCode(14, 12, 16, 14), HAND_MADE_7X8, 30, 5, 80),
        (SMALL, "RGB BRG GBR", 9, 1, 9),
    ],
)
def test_the_papers_hand_made_colorings(code, text, eta, rho_max, bound):
    coloring = Coloring.parse(code, text)
    assert (coloring.eta, coloring.rho_max, coloring.transfer_bound) == (eta, rho_max, bound)
    assert coloring.compact and coloring.double_diversity


def test_an_iteration_decodes_rows_and_columns_at_once():
    coloring = Coloring.parse(SQUARE, HAND_MADE)
    marks = [root.mark for row in coloring.orders for root in row if root.order == 1]
    assert len(marks) == 24
    assert marks.count("c") + marks.count("b") == 14  # all that a pass over the columns would fill


def test_the_non_compact_graph_counts_chunks():
    compact = Coloring.parse(SQUARE, HAND_MADE)
    chunks = Coloring(SQUARE, [compact.position_colors[i : i + 12] for i in range(0, 144, 12)])
    assert not chunks.compact
    assert (chunks.eta, chunks.eta_min, chunks.rho_max) == (96, 4 * compact.eta_min, 3)
    assert chunks.position_colors == compact.position_colors


def test_a_cycle_has_infinite_order():
    coloring = Coloring.parse(SMALL, "RRG RRG GGR")
    assert [" ".join(map(str, row)) for row in coloring.orders] == [
        "inf inf 1r",
        "inf inf 1r",
        "1c 1c 1b",
    ]
    assert coloring.orders[0][0] == RootOrder(None, "")
    assert (coloring.eta, coloring.eta_min) == (5, 1)
    assert (coloring.rho_max, coloring.transfer_bound) == (None, None)
    assert not coloring.double_diversity


@pytest.mark.parametrize("compact", [True, False])
def test_orders_agree_with_a_plain_decoder(compact):
    rng = random.Random(1)
    outcomes = set()
    for _ in range(150):
        n1, n2 = rng.randint(4, 13), rng.randint(4, 13)
        code = ProductCode(n1, n1 - rng.randint(1, 3), n2, n2 - rng.randint(1, 3))
        shape = code.compact_shape if compact else (n1, n2)
        colors = min(rng.choice([2, 3, 4, 5, 6, 8]), math.prod(shape))
        coloring = random_coloring(rng, code, colors, shape)
        groups = code.super_symbols if compact else [(p,) for p in range(code.length)]
        roots = [root for row in coloring.orders for root in row]
        found = {p: str(root) for group, root in zip(groups, roots, strict=True) for p in group}
        expected, decodes = {}, True
        for color in range(colors):
            erased = {p for p, each in enumerate(coloring.position_colors) if each == color}
            expected |= decode_chunks(code, erased)
            decodes &= code.decodes(erased)
        assert found == expected
        assert coloring.double_diversity == decodes
        outcomes.add(coloring.rho_max)
    assert outcomes >= {None, 2, 3}


def test_random_colorings_keep_the_papers_bounds_and_its_share_of_double_diversity():
    rng = random.Random(2)
    sample = [random_coloring(rng, SQUARE, 4, (6, 6)) for _ in range(3000)]
    diverse = [coloring for coloring in sample if coloring.double_diversity]
    assert len(diverse) / len(sample) == pytest.approx(0.0897, abs=0.016)
    assert max(coloring.rho_max for coloring in diverse) == math.ceil(36 / (2 * 4))
    assert all(2 * coloring.rho_max + coloring.eta_min - 3 <= 9 for coloring in diverse)
    chunks = [random_coloring(rng, SQUARE, 4, (12, 12)).double_diversity for _ in range(600)]
    assert sum(chunks) / len(chunks) == pytest.approx(0.436, abs=0.06)


@pytest.mark.parametrize("text", ["rgb brg gbr", "012\n201\n120\n", "0,1,2 2,0,1 1,2,0"])
def test_every_spelling_gives_the_same_hashable_coloring(text):
    expected = Coloring(SMALL, [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
    assert {Coloring.parse(SMALL, text), expected} == {expected}


@pytest.mark.parametrize("colors", [4, 10, 11, 36])
def test_text_round_trips(colors):
    coloring = random_coloring(random.Random(3), SQUARE, colors, (6, 6))
    assert coloring.colors == colors
    assert Coloring.parse(SQUARE, str(coloring)) == coloring


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "0 x 0"),
        ("RGB BRG", "Give 3 x 3"),
        ("RGB BR GBR", "Row 2"),
        ("RGB 201 GBR", "Cannot read"),
        ("0,,2 2,0,1 1,2,0", "Cannot read"),
        ("123 312 231", "from 0"),
        ("RRR RRG GBB", "not balanced"),
    ],
)
def test_bad_text_is_refused_with_the_reason(text, reason):
    with pytest.raises(InvalidColoring, match=reason):
        Coloring.parse(SMALL, text)


@pytest.mark.parametrize("entry", [-1, 1.0, "1", True, None])
def test_an_entry_must_be_a_color_number(entry):
    with pytest.raises(InvalidColoring, match="not a color"):
        Coloring(SMALL, ((0, entry, 2), (2, 0, 1), (1, 2, 0)))


def test_a_flat_list_is_refused():
    with pytest.raises(InvalidColoring, match="rows"):
        Coloring(SMALL, (0, 1, 2))


def test_describing_a_coloring_does_not_load_numpy():
    script = (
        "import sys, decastore_coding.coloring, decastore_coding.search.feasibility;"
        "print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
