"""Changes the tags, the ACL or the lock of a version, which gives its manifest a new generation."""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MANIFESTS, RECOVERY, Recovery
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import hidden_seals
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import blobs, commit_records
from decastore_coordinator.objects.sequences import next_generation
from decastore_coordinator.shapes.changes import require_current_nodes
from decastore_coordinator.state import State
from decastore_protocol.api.buckets import AMEND_OBJECT, AmendObject
from decastore_protocol.errors import Conflict, InvalidRequest, NeedsUpgrade, Unreachable
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.transport import Nothing


async def amend(state: State, request: AmendObject) -> Nothing:
    if not all(name.startswith(request.prefix) for name in request.attributes):
        raise InvalidRequest(f"Only attributes that begin with {request.prefix} can be given.")

    async def change(_: Transaction, old: Manifest) -> Manifest:
        kept = {n: v for n, v in old.attributes.items() if not n.startswith(request.prefix)}
        check_metadata(attributes := kept | request.attributes)
        return replace(old, attributes=attributes)

    await change_manifest(state, request.version, request.generation, change)
    return Nothing()


async def change_manifest(
    state: State,
    version: str,
    generation: int,
    change: Callable[[Transaction, Manifest], Awaitable[Manifest]],
) -> None:
    """Applies `change` to a version that is still of that generation, and renews its seals."""

    async def attempt(transaction: Transaction) -> Manifest:
        if (old := await transaction.get(MANIFESTS, version)) is None:
            raise Conflict("The object has just been overwritten or deleted.")
        new = await change(transaction, old)
        recovery = await transaction.get(RECOVERY, "")
        # During a recovery, a node that is yet to be read may have a later generation to outrank.
        in_doubt = (
            state.descriptor.format > 1 and recovery and (recovery.catching_up or recovery.scan)
        )
        if new == old and not in_doubt:
            return old  # Perhaps a repeat, whose seals have yet to be sent.
        if old.generation != generation:
            raise Conflict("The object has just been changed.")
        if state.descriptor.format == 1:
            raise NeedsUpgrade.to("change an object's tags or ACL after it has been put")
        require_current_nodes(state, await state.membership.node_map())
        await _require_no_scan(state, recovery)
        await hidden_seals.require_key_for(state, new)
        new = replace(new, generation=await next_generation(transaction, old))
        blobs.save_manifest(transaction, old, new)
        return new

    await commit_records.announce_commits(state, [await state.catalog.transact(attempt)])


async def _require_no_scan(state: State, recovery: Recovery | None) -> None:
    """A scan goes by the seals that it saw first, and would not know of the new generation."""
    await state.registry.require_vouched_for()
    if recovery and recovery.scan:
        raise Unreachable("The catalog is being rebuilt. Try again when that has finished.")


ENDPOINTS: Endpoints = (Endpoint(AMEND_OBJECT, amend),)
