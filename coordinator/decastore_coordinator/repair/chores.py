"""The schedule of the workers' chores: scrub, gc, packing and expiry.

It is kept in the catalog, so that only one worker at a time does a chore that is due.
"""

from decastore_coordinator.catalog.schema import CHORES, Chore
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.state import State
from decastore_protocol.api.maintenance import (
    TAKE_CHORE,
    TAKE_PACKING,
    ChoreTurn,
    TakeChore,
    TakePacking,
)
from decastore_protocol.api.versions import TAKE_EXPIRY
from decastore_protocol.errors import NeedsUpgrade
from decastore_protocol.formats.records import SegmentName

CHORE_LEASE_S = 60.0


async def take(state: State, request: TakeChore) -> ChoreTurn:
    return await _take(state, request.name, request, request.reached)


async def take_packing(state: State, request: TakePacking) -> ChoreTurn:
    if state.descriptor.format == 1:
        raise NeedsUpgrade.to("pack small objects")
    return await _take(state, "pack", request, None)


async def take_expiry(state: State, request: TakePacking) -> ChoreTurn:
    if state.descriptor.format == 1:
        raise NeedsUpgrade.to("apply lifecycle rules")
    return await _take(state, "expiry", request, None)


async def _take(
    state: State, name: str, request: TakeChore | TakePacking, reported: SegmentName | None
) -> ChoreTurn:
    """Gives a worker a chore that is due and free, renews its lease, or records that it is done."""
    clock = state.clock

    async def attempt(transaction: Transaction) -> ChoreTurn:
        chore, now = await transaction.get(CHORES, name) or Chore(), clock.now()
        if chore.worker != request.worker:
            due = now >= chore.done_at + request.every_s or clock.in_future(chore.done_at)
            free = not chore.worker or clock.abandoned(chore.expires_at, CHORE_LEASE_S)
            if request.done or not (due and free):
                return ChoreTurn(yours=False)
        reached = reported or chore.reached
        taken = Chore(chore.done_at, request.worker, now + CHORE_LEASE_S, reached)
        transaction.put(CHORES, name, Chore(now) if request.done else taken)
        return ChoreTurn(not request.done, reached)

    return await state.catalog.transact(attempt)


ENDPOINTS: Endpoints = (
    Endpoint(TAKE_CHORE, take),
    Endpoint(TAKE_PACKING, take_packing),
    Endpoint(TAKE_EXPIRY, take_expiry),
)
