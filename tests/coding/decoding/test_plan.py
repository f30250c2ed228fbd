"""Plans rebuild real bytes, and cost what brute force and the theory say they must."""

import pickle
import random
from functools import cache
from itertools import combinations

import pytest

from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.decoding.plan import can_decode, encode, plan_decode
from decastore_coding.errors import Undecodable

CODE = ProductCode(12, 10, 12, 10)
CHUNK_BYTES = 67
COLORING = "RRRGBY RBYRYG BGGGRY YGBYGR RGBBBY RGBYYB"
WIDE_COLORING = "YRRYRGBR RYBGYRRB BBBYYRGR RGGGGGBY RGYYBYGG GGRRBYYY RGBBBBBY"


@cache
def stripe_of(code):
    rng = random.Random(0)
    chunks = [memoryview(bytearray(rng.randbytes(CHUNK_BYTES))) for _ in range(code.length)]
    encode(code, chunks)
    return chunks


def checked_plan(code, missing, wanted=None, have=()):
    """Plan, check the plan's own claims, and run it with nothing but what it asked for."""
    missing, have = frozenset(missing), frozenset(have)
    wanted = missing if wanted is None else frozenset(wanted)
    plan, stripe = plan_decode(code, missing, wanted, have), stripe_of(code)
    assert not plan.reads & (missing | have)
    ready = dict.fromkeys(plan.reads | have, 0)
    chunks = [
        memoryview(bytearray(chunk if p in ready else b"?" * CHUNK_BYTES))
        for p, chunk in enumerate(stripe)
    ]
    for step in plan.steps:
        assert step.iteration == 1 + max(ready[source] for source in step.sources)
        assert not ready.keys() & set(step.targets)
        ready |= dict.fromkeys(step.targets, step.iteration)
    assert plan.iterations == max(ready.values(), default=0)
    plan.run(chunks)
    assert all(chunks[p] == stripe[p] for p in wanted | plan.rebuilt)
    return plan


def symbols_colored(code, coloring, color):
    letters = coloring.replace(" ", "")
    return [s for s, letter in zip(code.super_symbols, letters, strict=True) if letter == color]


def random_color(code, count, rng):
    """The positions of `count` super-symbols that decode together."""
    chosen = []
    for symbol in rng.sample(code.super_symbols, len(code.super_symbols)):
        if len(chosen) < count and code.decodes(sum(chosen, symbol)):
            chosen.append(symbol)
    return sum(chosen, ())


def iterations_to_fill(code, unknown, wanted):
    count = 0
    while unknown & wanted:
        rows, columns = [p // code.n2 for p in unknown], [p % code.n2 for p in unknown]
        unknown = {
            p
            for p in unknown
            if rows.count(p // code.n2) > code.n2 - code.k2
            and columns.count(p % code.n2) > code.n1 - code.k1
        }
        count += 1
    return count


def test_one_chunk_and_one_super_symbol():
    assert {len(checked_plan(CODE, [p]).reads) for p in range(144)} == {10}
    assert {len(checked_plan(CODE, symbol).reads) for symbol in CODE.super_symbols} == {20}


@pytest.mark.parametrize(("text", "per_chunk"), [("14,12x16,14", 6), ("10,8x10,9", 4)])
def test_one_super_symbol_of_the_other_codes(text, per_chunk):
    code = ProductCode.parse(text)
    for symbol in code.super_symbols:
        assert len(checked_plan(code, symbol).reads) == per_chunk * len(symbol)


@pytest.mark.parametrize("color", "RGBY")
def test_any_three_super_symbols_of_a_color(color):
    for symbols in combinations(symbols_colored(CODE, COLORING, color), 3):
        assert len(checked_plan(CODE, sum(symbols, ())).reads) <= 52


@pytest.mark.parametrize("color", "RGBY")
def test_the_colors_of_the_paper(color):
    for code, coloring in ((CODE, COLORING), (ProductCode(14, 12, 16, 14), WIDE_COLORING)):
        lost = sum(symbols_colored(code, coloring, color), ())
        assert len(checked_plan(code, lost).reads) == code.dimension
        assert len(checked_plan(code, lost, code.data_positions).reads) == code.dimension


@pytest.mark.parametrize(
    ("text", "count", "reads"),
    [
        ("12,10x12,10", 9, 100),
        ("14,12x16,14", 14, 168),
        ("10,8x10,9", 12, 72),
        ("10,8x10,9", 13, 72),
    ],
)
def test_a_whole_color_takes_the_fewest_reads_and_then_iterations(text, count, reads):
    code, rng = ProductCode.parse(text), random.Random(2)
    for _ in range(8):
        lost = set(random_color(code, count, rng))
        plan = checked_plan(code, lost)
        assert len(plan.reads) == reads
        readable = [symbol for symbol in code.super_symbols if lost.isdisjoint(symbol)]
        skipped = combinations(readable, sum(code.compact_shape) - 1 - count)
        unknowns = filter(code.decodes, (lost.union(*symbols) for symbols in skipped))
        assert plan.iterations == min(iterations_to_fill(code, each, lost) for each in unknowns)


@pytest.mark.parametrize("text", ["4,2x3,2", "4,3x4,3", "4,2x4,3", "5,3x3,2"])
def test_reads_match_brute_force(text):
    code, rng = ProductCode.parse(text), random.Random(3)
    everything = frozenset(range(code.length))
    for _ in range(60):
        missing = frozenset(rng.sample(range(code.length), rng.randint(2, 7)))
        wanted = frozenset(rng.sample(sorted(missing), 2) + rng.sample(range(code.length), 2))
        have = frozenset(rng.sample(range(code.length), rng.randint(0, 2)))
        if not can_decode(code, missing - have, wanted):
            continue
        free = have | (wanted - missing)
        extra = len(checked_plan(code, missing, wanted, have).reads - free)
        for fewer in combinations(everything - missing - free, extra - 1) if extra else ():
            assert not can_decode(code, everything.difference(free, fewer), wanted)


def test_every_pattern_within_a_line():
    code = ProductCode(6, 4, 7, 4)
    for line in (range(14, 21), range(5, 42, 7)):
        for count in range(1, len(line) + 1):
            for missing in combinations(line, count):
                assert checked_plan(code, missing).rebuilt >= set(missing)


@pytest.mark.parametrize("text", ["12,10x12,10", "10,8x10,9", "7,4x9,7"])
def test_sampled_patterns_across_lines(text):
    code, rng = ProductCode.parse(text), random.Random(4)
    for _ in range(30):
        missing = rng.sample(range(code.length), rng.randint(1, code.length - code.dimension))
        reachable = sorted(set(range(code.length)) - code.stopping_set(missing))
        wanted, have = rng.sample(reachable, rng.randint(1, len(reachable))), reachable[::9]
        assert checked_plan(code, missing, wanted, have).reads >= {*wanted} - {*missing, *have}


def test_a_large_code():
    code = ProductCode(64, 60, 64, 61)
    lost = random.Random(5).sample(range(code.length), 150)
    assert len(checked_plan(code, lost).reads) <= code.dimension


def test_the_smallest_stopping_set_only_matters_when_wanted():
    block = frozenset(row * 12 + column for row in (0, 5, 11) for column in (1, 2, 7))
    assert not can_decode(CODE, block, frozenset({1}))
    with pytest.raises(Undecodable) as caught:
        plan_decode(CODE, block | {50}, frozenset({1}))
    assert pickle.loads(pickle.dumps(caught.value)).stopping_set == block
    assert len(checked_plan(CODE, block | {50}, {50}).reads) == 10
    for position in block:
        assert checked_plan(CODE, block - {position}).iterations >= 2
        assert checked_plan(CODE, block, have={position}).rebuilt >= block - {position}


def test_chunks_in_memory_are_not_read_again():
    assert checked_plan(CODE, {0}, {0}, have=range(12, 120, 12)).reads == {120}
    plan = checked_plan(CODE, {0}, {1, 2}, have={2})
    assert (plan.reads, plan.steps, plan.iterations) == ({1}, (), 0)


def test_copies():
    code = RepetitionCode(4)
    assert len({bytes(chunk) for chunk in stripe_of(code)}) == 1
    assert checked_plan(code, {0, 1}).reads == {2}
    assert checked_plan(code, {0}, {0, 3}).reads == {3}
    assert not checked_plan(code, {0, 1, 2, 3}, have={1}).reads
    with pytest.raises(Undecodable):
        checked_plan(code, range(4))


def test_a_plan_prints_its_steps():
    assert str(checked_plan(ProductCode(4, 3, 3, 2), {4})).splitlines() == [
        "[4,3]x[3,2]: reads 2, rebuilds 1, iterations 1",
        "  iteration 1, row 1: 4 from 3 5",
    ]
