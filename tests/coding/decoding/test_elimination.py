"""ML decoding, where rows and columns stop."""

import random

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.decoding.plan import encode, plan_ml_decode
from decastore_coding.errors import Undecodable

CODE = ProductCode(12, 10, 12, 10)


def encoded(code, rng):
    chunks = [memoryview(bytearray(rng.randbytes(40))) for _ in range(code.length)]
    encode(code, chunks)
    return chunks


def test_the_smallest_stopping_set_is_a_codeword_and_stays_lost():
    square = frozenset(row * 12 + column for row in (0, 4, 11) for column in (1, 2, 7))
    assert unsolvable(CODE, square) == square
    with pytest.raises(Undecodable):
        plan_ml_decode(CODE, square, frozenset([1]))


@pytest.mark.parametrize("code", [CODE, ProductCode(14, 11, 10, 9)], ids=str)
def test_whatever_elimination_claims_it_gives_exactly(code):
    rng, beyond_lines = random.Random(1), 0
    original = encoded(code, rng)
    for _ in range(60):
        size = code.length - code.dimension + rng.randint(-6, 1)
        missing = frozenset(rng.sample(range(code.length), size))
        wanted = missing - unsolvable(code, missing)
        plan = plan_ml_decode(code, missing, wanted)
        assert not plan.reads & missing
        chunks = [
            memoryview(bytearray(c if p in plan.reads else 40)) for p, c in enumerate(original)
        ]
        plan.run(chunks)
        assert all(chunks[position] == original[position] for position in wanted)
        assert plan.eliminates == bool(wanted & code.stopping_set(missing))
        assert wanted != missing or size <= code.length - code.dimension
        beyond_lines += plan.eliminates
    assert beyond_lines >= 5
