"""Everything that the page shows, gathered for one poll."""

import asyncio
from dataclasses import dataclass
from typing import Literal

import msgspec

from decastore_coding.decoding.plan import plan_decode
from decastore_coding.graphs import RootOrder
from decastore_coding.masks import mask_of, positions_of
from decastore_coordinator.catalog.schema import BUCKETS
from decastore_coordinator.objects import committed
from decastore_coordinator.repair.history import list_repairs
from decastore_coordinator.state import State
from decastore_coordinator.status import health
from decastore_protocol.api.coordinator import ListObjects, ObjectPage
from decastore_protocol.api.repair import ListRepairs
from decastore_protocol.api.reports import RepairReport, ShapeInfo
from decastore_protocol.api.shapes import shape_info
from decastore_protocol.api.status import Status
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.profiles import code_of, coloring_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.net.routes import Response
from decastore_protocol.runtime import wall_clock

SHOWN_REPAIRS = 8
SHOWN_OBJECTS = 25
SHOWN_BUCKETS = 100
LATE_AFTER_S = 2 * HEARTBEAT_INTERVAL_S

Purpose = Literal["usual", "small", "former", "outage"]


@dataclass(frozen=True)
class Cell:
    """A super-symbol, or with a margin a chunk, of the stripe that has lost the most."""

    color: int
    order: int | None
    """Its rootcheck order."""
    lost: bool
    rebuilt_in: int | None
    """The iteration of the repair that completes it. None if it is whole or cannot be rebuilt."""
    slot: int | None
    """With a margin: the number, from 0, that the layout gives its node within the cluster."""


@dataclass(frozen=True)
class View:
    now: float
    status: Status
    matrix: list[list[Cell]]
    purposes: dict[str, Purpose]
    """What each profile of the status is for, by its id."""
    former: list[ShapeInfo]
    """The shapes that a reshape is moving away from."""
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
    descriptor = state.descriptor
    profile = descriptor.shape.coded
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
        matrix=await asyncio.to_thread(matrix_of, descriptor.shape, lost),
        purposes=_purposes(descriptor, {each.profile for each in redundancies}),
        former=list(map(shape_info, descriptor.former)),
        repairs=list((await list_repairs(state, ListRepairs(SHOWN_REPAIRS))).repairs),
        buckets=buckets,
        bucket=bucket,
        listing=listing,
    )
    headers = {"Cache-Control": "no-store"}
    return Response([msgspec.json.encode(shown)], "application/json", headers=headers)


def _purposes(descriptor: Descriptor, in_use: set[Profile]) -> dict[str, Purpose]:
    purposes: dict[str, Purpose] = {profile.id: "outage" for profile in in_use}
    for shape in descriptor.former:
        purposes[shape.coded.id] = purposes[shape.small.id] = "former"
    purposes[descriptor.shape.coded.id], purposes[descriptor.shape.small.id] = "usual", "small"
    return purposes


def matrix_of(shape: Shape, lost: frozenset[int]) -> list[list[Cell]]:
    code, coloring = code_of(shape.coded), coloring_of(shape.coded)
    if coloring is None:
        return []
    stuck = frozenset(positions_of(code.peel(mask_of(lost, code.length))))
    plan = plan_decode(code, lost, lost - stuck)
    iteration = {target: step.iteration for step in plan.steps for target in step.targets}
    by_chunk = sum(map(len, coloring.matrix)) == code.length
    blocks = iter([(p,) for p in range(code.length)] if by_chunk else code.super_symbols)

    def cell(color: int, root: RootOrder) -> Cell:
        block = next(blocks)
        holes = lost.intersection(block)
        last = None if holes & stuck else max((iteration[p] for p in holes), default=None)
        slot = shape.slots[min(block)] if shape.slots and by_chunk else None
        return Cell(color, root.order, bool(holes), last, slot)

    return [list(map(cell, *rows)) for rows in zip(coloring.matrix, coloring.orders, strict=True)]
