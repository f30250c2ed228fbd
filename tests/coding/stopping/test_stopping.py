"""Stopping sets: the exact count against brute force, and the closed forms against the count."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.paper.misprints import THEOREM_3_MISPRINTS
from decastore_coding.stopping import exact
from decastore_coding.stopping.closed_forms import closed_form
from decastore_coding.stopping.effort import steps_by_column
from decastore_coding.stopping.exact import census, count_stopping_sets
from decastore_coding.stopping.partitions import count_special_partitions, special_partitions, x, y
from decastore_coding.stopping.patterns import explain, parse_pattern
from tests.coding.paper.theorems import covered_distances, discrepancies, misprint_behind


def totals(text, max_weight):
    counts = count_stopping_sets(ProductCode.parse(text), max_weight)
    return {weight: count.total for weight, count in counts.items()}


def all_matrices(rows, columns):
    numbers = np.arange(1 << rows * columns, dtype=np.uint32)[:, None]
    bits = numbers >> np.arange(rows * columns, dtype=np.uint32) & 1
    return bits.astype(np.uint8).reshape(-1, rows, columns)


@pytest.mark.parametrize("text", ["4,2x5,3", "4,3x5,2", "5,2x4,3", "4,3x4,3", "3,2x6,2"])
def test_the_exact_count_agrees_with_brute_force(text):
    code = ProductCode.parse(text)
    matrices = all_matrices(code.n1, code.n2)[1:]
    rows, columns = matrices.sum(axis=2), matrices.sum(axis=1)
    stops = ((rows == 0) | (rows > code.n2 - code.k2)).all(axis=1)
    stops &= ((columns == 0) | (columns > code.n1 - code.k1)).all(axis=1)
    weights = rows.sum(axis=1)[stops]
    full = weights == (np.count_nonzero(rows, axis=1) * np.count_nonzero(columns, axis=1))[stops]
    counts = count_stopping_sets(code, 1000)
    assert Counter(weights[full].tolist()) == Counter({w: c.obvious for w, c in counts.items()})
    assert Counter(weights[~full].tolist()) == Counter(
        {w: c.non_obvious for w, c in counts.items()}
    )


def test_known_counts():
    weights = (9, 12, 13, 14, 15, 16, 17, 18)
    square = (
        48400,
        6098400,
        23522400,
        17641800,
        1754335440,
        15007536225,
        43093036800,
        686413659360,
    )
    assert totals("12,10x12,10", 18) == dict(zip(weights, square, strict=True))
    assert [totals("14,12x16,14", 18)[w] for w in (15, 16, 18)] == [
        22680726432,
        206246420380,
        15397837767312,
    ]
    assert totals("10,8x10,9", 12) == {
        6: 5400,
        8: 9450,
        9: 619200,
        10: 3640140,
        11: 8467200,
        12: 242962650,
    }


def test_a_count_that_would_take_too_long_is_refused_before_it_starts(monkeypatch):
    monkeypatch.delattr(exact._Counter, "of_height")
    with pytest.raises(InvalidCode, match="smaller weight"):
        totals("60,50x60,50", 1000)


@pytest.mark.parametrize(("d1", "d2", "weight"), [(3, 3, 16), (7, 3, 32), (2, 2, 49), (4, 3, 30)])
def test_the_estimate_of_a_count_is_its_real_number_of_steps(monkeypatch, d1, d2, weight):
    steps, widened = [], exact._Counter._widened

    def counting(counter, states, *rest):
        steps.append(sum(math.prod(count + 1 for count in rows) for rows in states))
        return widened(counter, states, *rest)

    monkeypatch.setattr(exact._Counter, "_widened", counting)
    census(d1, d2, weight, 8, 7)
    heights = range(d1, min(8, weight // d2) + 1)
    assert list(steps_by_column(d1, d2, weight, heights, min(7, weight // d1))) == steps


@pytest.mark.parametrize(("d1", "d2"), [*covered_distances(4), (3, 2), (7, 3)])
def test_the_corrected_closed_form_is_exact(d1, d2):
    top = (d1 + 1) * (d2 + 1)
    assert closed_form(d1, d2) == census(d1, d2, top, top, top)


def test_theorem_2_is_right_as_printed():
    assert [discrepancies(d, d) for d in range(2, 7)] == [[]] * 5


def test_partitions_and_graph_counts():
    assert [count_special_partitions(n) for n in range(2, 13)] == [
        1,
        1,
        2,
        2,
        4,
        4,
        7,
        8,
        12,
        14,
        21,
    ]
    assert count_special_partitions(32) == len(set(special_partitions(32))) == 1507
    assert [x(size) for size in range(2, 9)] == [1, 6, 90, 2040, 67950, 3110940, 187530840]
    assert [y(size) for size in range(3, 9)] == [45, 816, 22650, 888840, 46882710, 3199593600]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_x_and_y_agree_with_brute_force(size):
    matrices = all_matrices(size, size)
    rows, columns = np.sort(matrices.sum(axis=2)), np.sort(matrices.sum(axis=1))
    for degrees, expected in (([2] * size, x(size)), ([1] + [2] * (size - 1), y(size))):
        assert ((rows == degrees) & (columns == degrees)).all(axis=1).sum() == expected


def test_a_pattern_is_explained():
    code = ProductCode(12, 10, 12, 10)
    square = explain(code, parse_pattern("xxx.x/xxx/111"))
    assert square.stopping_set == square.lost == set(product(range(3), repeat=2))
    assert (square.obvious, str(square.orders[0, 4])) == (True, "1c")
    ring = explain(code, parse_pattern("xxx.. .xxx. ..xxx x..xx xx..x"))
    assert (len(ring.stopping_set), ring.obvious, ring.lost) == (15, False, set())
    assert explain(code, parse_pattern("0,0 0,1 0,2 1,0 2,0")).iterations == 2
    for text in ("12,0", "abc"):
        with pytest.raises(InvalidCode):
            explain(code, parse_pattern(text))


@pytest.mark.parametrize(("d1", "d2"), covered_distances(5))
def test_the_listed_misprints_are_all_that_theorem_3_has(d1, d2):
    for wrong in discrepancies(d1, d2):
        assert misprint_behind(wrong) in THEOREM_3_MISPRINTS


def test_each_listed_misprint_is_real():
    found = {
        misprint_behind(each) for pair in covered_distances(3) for each in discrepancies(*pair)
    }
    assert found == set(THEOREM_3_MISPRINTS)
