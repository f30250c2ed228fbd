"""Records in the registry when a replaced node's chunks have all been rebuilt.

Until then its replacement lacks seals that the old disk had. A recovery must know that, since it
would otherwise take the cluster's silence about an object for proof that there is none.
"""

from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MEMBER_ENTRIES
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.recovery.fence import transact_unless_replaced
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_coordinator.repair.holdings import all_holdings
from decastore_coordinator.state import State
from decastore_protocol.errors import NoSpace


async def unfilled_replacements(state: State, node_map: NodeMap) -> set[str]:
    """The ids of the nodes that have replaced one whose chunks are not known to be rebuilt."""
    replacements = node_map.replacements()
    return {replacements[old] for old in await _not_rebuilt(state, node_map)}


async def record_rebuilt_nodes(state: State) -> None:
    """Cheap to call often: it reads the holdings only while some replacement is unfilled."""
    node_map = await state.membership.node_map()
    pending = await _not_rebuilt(state, node_map)
    if not pending or not state.registry.vouched_for or await recovery_progress(state):
        return
    async for holding in all_holdings(state.catalog):
        nodes = (await state.layouts.placement(holding.placement)).nodes
        if not node_map.nodes.keys() >= set(nodes):  # A rebuild found no node for some chunks.
            return
        pending.difference_update(nodes)
    with suppress(NoSpace):  # A full catalog must not stop a repair. The next call tries again.
        for node_id in sorted(pending):
            await transact_unless_replaced(state, partial(_mark_rebuilt, node_id))
    if pending:
        await state.registry.exchange()


async def _not_rebuilt(state: State, node_map: NodeMap) -> set[str]:
    replaced = node_map.replacements().keys()
    if not replaced:
        return set()
    entries = state.catalog.walk(MEMBER_ENTRIES)
    return replaced - {node_id async for node_id, entry in entries if entry.rebuilt}


async def _mark_rebuilt(node_id: str, transaction: Transaction) -> None:
    entry = await transaction.get(MEMBER_ENTRIES, node_id)
    if entry and entry.replaced:
        rebuilt = replace(entry, revision=entry.revision + 1, rebuilt=True)
        transaction.put(MEMBER_ENTRIES, node_id, rebuilt)
