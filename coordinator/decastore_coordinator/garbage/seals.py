"""The verdict on each seal that a node has listed.

The seal of an ended version is first buried, as a tombstone. Tombstones go only when a sweep has
reached every node, since until then one may hold a seal that they outrank.
"""

from typing import Literal

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import ENDED, MANIFESTS, SEGMENTS
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage.sweeps import frees_nothing, in_force, is_due
from decastore_coordinator.objects import commit_records
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import SealName
from decastore_protocol.formats.records import Manifest
from decastore_protocol.grants import ANY_VERSION, Operation


async def judge(state: State, request: api.JudgeSeals) -> api.SealVerdicts:
    request = replace(request, sweep=await in_force(state, request.sweep))
    orders, tombstones_left = [], 0
    for name in request.seals:
        action: Literal["bury", "drop"] | None = None
        if manifest := await state.catalog.get(MANIFESTS, name.version):
            if await _is_spare(state, request, name, manifest):
                action = "drop"
        elif (ended := await state.catalog.get(ENDED, name.version)) and ended.committed_at:
            due = is_due(ended, request.sweep)
            tombstones_left += due and not request.all_swept
            action = "drop" if due and request.all_swept else None if name.deleted else "bury"
        if action:
            grant = state.signer.grant(Operation.DELETE, name.version)
            orders.append(api.SealOrder(name, action, grant))
    grant = state.signer.grant(Operation.LIST, ANY_VERSION)
    return api.SealVerdicts(tuple(orders), tombstones_left, grant)


async def _is_spare(
    state: State, request: api.JudgeSeals, name: SealName, manifest: Manifest
) -> bool:
    """Whether the node is no longer a keeper, and those that are all have the seal."""
    segment = await state.catalog.get(SEGMENTS, segment_key(manifest.first_segment))
    if name.deleted or segment is None or request.sweep.dry_run or frees_nothing(request.sweep):
        return False
    keepers = await commit_records.keepers_of(state, segment)
    return request.node not in keepers.values() and await commit_records.reseal(
        state, manifest, segment
    )


ENDPOINTS: Endpoints = (Endpoint(api.JUDGE_SEALS, judge),)
