"""The part of gc that works from the catalog, at a cost that follows the amount of garbage.

The catalog knows every version that has ended and every blob that has been released. It does not
know every node that has files of them, since detours, repairs and stand-ins leave some elsewhere.
So each page of ids goes to all nodes, and each removes what it finds. The rules are those of
`verdicts`: seals are buried at once, shards wait for the grace time, and tombstones go only after
every node has buried the seals of every ended version.
"""

from collections.abc import Awaitable, Callable

from decastore_coordinator.catalog.schema import UNSEALED, Ended, Member
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage import sweeps
from decastore_coordinator.garbage.verdicts import frees_nothing, is_due
from decastore_coordinator.objects.blobs import unused_since
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api import node as node_api
from decastore_protocol.errors import DecastoreError, NoAnswer
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.net.transport import A, Call, Q
from decastore_protocol.runtime.tasks import for_each, together

STALL_S = 10.0


async def collect(state: State, request: api.CollectPage) -> api.Collected:
    sweep = await sweeps.in_force(state, request.sweep)
    pages, cursor = await sweeps.garbage_page(state.catalog, request.after)
    records = [item for _, page in pages for item in page]
    versions = () if sweep.dry_run else await _sealed_off(state, records)
    due, waiting = list[str](), list[str]()

    async def sort(blob: str) -> None:
        if last := await unused_since(state.catalog, blob):
            (due if is_due(last, sweep) else waiting).append(blob)

    await for_each(dict(records), sort, sweeps.AT_ONCE)
    order = node_api.DropBlobs(tuple(sorted(due)), tuple(sorted(waiting)), sweep.dry_run)
    dropped: list[node_api.BlobsDropped] = []

    async def collect_on(node: Member) -> None:
        refusal = None
        try:
            if versions:
                await _call(state, node, node_api.BURY_SEALS, node_api.Versions(versions))
        except NoAnswer:
            raise
        except DecastoreError as error:  # On a full disk, freeing shards is what makes room.
            refusal = error
        if due or waiting:
            dropped.append(await _call(state, node, node_api.DROP_BLOBS, order))
        if refusal:
            raise refusal

    silent, refused = await _on_every_node(state, request.skip, collect_on)
    more = any(each.more for each in dropped)
    return api.Collected(
        next=request.after if more else cursor,
        shards_freed=sum(each.shards for each in dropped),
        bytes_freed=sum(each.size_bytes for each in dropped),
        bytes_waiting=0 if more else sum(each.measured_bytes for each in dropped),
        silent=silent,
        refused=refused,
    )


async def collect_tombstones(state: State, request: api.CollectPage) -> api.Collected:
    sweep = await sweeps.in_force(state, request.sweep)
    if sweep.dry_run or frees_nothing(sweep) or not await sweeps.none_may_return(state):
        return api.Collected(None)
    pages, cursor = await sweeps.garbage_page(state.catalog, request.after)
    due = [item for _, page in pages for item in page if is_due(item[1], sweep)]
    order, freed_bytes = node_api.Versions(await _sealed_off(state, due)), list[int]()

    async def drop_on(node: Member) -> None:
        if order.versions:
            freed_bytes.append(
                (await _call(state, node, node_api.DROP_TOMBSTONES, order)).size_bytes
            )

    silent, refused = await _on_every_node(state, request.skip, drop_on)
    return api.Collected(cursor, bytes_freed=sum(freed_bytes), silent=silent, refused=refused)


async def _sealed_off(state: State, records: list[tuple[str, sweeps.Garbage]]) -> tuple[str, ...]:
    """The ended versions among these, except those whose successors may have no seals yet."""
    ended = [name for name, each in records if isinstance(each, Ended) and each.committed_at]
    marks = await state.catalog.get_many(UNSEALED, ended)
    return tuple(version for version, mark in zip(ended, marks, strict=True) if mark is None)


async def _on_every_node(
    state: State, skip: tuple[str, ...], act: Callable[[Member], Awaitable[None]]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Returns the names of the nodes that were silent, and of those that refused."""
    nodes = [node for node in await state.membership.node_map() if sweeps.is_swept(node)]
    silent = {node.member.name for node in nodes if not node.up or node.member.name in skip}
    refused: set[str] = set()

    async def attempt(node: Member) -> None:
        try:
            await act(node)
        except DecastoreError as error:
            (silent if isinstance(error, NoAnswer) else refused).add(node.name)

    await together([attempt(node.member) for node in nodes if node.member.name not in silent])
    return tuple(sorted(silent)), tuple(sorted(refused))


async def _call(state: State, node: Member, call: Call[Q, A, Operation], question: Q) -> A:
    return await state.nodes.call(node, call, question, ANY_VERSION, STALL_S)


ENDPOINTS: Endpoints = (
    Endpoint(api.COLLECT, collect),
    Endpoint(api.COLLECT_TOMBSTONES, collect_tombstones),
)
