"""Tables for new and for moving data, judged by the real decoder."""

import random
from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.decoding.plan import plan_decode
from decastore_coding.design import design_coloring
from decastore_coding.masks import mask_of
from decastore_coding.placement import reassign, tuned_tables
from decastore_coding.placement.grid import grid_of, loss_sets
from decastore_coding.placement.reassignment import _rearranged
from decastore_coding.placement.tuning import tuned_layout
from decastore_coding.tolerance import tolerated_losses

CODE = ProductCode(12, 10, 12, 10)
OTHER_CODES = [ProductCode(14, 12, 16, 14), ProductCode(10, 8, 10, 9)]
SEEDS = [0, 1, 2]


@cache
def colors_of(code=CODE, seed=0):
    return design_coloring(code, 4, seed=seed, effort="quick").position_colors


def clusters(*sizes, without=()):
    return tuple(
        tuple(name for n in range(size) if (name := f"{color}-{n}") not in without)
        for color, size in enumerate(sizes)
    )


NODES = clusters(3, 3, 3, 3)


def shards(table):
    return [frozenset(p for p, n in enumerate(table) if n == node) for node in sorted(set(table))]


def survives(code, table, count):
    return all(code.decodes(frozenset().union(*s)) for s in combinations(shards(table), count))


def moved_from(before, after):
    return Counter(old for old, new in zip(before, after, strict=True) if old != new)


def check_table(code, colors, table, spread):
    assert tuple(int(node.split("-")[0]) for node in table) == colors
    assert spread or all(len({table[p] for p in block}) == 1 for block in code.super_symbols)


def unevenness(code, colors, tables, nodes, spread):
    """The widest gap, in units, between two nodes of a cluster."""
    units = grid_of(code, colors, spread).units
    loads = Counter(table[unit[0]] for table in tables for unit in units)
    return max(np.ptp([loads[node] for node in cluster]) for cluster in nodes)


@pytest.fixture
def table():
    return tuned_tables(CODE, colors_of(), NODES, False)[0]


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("code", [ProductCode(7, 5, 8, 5), ProductCode(6, 5, 9, 7)], ids=str)
def test_bit_sliced_decoding_leaves_what_the_decoder_leaves(code, spread):
    grid = grid_of(code, (0,) * code.length, spread)
    layout = np.random.RandomState(1).randint(9, size=len(grid.units))
    stuck = grid.stuck(layout[:, np.newaxis], loss_sets(9, 4))[:, 0]
    bits = np.unpackbits(stuck.view(np.uint8), axis=1)
    assert bits.any()
    for index, lost in enumerate(combinations(range(9), 4)):
        missing = [p for p, slot in enumerate(grid.by_position(layout)) if slot in lost]
        left = [p for p, bit in enumerate(grid.by_position(bits[:, index])) if bit]
        assert mask_of(left, code.length) == code.peel(mask_of(missing, code.length))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("size", "spread", "count"), [(3, False, 2), (3, True, 3), (9, False, 3)])
def test_default_code_survives_any_nodes(seed, size, spread, count):
    (table,) = tuned_tables(CODE, colors_of(seed=seed), clusters(*[size] * 4), spread)
    check_table(CODE, colors_of(seed=seed), table, spread)
    assert len(set(table)) == 4 * size
    assert survives(CODE, table, count)


@pytest.mark.parametrize("seed", SEEDS)
def test_one_chunk_a_node_survives_any_eight(seed):
    (table,) = tuned_tables(CODE, colors_of(seed=seed), clusters(36, 36, 36, 36), True)
    assert tolerated_losses(CODE, shards(table)) == 8


@pytest.mark.parametrize("seed", SEEDS)
def test_each_node_repairs_in_few_reads(seed):
    (table,) = tuned_tables(CODE, colors_of(seed=seed), NODES, False)
    for shard in shards(table):
        assert len(plan_decode(CODE, shard, shard).reads) <= 4.4 * len(shard)


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("code", OTHER_CODES, ids=str)
def test_other_codes_survive_any_two_nodes(code, spread):
    for table in tuned_tables(code, colors_of(code), NODES, spread):
        assert survives(code, table, 2)


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 3, 4, 5), (1, 9, 10, 19), (36, 37, 50, 80)])
def test_tables_together_load_every_node_evenly(sizes, spread):
    nodes = clusters(*sizes)
    tables = tuned_tables(CODE, colors_of(), nodes, spread)
    assert len(tables) <= max(sizes)
    assert len(set().union(*tables)) == sum(sizes)
    assert unevenness(CODE, colors_of(), tables, nodes, spread) <= 1
    for table in tables:
        check_table(CODE, colors_of(), table, spread)
        assert unevenness(CODE, colors_of(), [table], nodes, spread) <= 1


def test_copies_rotate_through_the_nodes():
    tables = tuned_tables(RepetitionCode(4), (0, 1, 2, 3), NODES, False)
    assert tuple(zip(*tables, strict=True)) == NODES


def test_a_fresh_search_gives_the_same_table(table):
    tuned_layout.cache_clear()
    assert tuned_tables(CODE, colors_of(), NODES, False) == (table,)


def test_bad_arguments_are_named(table):
    with pytest.raises(ValueError, match="Cluster 1 has no node"):
        tuned_tables(CODE, colors_of(), clusters(3, 0, 3, 3), False)
    with pytest.raises(ValueError, match="Color 3 has no cluster"):
        tuned_tables(CODE, colors_of(), NODES[:3], False)
    with pytest.raises(ValueError, match="listed twice"):
        tuned_tables(CODE, colors_of(), (NODES[0],) * 4, False)
    with pytest.raises(ValueError, match="the table has 143"):
        reassign(CODE, colors_of(), table[1:], NODES, False)
    with pytest.raises(ValueError, match="holds color"):
        reassign(CODE, colors_of(), table, NODES[::-1], False)


def test_nothing_moves_without_a_reason(table):
    assert reassign(CODE, colors_of(), table, clusters(5, 5, 5, 5), False) == table
    assert reassign(CODE, colors_of(), table, NODES, False, balance=True) == table
    assert reassign(CODE, colors_of(), table, clusters(0, 3, 3, 3), False, balance=True) == table


def test_replacements_come_before_other_blank_nodes(table):
    nodes = clusters(6, 3, 3, 3, without={"0-0", "0-1"})
    for replacement, other in (("0-0", "0-1"), ("0-1", "0-0")):
        moved = reassign(
            CODE, colors_of(), table, nodes, False, replacements={replacement: "0-3", other: "0-2"}
        )
        assert moved == tuple({replacement: "0-3", other: "0-4"}.get(node, node) for node in table)


def test_pinned_nodes_neither_give_nor_receive(table):
    nodes = clusters(3, 5, 3, 3, without={"0-0", "0-1"})
    for balance in (False, True):
        pinned = frozenset({"0-1", "1-0", "1-4"})
        moved = reassign(CODE, colors_of(), table, nodes, False, pinned=pinned, balance=balance)
        assert [n if n in pinned else None for n in moved] == [
            n if n in pinned else None for n in table
        ]
        assert moved.count("0-2") == 24


@pytest.mark.parametrize("leaver", [node for cluster in NODES for node in cluster])
def test_eleven_nodes_still_survive_any_two(table, leaver):
    nodes = clusters(3, 3, 3, 3, without={leaver})
    assert moved_from(table, reassign(CODE, colors_of(), table, nodes, False)) == {leaver: 12}
    moved = reassign(CODE, colors_of(), table, nodes, False, balance=True)
    check_table(CODE, colors_of(), moved, False)
    assert leaver not in moved
    assert survives(CODE, moved, 2)


@pytest.mark.parametrize(("spread", "count"), [(False, 2), (True, 3)])
def test_balance_restores_a_crowded_table(spread, count):
    (table,) = tuned_tables(CODE, colors_of(), NODES, spread)
    crowded = reassign(CODE, colors_of(), table, clusters(1, 3, 3, 3), spread)
    assert not survives(CODE, crowded, count)
    restored = reassign(CODE, colors_of(), crowded, NODES, spread, balance=True)
    assert survives(CODE, restored, count)
    assert moved_from(crowded, restored) == {"0-0": 24}


def test_a_new_node_takes_only_its_share(table):
    moved = reassign(CODE, colors_of(), table, clusters(4, 3, 3, 3), False, balance=True)
    assert moved_from(table, moved).total() == moved.count("0-3") == 8
    assert survives(CODE, moved, 2)


def test_a_copy_moves_only_when_its_node_leaves():
    table, nodes = ("0-0", "1-2", "2-0", "3-1"), clusters(3, 3, 3, 3, without={"0-0"})
    moved = reassign(RepetitionCode(4), (0, 1, 2, 3), table, nodes, False, balance=True)
    assert moved == ("0-1", *table[1:])


@pytest.mark.parametrize("seed", range(12))
def test_balancing_any_table_is_safe_and_settles(seed):
    draw = random.Random(seed)
    code, spread = draw.choice([CODE, *OTHER_CODES]), seed % 6 == 0
    colors, old = colors_of(code), clusters(*(draw.randint(1, 4) for _ in range(4)))
    grid = grid_of(code, colors, spread)
    table = grid.by_position([draw.choice(old[color]) for color in grid.colors])
    nodes = clusters(*(draw.randint(1, 4 if spread else 11) for _ in range(4)))
    sole_receivers = {cluster[0] for cluster in nodes if len(cluster) == 1}
    pinned = frozenset(draw.sample(sorted(set(table) - sole_receivers), seed % 2))
    needed = reassign(code, colors, table, nodes, spread, pinned=pinned)
    assert all(node not in sum(nodes, tuple(pinned)) for node in moved_from(table, needed))

    moved = reassign(code, colors, table, nodes, spread, pinned=pinned, balance=True)
    check_table(code, colors, moved, spread)
    assert set(moved) <= pinned.union(*nodes)
    tolerance = tolerated_losses(code, shards(moved))
    assert tolerance >= tolerated_losses(code, shards(needed))
    if not pinned:
        tuned = tuned_tables(code, colors, nodes, spread)[0]
        assert tolerance >= tolerated_losses(code, shards(tuned))
        assert unevenness(code, colors, [moved], nodes, spread) <= 1
    _rearranged.cache_clear()
    assert reassign(code, colors, moved, nodes, spread, pinned=pinned, balance=True) == moved
