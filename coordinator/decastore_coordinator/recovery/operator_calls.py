"""The calls with which an operator asks for a rebuild, follows it, and retires a node."""

import asyncio

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.encryption.keyring import require_store_key
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.recovery.job import request_scan
from decastore_coordinator.recovery.progress import recovery_progress, refusal
from decastore_coordinator.recovery.quorum import awaited
from decastore_coordinator.state import State
from decastore_protocol.api import recovery as api
from decastore_protocol.api.catalog import REBUILD, RebuildProgress, RebuildStep
from decastore_protocol.errors import Conflict, NoSpace
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import named_are

POLL_S = 0.1
POLLS_PER_CALL = 10


async def rebuild(state: State, request: RebuildStep) -> RebuildProgress:
    """The first call starts the job, or joins it. Each later one waits a moment for its end."""
    _require_no_restore(state)
    if request.stage == "seals":
        await state.registry.exchange()  # The nodes say whether the store is encrypted.
    await require_store_key(state)
    discard = request.discard_unsealed
    ask_again = RebuildProgress(schema.NOTHING_FOUND, RebuildStep("finish", "", discard))
    if request.stage == "seals":
        await request_scan(state, discard_unsealed=discard)
        return ask_again
    recovery = await wait_for_scan(state, POLLS_PER_CALL)
    if recovery is None or not state.store.is_same(await state.catalog.get(schema.STORE, "")):
        return ask_again
    if state.obstacle:
        raise await refusal(state)
    if recovery.failure:
        raise NoSpace(f"The rebuild was given up. {recovery.failure}")
    if discard and not recovery.discarded:
        node_map = await state.membership.probe()
        unread = [n for n in awaited(node_map, ()) if not n.up or n.member.id not in recovery.read]
        if unread:
            names = [node.member.name for node in unread]
            raise Conflict(
                f"The catalog is rebuilt, but nothing was discarded. {named_are('Node', names)} "
                "not answering, and may have seals. Start all nodes before discarding, or give up "
                f"those that are gone for good: decastore retire {names[0]}"
            )
        await request_scan(state, discard_unsealed=True)
        return ask_again
    return RebuildProgress(recovery.found, None)


async def wait_for_scan(state: State, polls: int) -> schema.Recovery | None:
    """The recovery's record once no scan is running. None if one still is after `polls` looks."""
    for _ in range(polls):
        recovery = await state.catalog.get(schema.RECOVERY, "") or schema.Recovery()
        if recovery.scan is None:
            return recovery
        await asyncio.sleep(POLL_S)
    return None


async def get_recovery(state: State, _: Nothing) -> api.RecoveryState:
    return api.RecoveryState(await recovery_progress(state))


async def retire(state: State, request: api.RetireNode) -> Nothing:
    """Give up a node that is down, exactly as if a blank one had taken its name."""
    _require_no_restore(state)
    await state.registry.exchange()
    node_map = await state.membership.node_map()
    namesakes = [node for node in node_map.nodes.values() if node.member.name == request.node]
    if not namesakes:
        node_map.named(request.node)  # Raises, with the names that there are.
    node_map = await state.membership.probe(namesakes)
    if any(node_map.is_up(node.member.id) for node in namesakes):
        raise Conflict(
            f"Node {request.node} is running, so nothing was changed. To move its chunks off it, "
            f"run: decastore drain {request.node}"
        )
    for node in namesakes:
        await state.membership.update_member(
            node.member.id, lambda member: replace(member, replaced=True)
        )
    await state.registry.exchange()
    recovery = await state.catalog.get(schema.RECOVERY, "")
    if recovery and recovery.catching_up:
        await request_scan(state)
    return Nothing()


def _require_no_restore(state: State) -> None:
    if state.store.phase in ("restoring", "replacing"):
        raise Conflict(state.obstacle)


ENDPOINTS: Endpoints = (
    Endpoint(REBUILD, rebuild, any_phase=True),
    Endpoint(api.GET_RECOVERY, get_recovery, any_phase=True),
    Endpoint(api.RETIRE_NODE, retire, any_phase=True),
)
