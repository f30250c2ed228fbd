"""Layouts with a margin, judged by the real decoder and the real repair planner."""

import subprocess
import sys
from collections import Counter

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.decoding.plan import plan_decode
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.margins import design
from decastore_coding.margins.design import design_layout
from decastore_coding.margins.feasibility import NoMargin, check_margin_possible, default_code
from decastore_coding.margins.verification import survives
from decastore_coding.tolerance import tolerated_losses


def groups(labels):
    labels = list(labels)
    return [frozenset(p for p, x in enumerate(labels) if x == each) for each in sorted(set(labels))]


def nodes_of(layout):
    return groups(zip(layout.colors, layout.margin.slots, strict=True))


def coloring_of(layout):
    code = layout.code
    rows = [layout.colors[start : start + code.n2] for start in range(0, code.length, code.n2)]
    return Coloring(code, rows)


def reads(code, losses):
    return sum(len(plan_decode(code, lost, lost).reads) for lost in losses) / code.length


def check(layout, nodes, survive):
    clusters = groups(layout.colors)
    second = clusters if survive == "2-clusters" else nodes_of(layout)
    assert all(layout.code.decodes(cluster | more) for cluster in clusters for more in second)
    assert coloring_of(layout).colors == len(nodes)
    for cluster, count in zip(clusters, nodes, strict=True):
        loads = Counter(layout.margin.slots[position] for position in cluster)
        assert sorted(loads) == list(range(min(count, len(cluster))))
        assert max(loads.values()) - min(loads.values()) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "survive", "code", "rho_max", "published_reads", "lone_nodes"),
    [
        ((3,) * 4, "cluster+node", "12,10x9,7", 2, (3.88, 2.52), 2),
        ((6,) * 4, "cluster+node", "12,10x12,10", 3, (4.82, 2.78), 3),
        ((9,) * 4, "cluster+node", "12,10x12,10", 3, (4.93, 2.78), 3),
        ((4,) * 3, "cluster+node", "8,6x8,6", 2, None, 2),
        ((1,) * 6, "2-clusters", "12,10x9,7", 2, None, 2),
    ],
)
def test_the_known_layouts_are_reached(nodes, survive, code, rho_max, published_reads, lone_nodes):
    layout = design_layout(None, nodes, survive)
    check(layout, nodes, survive)
    assert str(layout.code) == code
    assert coloring_of(layout).rho_max <= rho_max
    assert tolerated_losses(layout.code, nodes_of(layout)) >= lone_nodes
    if published_reads:
        assert reads(layout.code, nodes_of(layout)) <= 1.05 * published_reads[0]
        assert reads(layout.code, groups(layout.colors)) <= 1.05 * published_reads[1]


@pytest.mark.parametrize(
    ("nodes", "survive"),
    [
        ((2, 2), "cluster+node"),
        ((1, 3, 3), "cluster+node"),
        ((2, 3, 4, 5), "cluster+node"),
        ((40,) * 3, "cluster+node"),
        ((2, 2, 2), "2-clusters"),
        ((3,) * 4, "2-clusters"),
    ],
)
def test_other_shapes_have_layouts(nodes, survive):
    check(design_layout(None, nodes, survive, effort="quick"), nodes, survive)


@pytest.mark.slow
def test_a_code_with_much_parity_is_scaled_up_from_a_small_one():
    layout = design_layout(ProductCode(36, 30, 27, 21), (3,) * 4, "cluster+node", effort="quick")
    check(layout, (3,) * 4, "cluster+node")


def test_a_seed_fixes_the_layout_whether_or_not_progress_is_shown():
    said = []
    layout = design_layout(None, (3, 3), "cluster+node", progress=said.append)
    assert str(layout.code) in said[0]
    assert layout == design_layout(None, (3, 3), "cluster+node")
    assert layout != design_layout(None, (3, 3), "cluster+node", seed=1)


@pytest.mark.parametrize("ask", [check_margin_possible, design_layout])
@pytest.mark.parametrize(
    ("code", "nodes", "survive", "message"),
    [
        ("12,10x12,10", (3,) * 4, "cluster+node", "48 of its 144.*44.*code 12,10x9,7"),
        ("12,10x9,7", (3,) * 4, "2-clusters", "54 of its 108.*38.*code 7,5x6,4"),
        ("3,1x3,1", (1,) * 10, "2-clusters", "only 9 chunks"),
        ("14,12x14,12", (3, 3), "cluster", "double diversity"),
        (None, (5, 5), "2-clusters", "at least 3 clusters"),
        (None, (1, 5), "cluster+node", "at least 2 nodes in each"),
        (None, (3, 0, 3), "cluster+node", "at least one node"),
        (None, (3, 3, 3), "everything", "Use cluster, "),
    ],
)
def test_the_impossible_is_refused_with_a_reason(ask, code, nodes, survive, message):
    with pytest.raises(InvalidCode, match=message):
        ask(code and ProductCode.parse(code), nodes, survive)


def test_a_failed_search_names_a_code_that_works(monkeypatch):
    monkeypatch.setattr(design, "FINDING_RUNS", ((40_000, 0.2, 0.03),))
    with pytest.raises(NoMargin, match=r"found no layout.*Use the code 12,10x9,7"):
        design_layout(ProductCode(12, 10, 10, 8), (3,) * 4, "cluster+node")


def test_a_coloring_of_super_symbols_does_not_pass_verification():
    colors = design_coloring(default_code(2), 2, effort="quick").position_colors
    slots = range(len(colors))
    assert survives(default_code(2), colors, slots, "cluster")
    assert not survives(default_code(2), colors, slots, "cluster+node")


def test_default_codes():
    codes = [str(default_code(clusters)) for clusters in (2, 3, 4, 9)]
    assert codes == ["8,6x6,4", "10,8x12,10", "12,10x12,10", "12,10x12,10"]


def test_naming_a_margin_does_not_load_numpy():
    program = "import sys, decastore_coding.margins.feasibility; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
