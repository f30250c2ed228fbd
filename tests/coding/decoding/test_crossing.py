"""Plans that send sums between clusters: their cost, and that they give the right bytes."""

import random
from functools import cache

import pytest

from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.decoding import crossing
from decastore_coding.decoding.crossing import crossing_bound, plan_crossing
from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.decoding.plan import encode, plan_ml_decode
from decastore_coding.design import design_coloring
from decastore_coding.errors import Undecodable
from decastore_coding.kernels.field import combination
from decastore_coding.placement import tuned_tables

DEFAULT = ProductCode(12, 10, 12, 10)


@cache
def default_colors():
    return design_coloring(DEFAULT, 4).position_colors


def times(matrix, chunks):
    width = len(chunks)
    return [combination(matrix[s : s + width], chunks) for s in range(0, len(matrix), width)]


def assert_rebuilds(code, colors, missing, plan):
    """Each helper is given only its own cluster's chunks, as on real nodes."""
    rng = random.Random(0)
    chunks = [memoryview(bytearray(rng.randbytes(16))) for _ in range(code.length)]
    encode(code, chunks)
    stripe = list(map(bytes, chunks))
    assert missing.isdisjoint(plan.reads)
    assert {colors[p] for p in (*plan.local_reads, *plan.wanted)} == {colors[plan.wanted[0]]}
    inputs = [stripe[p] for p in plan.local_reads]
    for helper in plan.helpers:
        assert {colors[p] for p in helper.reads} == {helper.color}
        inputs += times(helper.matrix, [stripe[p] for p in helper.reads])
    assert times(plan.matrix, inputs) == [stripe[p] for p in plan.wanted]


@pytest.mark.parametrize("color", range(4))
def test_a_cluster_of_the_default_store_is_rebuilt_at_the_cut_set_bound(color):
    colors = default_colors()
    lost = frozenset(p for p, each in enumerate(colors) if each == color)
    plan = plan_crossing(DEFAULT, colors, lost, lost)
    assert [helper.count for helper in plan.helpers] == [28, 28, 28]
    assert crossing_bound(DEFAULT, colors, lost, lost) == 84
    assert_rebuilds(DEFAULT, colors, lost, plan)


def test_a_node_of_the_default_store_crosses_about_twice_its_size():
    colors, names = default_colors(), tuple((f"{c}a", f"{c}b", f"{c}c") for c in range(4))
    table, costs = tuned_tables(DEFAULT, colors, names, False)[0], []
    for node in sorted(set(table)):
        lost = frozenset(p for p, each in enumerate(table) if each == node)
        assert_rebuilds(DEFAULT, colors, lost, plan := plan_crossing(DEFAULT, colors, lost, lost))
        costs.append(plan.crossing / len(lost))
    assert sum(costs) / 12 <= 2.05 and max(costs) <= 2.34


@pytest.mark.parametrize("seed", range(120))
def test_any_code_coloring_and_loss(seed, monkeypatch):
    monkeypatch.setattr(crossing, "MAX_TRIALS", 4)
    rng = random.Random(seed)
    n1, n2 = rng.randint(3, 7), rng.randint(3, 7)
    code = ProductCode(n1, rng.randint(n1 - 2, n1 - 1), n2, rng.randint(n2 - 2, n2 - 1))
    colors = tuple(rng.randrange(rng.choice([2, 4, 7])) for _ in range(code.length))
    missing = frozenset(rng.sample(range(code.length), rng.randint(1, code.length // 3)))
    own = [p for p in range(code.length) if colors[p] == colors[min(missing)]]
    wanted = frozenset([min(missing), *rng.sample(own, rng.randint(0, len(own)))])
    if unsolvable(code, missing) & wanted:
        with pytest.raises(Undecodable):
            plan_crossing(code, colors, missing, wanted)
        return
    assert_rebuilds(code, colors, missing, plan := plan_crossing(code, colors, missing, wanted))
    whole_chunks = plan_ml_decode(code, missing, wanted & missing).reads.difference(own)
    assert crossing_bound(code, colors, missing, wanted) <= plan.crossing <= len(whole_chunks)


def test_rows_and_columns_are_taken_where_they_cross_no_more():
    code, colors, lost = ProductCode(3, 2, 3, 2), (0, 1, 1, 1, 1, 1, 1, 1, 1), frozenset([0])
    plan = plan_crossing(code, colors, lost, lost)
    assert (plan.method, plan.crossing, len(plan.reads)) == ("rows and columns", 1, 2)


def test_a_code_that_is_too_large_to_search_still_sends_sums(monkeypatch):
    code, lost = ProductCode(24, 20, 24, 20), frozenset(range(4))
    colors = tuple(p % 24 // 4 for p in range(code.length))
    plan = plan_crossing(code, colors, lost, lost)
    assert crossing_bound(code, colors, lost, lost) is None
    assert plan.crossing <= 20 == len(plan.reads)
    assert_rebuilds(code, colors, lost, plan)


def test_a_copy_crosses_once():
    code, colors, lost = RepetitionCode(4), (0, 1, 2, 3), frozenset([0, 2])
    plan = plan_crossing(code, colors, lost, frozenset([2]))
    assert plan.crossing == crossing_bound(code, colors, lost, frozenset([2])) == 1
    assert_rebuilds(code, colors, lost, plan)
