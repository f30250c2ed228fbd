"""Tables for stripes with a margin, as nodes leave, return and join."""

from collections import Counter
from functools import cache

import pytest

from decastore_coding.codes import ProductCode, RepetitionCode
from decastore_coding.margins.design import design_layout
from decastore_coding.placement import reassign, tuned_tables

TIGHT, ROOMY = ProductCode(8, 6, 8, 6), ProductCode(7, 5, 6, 4)


@cache
def layout_of(code):
    return design_layout(code, (4, 4, 4), "cluster+node", effort="quick")


def clusters(*sizes):
    return tuple(tuple(f"{color}-{n}" for n in range(size)) for color, size in enumerate(sizes))


def tables(code, *sizes):
    layout = layout_of(code)
    return tuned_tables(code, layout.colors, clusters(*sizes), False, margin=layout.margin)


def moved(code, table, *sizes, **options):
    layout = layout_of(code)
    nodes = clusters(*sizes)
    return reassign(code, layout.colors, table, nodes, False, margin=layout.margin, **options)


def has_margin(code, table):
    return all(
        code.decodes(p for p, each in enumerate(table) if each == node or each[0] == cluster)
        for cluster in "012"
        for node in set(table)
    )


def loads(table, cluster="0"):
    return sorted(Counter(node for node in table if node[0] == cluster).values())


def sources(before, after):
    return [old for old, new in zip(before, after, strict=True) if old != new]


def test_the_designed_nodes_get_the_designed_layout():
    layout = layout_of(TIGHT)
    for table in tables(TIGHT, 4, 4, 4):
        assert len(set(zip(layout.colors, layout.margin.slots, table, strict=True))) == 12
        assert len(set(table)) == 12
        assert moved(TIGHT, table, 4, 4, 4, balance=True) == table


@pytest.mark.parametrize("size", [5, 30])
def test_more_nodes_keep_the_margin_and_share_the_load(size):
    found = tables(TIGHT, size, 4, 4)
    assert all(has_margin(TIGHT, table) for table in found)
    total = loads([node for table in found for node in table])
    assert len(total) == size
    assert total[-1] - total[0] <= 1


def test_fewer_nodes_keep_the_margin_only_if_the_code_has_room():
    assert has_margin(ROOMY, tables(ROOMY, 3, 4, 4)[0])
    table = tables(TIGHT, 1, 4, 4)[0]
    assert loads(table) == [22]
    assert not has_margin(TIGHT, table)


def test_a_detour_moves_only_the_chunks_of_the_node_that_left():
    table = tables(ROOMY, 4, 4, 4)[0]
    detour = moved(ROOMY, table, 3, 4, 4)
    assert sources(table, detour) == ["0-3"] * table.count("0-3")
    assert has_margin(ROOMY, detour)


def test_balancing_restores_the_margin_when_the_nodes_are_back():
    table = tables(TIGHT, 4, 4, 4)[0]
    detour = moved(TIGHT, table, 2, 4, 4)
    restored = moved(TIGHT, detour, 4, 4, 4, balance=True)
    assert not has_margin(TIGHT, detour)
    assert has_margin(TIGHT, restored)
    assert loads(restored) == loads(table)
    assert len(sources(detour, restored)) <= len(sources(table, detour))
    assert moved(TIGHT, restored, 4, 4, 4, balance=True) == restored


def test_a_new_node_gets_its_share_and_a_pinned_one_keeps_its_own():
    table = tables(TIGHT, 4, 4, 4)[0]
    options = {"balance": True, "pinned": frozenset({"1-0"})}
    grown = moved(TIGHT, table, 5, 4, 4, **options)
    assert has_margin(TIGHT, grown)
    assert loads(grown) == [4, 4, 4, 5, 5]
    assert len(sources(table, grown)) <= 6
    assert [node == "1-0" for node in grown] == [node == "1-0" for node in table]
    assert moved(TIGHT, grown, 5, 4, 4, **options) == grown


def test_a_coloring_of_single_chunks_is_placed_without_a_margin_too():
    colors = layout_of(ROOMY).colors
    table = tuned_tables(ROOMY, colors, clusters(2, 2, 2), False)[0]
    assert tuple(int(node[0]) for node in table) == colors
    assert loads(reassign(ROOMY, colors, table, clusters(1, 2, 2), False)) == [14]


def test_two_copies_of_one_color_go_to_different_nodes():
    code, colors = RepetitionCode(4), (0, 1, 2, 0)
    for table in tuned_tables(code, colors, clusters(3, 3, 3), False):
        assert len(set(table)) == 4
        assert len(set(reassign(code, colors, table, clusters(2, 3, 3), False))) == 4
