"""Answers gc's question about a page of seals and tombstones that a node has listed.

For each one this gathers the facts from the catalog and has `verdicts.judge_seal` decide. The
client does the burying and the dropping.
"""

from decastore_coordinator.catalog.schema import ENDED, MANIFESTS, SEGMENTS, UNSEALED
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage import verdicts
from decastore_coordinator.garbage.sweeps import in_force, none_may_return
from decastore_coordinator.objects import commit_records
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import SealName
from decastore_protocol.formats.records import Manifest
from decastore_protocol.grants import ANY_VERSION, Operation


async def judge(state: State, request: api.JudgeSeals) -> api.SealVerdicts:
    sweep = await in_force(state, request.sweep)
    all_swept = request.all_swept and await none_may_return(state)
    orders, tombstones_left = [], 0
    for name in request.seals:
        facts, live = await _gather_facts(state, name, sweep)
        verdict = verdicts.judge_seal(name, request.node, facts, sweep, all_swept=all_swept)
        if verdict == "drop once resealed":
            verdict = "drop" if live and await commit_records.reseal(state, [live]) else "keep"
        if verdict != "keep" and not live and await state.catalog.get(UNSEALED, name.version):
            verdict = "keep"  # The version that has just replaced it may have no seals yet.
        if verdict != "keep":
            grant = state.signer.grant(Operation.DELETE, name.version)
            orders.append(api.SealOrder(name, verdict, grant))
        if verdicts.awaits_all_nodes(facts, sweep, all_swept=all_swept):
            tombstones_left += 1
    grant = state.signer.grant(Operation.LIST, ANY_VERSION)
    return api.SealVerdicts(tuple(orders), tombstones_left, grant)


async def _gather_facts(
    state: State, name: SealName, sweep: api.Sweep
) -> tuple[verdicts.SealFacts, Manifest | None]:
    """Returns the facts, and the manifest if the seal may have to be sent again.

    MANIFESTS is read before ENDED, so a version that ends between the two reads is still found.
    """
    manifest = await state.catalog.get(MANIFESTS, name.version)
    if manifest is None:
        return await state.catalog.get(ENDED, name.version), None
    if verdicts.may_be_spare(name, sweep) and (
        segment := await state.catalog.get(SEGMENTS, segment_key(manifest.first_segment))
    ):
        keepers = await commit_records.keepers_of(state, segment)
        return verdicts.LiveVersion(frozenset(keepers.values())), manifest
    return verdicts.LiveVersion(keepers=None), None


ENDPOINTS: Endpoints = (Endpoint(api.JUDGE_SEALS, judge),)
