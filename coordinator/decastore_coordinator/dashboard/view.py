"""Everything that the page shows, gathered for one poll."""

import asyncio
from dataclasses import dataclass

import msgspec

from decastore_coding.decoding.plan import plan_decode
from decastore_coding.graphs import RootOrder
from decastore_coding.masks import mask_of, positions_of
from decastore_coordinator.catalog.schema import BUCKETS, REPAIRS
from decastore_coordinator.objects import committed
from decastore_coordinator.state import State
from decastore_coordinator.status import health
from decastore_protocol.api.coordinator import ListObjects, ObjectPage
from decastore_protocol.api.reports import RepairReport
from decastore_protocol.api.status import Status
from decastore_protocol.formats.profiles import code_of, coloring_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.net.routes import Response
from decastore_protocol.runtime import wall_clock

SHOWN_REPAIRS = 8
SHOWN_OBJECTS = 25
SHOWN_BUCKETS = 100
LATE_AFTER_S = 2 * HEARTBEAT_INTERVAL_S


@dataclass(frozen=True)
class Cell:
    """One super-symbol of the stripe that has lost the most chunks."""

    color: int
    order: int | None
    """Its rootcheck order."""
    lost: bool
    rebuilt_in: int | None
    """The iteration of the repair that completes it. None if it is whole or cannot be rebuilt."""


@dataclass(frozen=True)
class View:
    now: float
    status: Status
    matrix: list[list[Cell]]
    repairs: list[RepairReport]
    buckets: list[str]
    bucket: str
    listing: ObjectPage


async def view(state: State, query: dict[str, str]) -> Response:
    late = [
        node
        for node in await state.membership.node_map()
        if node.up and node.silent_s > LATE_AFTER_S
    ]
    status, redundancies = await health.examine(state, late)
    profile = state.shape.coded
    lost = max(
        (e.lost for e in redundancies if e.profile == profile), key=len, default=frozenset[int]()
    )
    buckets = [name for name, _ in await state.catalog.page(BUCKETS, SHOWN_BUCKETS)]
    bucket = query.get("bucket") or (
        "default" if "default" in buckets else min(buckets, default="default")
    )
    wanted = ListObjects(bucket, query.get("prefix", ""), query.get("after", ""), SHOWN_OBJECTS)
    listing = (
        ObjectPage((), False) if state.obstacle else await committed.list_objects(state, wanted)
    )
    shown = View(
        now=wall_clock.now(),
        status=status,
        matrix=await asyncio.to_thread(matrix_of, profile, lost),
        repairs=[report for _, report in await state.catalog.page(REPAIRS, SHOWN_REPAIRS)],
        buckets=buckets,
        bucket=bucket,
        listing=listing,
    )
    headers = {"Cache-Control": "no-store"}
    return Response([msgspec.json.encode(shown)], "application/json", headers=headers)


def matrix_of(profile: Profile, lost: frozenset[int]) -> list[list[Cell]]:
    code, coloring = code_of(profile), coloring_of(profile)
    if coloring is None:
        return []
    stuck = frozenset(positions_of(code.peel(mask_of(lost, code.length))))
    plan = plan_decode(code, lost, lost - stuck)
    iteration = {target: step.iteration for step in plan.steps for target in step.targets}
    blocks = iter(code.super_symbols)

    def cell(color: int, root: RootOrder) -> Cell:
        holes = lost.intersection(next(blocks))
        last = None if holes & stuck else max((iteration[p] for p in holes), default=None)
        return Cell(color, root.order, bool(holes), last)

    return [list(map(cell, *rows)) for rows in zip(coloring.matrix, coloring.orders, strict=True)]
