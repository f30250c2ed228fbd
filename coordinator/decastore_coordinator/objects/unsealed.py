"""Finishes commits whose coordinator died between the catalog's transaction and the nodes.

Two kinds of mark are written with such a transaction, and removed once the seals have been sent.

- UNSEALED, on a version that was overwritten or moved, names its successor. While it is there gc
  does not bury the version. Otherwise a loss of the catalog would find the old version buried and
  the new one unsealed, and the key would have neither.
- UNANNOUNCED, on a blob, says that some of its users may have no seals. Those would be lost
  by a rebuild or a restore, since the blob's shards say nothing of any one of them.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from decastore_coordinator.catalog.schema import (
    MANIFESTS,
    UNANNOUNCED,
    UNSEALED,
    Mark,
    UnsealedOverwrite,
)
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Catalog, Table, Transaction
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.blobs import users_of
from decastore_coordinator.state import State
from decastore_protocol.errors import NoSpace, Unreachable
from decastore_protocol.formats.encoding import R
from decastore_protocol.limits import MAX_BATCH_OBJECTS

MAX_SUCCESSORS = 10_000


def mark_replaced(transaction: Transaction, version: str, successor: str) -> None:
    transaction.put(UNSEALED, version, UnsealedOverwrite(successor))


def mark_shared(transaction: Transaction, blob: str, batch: str) -> None:
    transaction.put(UNANNOUNCED, f"{blob}/{batch}", Mark())


async def unmark(
    state: State, replaced: Iterable[str], shared: Iterable[str] = (), batch: str = ""
) -> None:
    """Removes the marks on versions and blobs. If that fails, gc sends their seals again."""
    steps = [_removal(UNSEALED, version) for version in replaced]
    steps += [_removal(UNANNOUNCED, f"{blob}/{batch}") for blob in dict.fromkeys(shared)]
    with suppress(Unreachable, NoSpace):
        await run_steps(state.catalog, steps)


async def last_successor(catalog: Catalog, version: str) -> str:
    """Follows the marks from a version, since its successor may have been replaced unsealed too."""
    for _ in range(MAX_SUCCESSORS):
        if (mark := await catalog.get(UNSEALED, version)) is None:
            break
        version = mark.successor
    return version


async def seal_all(state: State) -> None:
    """For gc, before it buries anything. A mark stays if no node takes its seals."""
    catalog, after = state.catalog, ""
    while page := await catalog.page(UNSEALED, MAX_BATCH_OBJECTS, after=after):
        successors = {version: await last_successor(catalog, version) for version, _ in page}
        live = filter(None, await catalog.get_many(MANIFESTS, sorted(set(successors.values()))))
        _, untold = await commit_records.send_seals(state, live)
        await unmark(state, (v for v, successor in successors.items() if successor not in untold))
        after = page[-1][0]
    async for name, _ in catalog.walk(UNANNOUNCED):
        # A batch that is still running writes its mark again, which then is not removed here.
        mark, told = await catalog.revisions(UNANNOUNCED, name), True
        async for users in users_of(catalog, name.partition("/")[0]):
            told &= not (await commit_records.send_seals(state, users))[1]
        if told:
            with suppress(NoSpace):
                await catalog.delete_unchanged(mark)


def _removal(table: Table[R], name: str) -> Step[None]:
    return Step(partial(_remove, table, name), [table.key(name)])


async def _remove(table: Table[R], name: str, transaction: Transaction) -> None:
    if await transaction.get(table, name):
        transaction.delete(table, name)
