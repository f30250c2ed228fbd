"""The matrix and the counts in docs/repair.md are those of the default store and its planner."""

from itertools import groupby
from pathlib import Path

import pytest

from decastore_coding.decoding.plan import plan_decode
from decastore_coordinator.bootstrap import design_store
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.formats.profiles import coloring_of

PAGE = " ".join((Path(__file__).parents[2] / "docs/repair.md").read_text("utf-8").split())
"""With all white space reduced to single spaces, so that wrapping and alignment do not matter."""


@pytest.fixture(scope="module")
def coloring():
    return coloring_of(design_store(CoordinatorSettings(data=Path("unused"))).coded)


@pytest.fixture(scope="module")
def red(coloring):
    return frozenset(p for p, color in enumerate(coloring.position_colors) if color == 0)


def mark(coloring, position):
    row, column = divmod(position, coloring.code.n2)
    return str(coloring.orders[row // 2][column // 2])


def test_the_matrix_is_the_default_stores(coloring):
    blocks = (
        f"{'RGBY'[color]} {order}"
        for colors, orders in zip(coloring.matrix, coloring.orders, strict=True)
        for color, order in zip(colors, orders, strict=True)
    )
    assert f'--matrix "{coloring}"' in PAGE
    assert " ".join(blocks) in PAGE
    assert f"of order 1, here {coloring.eta}." in PAGE
    assert f"highest order, here {coloring.rho_max}." in PAGE


def test_the_lost_chunks_are_reds(coloring, red):
    cells = (mark(coloring, p) if p in red else "." for p in range(coloring.code.length))
    assert " ".join(cells) in PAGE


def test_the_steps_are_the_planners(coloring, red):
    plan = plan_decode(coloring.code, red, red)
    unread, rows = set(plan.reads), []
    for (iteration, kind), group in groupby(plan.steps, lambda step: (step.iteration, step.kind)):
        steps = list(group)
        lines = ", ".join(str(step.index) for step in steps)
        rebuilt = sum(len(step.targets) for step in steps)
        read = unread.intersection(source for step in steps for source in step.sources)
        unread -= read
        rows.append(f"| {iteration} | {kind}s {lines} | {rebuilt} | {len(read)} |")
    reads = len(plan.reads)
    assert " ".join(rows) in PAGE
    assert f"into {len(plan.steps)} decodings" in PAGE
    assert f"{reads} reads for {len(red)} chunks, or {reads / len(red):.2f} for each" in PAGE


def test_a_lone_chunk_of_the_second_iteration_takes_the_reads_stated(coloring, red):
    for position in (p for p in red if mark(coloring, p) == "2b"):
        plan = plan_decode(coloring.code, red, frozenset({position}))
        assert f"takes {len(plan.reads)} reads on its own" in PAGE
