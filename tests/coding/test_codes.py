"""Code shapes, notation, and peeling against a plain reference."""

import random

import pytest

from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.errors import InvalidCode


def peel_plainly(code, missing):
    rows = [{p for p in missing if p // code.n2 == row} for row in range(code.n1)]
    columns = [{p for p in missing if p % code.n2 == column} for column in range(code.n2)]
    left = missing.difference(
        *(row for row in rows if len(row) <= code.n2 - code.k2),
        *(column for column in columns if len(column) <= code.n1 - code.k1),
    )
    return left if left == missing else peel_plainly(code, left)


@pytest.mark.parametrize(
    "text", ["14,12x16,14", "[14,12]x[16,14]", " 14, 12 X 16, 14 ", "[14,12] \u00d7 [16,14]"]
)
def test_notations(text):
    code = ProductCode.parse(text)
    assert code == ProductCode(14, 12, 16, 14)
    assert (str(code), code.label) == ("14,12x16,14", "[14,12]x[16,14]")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("12,10", "not a product code"),
        ("1 2,10x12,10", "not a product code"),
        ("10,12x12,10", "no parity"),
        ("12,10x12,12", "no parity"),
        ("12,0x12,10", "no data"),
        ("256,250x12,10", "at most 255"),
    ],
)
def test_bad_codes_name_the_cause(text, cause):
    with pytest.raises(InvalidCode, match=cause):
        ProductCode.parse(text)


def test_figures_of_the_default_code():
    code = ProductCode(12, 10, 12, 10)
    assert (code.length, code.dimension, code.distance, code.overhead) == (144, 100, 9, 1.44)
    assert code.data_positions[8:12] == (8, 9, 12, 13)
    assert code.super_symbols[7] == (26, 27, 38, 39)


def test_last_super_symbols_are_smaller_when_the_division_is_not_exact():
    code = ProductCode(3, 1, 5, 2)
    assert code.compact_shape == (2, 2)
    assert code.super_symbols == ((0, 1, 2, 5, 6, 7), (3, 4, 8, 9), (10, 11, 12), (13, 14))


@pytest.mark.parametrize("text", ["2,1x2,1", "5,2x7,5", "10,8x10,9", "12,10x12,10", "17,14x3,2"])
def test_peeling_matches_the_reference(text):
    code, rng = ProductCode.parse(text), random.Random(1)
    for _ in range(400):
        missing = set(rng.sample(range(code.length), rng.randint(0, code.length)))
        expected = peel_plainly(code, missing)
        assert code.stopping_set(missing) == expected
        assert code.decodes(missing) == (not expected)


@pytest.mark.parametrize("position", [-1, 144])
def test_a_position_outside_the_stripe_is_refused(position):
    with pytest.raises(ValueError, match="0 to 143"):
        ProductCode(12, 10, 12, 10).decodes([position])


def test_repetition_needs_one_copy():
    code = RepetitionCode(3)
    assert code.decodes([0, 2])
    assert code.stopping_set([0, 1, 2]) == {0, 1, 2}
    with pytest.raises(InvalidCode, match="1 or more"):
        RepetitionCode(0)
