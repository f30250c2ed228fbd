"""Keeps a restored catalog from ending or unlocking a version that its seals show to be locked.

A backup is a file that an admin supplies, and can say anything. Only a coordinator can write seals
and tombstones. So where a version has no tombstone and its newest seal has a lock in force, the
seal is believed. That can undo a delete or an unlock of which no node that was read has heard.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import ENDED, MANIFESTS
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs
from decastore_coordinator.recovery.fence import transact_unless_replaced
from decastore_coordinator.state import State
from decastore_coordinator.versions.locks import lock_in_force
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import Manifest


async def uphold_lock(state: State, sealed: Sequence[Manifest]) -> None:
    """`sealed` has the manifests in the seals of one version, which has no tombstone."""
    newest = max(sealed, key=lambda each: each.generation)
    if not await lock_in_force(state, newest):
        return

    now = await state.store_clock.now()

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(ENDED, newest.version):
            transaction.delete(ENDED, newest.version)  # The scan's second stage restores it.
        known = await transaction.get(MANIFESTS, newest.version)
        if known is None or known.generation < newest.generation:
            return
        locked = replace(
            known,
            retention=_stronger(known.retention, newest.retention, now),
            legal_hold=newest.legal_hold or known.legal_hold,
        )
        if locked != known:
            blobs.save_manifest(
                transaction, known, replace(locked, generation=known.generation + 1)
            )

    await transact_unless_replaced(state, attempt)


def _stronger(known: Retention | None, sealed: Retention | None, now: float) -> Retention | None:
    if sealed is None or sealed.until <= now:
        return known
    extends = known and known.until >= sealed.until and known.mode in (sealed.mode, "compliance")
    return known if extends else sealed
