"""Tolerated losses are exact where affordable, and never overstated."""

import random
from itertools import combinations

import pytest

from decastore_coding import tolerance
from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.tolerance import tolerated_losses

CODE = ProductCode(12, 10, 12, 10)


def singles(code):
    return [frozenset({position}) for position in range(code.length)]


def brute_force(code, groups, missing):
    for count in range(len(groups) + 1):
        if not all(code.decodes(missing.union(*lost)) for lost in combinations(groups, count)):
            return count - 1
    return len(groups)


@pytest.mark.parametrize("code", [CODE, ProductCode(14, 12, 16, 14), ProductCode(64, 62, 64, 62)])
def test_a_node_for_each_super_symbol(code):
    assert tolerated_losses(code, [frozenset(symbol) for symbol in code.super_symbols]) == 3


def test_a_node_for_each_chunk():
    assert tolerated_losses(CODE, singles(CODE)) == 8
    assert tolerated_losses(CODE, singles(CODE), frozenset({17})) == 7
    assert tolerated_losses(CODE, singles(CODE), frozenset(range(12))) == 5


def test_copies():
    code = RepetitionCode(4)
    answers = [tolerated_losses(code, singles(code), frozenset(range(n))) for n in range(5)]
    assert answers == [3, 2, 1, 0, -1]


@pytest.mark.parametrize("text", ["4,3x4,3", "6,4x6,4", "5,2x7,5"])
@pytest.mark.parametrize("starved", [False, True])
def test_against_brute_force(text, starved, monkeypatch, request):
    code, rng = ProductCode.parse(text), random.Random(1)
    tolerance._tolerated.cache_clear()
    request.addfinalizer(tolerance._tolerated.cache_clear)
    if starved:
        monkeypatch.setattr(tolerance, "MAX_TRIALS", 10)
    for _ in range(80):
        count = rng.randint(1, 10)
        owners = [rng.randrange(count + 1) for _ in range(code.length)]
        groups = [frozenset(p for p, o in enumerate(owners) if o == g) for g in range(count)]
        missing = frozenset(rng.sample(range(code.length), rng.randint(0, 8)))
        answer, truth = tolerated_losses(code, groups, missing), brute_force(code, groups, missing)
        assert min(truth, 0) <= answer <= truth
        assert starved or answer == truth
