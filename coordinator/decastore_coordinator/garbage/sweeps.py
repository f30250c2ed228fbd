"""The beginning and the end of a sweep, which is one run of gc.

At the beginning, expired uploads are ended and abandoned claims are dropped, so that the same sweep
can free their shards. At the end, the catalog's records of ended versions are dropped.
"""

from functools import partial
from typing import Any

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import (
    CLAIMS,
    ENDED,
    PARTS,
    RELEASED,
    UNSEALED,
    UPLOADS,
    Ended,
    OpenUpload,
    Released,
)
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Catalog, Table, Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage.verdicts import frees_nothing, is_due, sweep_that_frees_nothing
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.objects import unsealed
from decastore_coordinator.objects.blobs import unused_since
from decastore_coordinator.objects.committed import close_upload, end_version, tidy_after
from decastore_coordinator.objects.uploads import lease_length_s
from decastore_coordinator.recovery.progress import holds_back_gc
from decastore_coordinator.repair.claims import is_abandoned
from decastore_coordinator.repair.holdings import drop_segments
from decastore_coordinator.shapes.superseded import release_all
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import IS_PACK_SEALED, READ_SEAL, BlobName, FoundSeal, SealName
from decastore_protocol.api.packs import PACKS_BUCKET
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.limits import GRANT_LIFETIME_S
from decastore_protocol.runtime.tasks import for_each, together

REMEMBER_ENDED_S = 6 * GRANT_LIFETIME_S
"""How long a version stays in ENDED at the least.

A client can write shards for as long as its grant is valid, even after the version has ended. Once
the record is gone such shards would be unknown, and kept for ever. So it is dropped only by a sweep
that began long after the last grant expired.
"""
PAGE_VERSIONS = 500
AT_ONCE = 16

Garbage = Ended | Released


async def begin(state: State, request: api.BeginSweep) -> api.SweepBegun:
    node_map = await state.membership.probe()
    now, grace_s = state.clock.now(), request.grace_s
    # After a jump of the clock, ages are unknown, so the grace time is stretched to cover all time.
    if state.clock.jumped_within(grace_s):
        grace_s = now
    sweep = await in_force(state, api.Sweep(now, grace_s, request.dry_run))
    if not sweep.dry_run and not frees_nothing(sweep):
        async for version, upload in state.catalog.walk(UPLOADS):
            await _review_upload(state, version, upload, node_map)
        async for key, claim in state.catalog.walk(CLAIMS):
            if is_abandoned(state, claim):
                await _drop_claim(state, key)
        await release_all(state)
        sweep = replace(sweep, began_at=state.clock.now())
        await unsealed.seal_all(state)
    nodes = tuple(node.address for node in node_map if is_swept(node))
    return api.SweepBegun(sweep, nodes, state.signer.grant(Operation.LIST, ANY_VERSION))


async def in_force(state: State, sweep: api.Sweep) -> api.Sweep:
    """Returns the sweep, or one that frees nothing if deleting is not safe now.

    It is not safe during a recovery, when the catalog may lack records, or if the clock has been
    set back since the sweep began. Every call of a sweep checks this again. The client needs to
    know nothing about it, so it holds back the gc of every release.
    """
    if await holds_back_gc(state, sweep.began_at) or state.clock.in_future(sweep.began_at):
        return sweep_that_frees_nothing(dry_run=sweep.dry_run)
    return sweep


async def none_may_return(state: State) -> bool:
    """False while a reshape is leaving a cluster whose nodes it has retired, as they were down.

    No sweep visits those, yet they are taken back if they return before the reshape has ended. The
    tombstones that outrank their seals must stay until then.
    """
    descriptor, node_map = state.descriptor, await state.membership.node_map()
    leaving = set(descriptor.clusters).difference(descriptor.shape.clusters)
    members = (node.member for node in node_map.nodes.values())
    return not any(member.replaced and member.cluster in leaving for member in members)


async def end(state: State, request: api.EndSweep) -> api.Cursor:
    """Drops the segments and parts of one page of the garbage whose grace time is over.

    The record in ENDED or RELEASED itself goes only after a sweep that reached every node. Until
    then it is needed to recognise the files on a node that comes back.
    """
    sweep, clock, catalog = await in_force(state, request.sweep), state.clock, state.catalog
    may_forget = (
        request.all_swept
        and await none_may_return(state)
        and not clock.jumped_within(REMEMBER_ENDED_S)
    )

    changes: list[Step[None]] = []

    def change(table: Table[Any], blob: str, old: Garbage, new: Garbage | None) -> None:
        async def unless_renewed(transaction: Transaction) -> None:
            if await transaction.get(table, blob) != old:
                return
            if new:
                transaction.put(table, blob, new)
            else:
                transaction.delete(table, blob)

        changes.append(Step(unless_renewed, [table.key(blob)]))

    async def forget(table: Table[Any], item: tuple[str, Garbage]) -> None:
        blob, ended = item
        if clock.in_future(ended.ended_at):  # The clock was ahead: restart the grace time.
            change(table, blob, ended, replace(ended, ended_at=clock.now()))
            return
        if not is_due(ended, sweep):
            return
        # If others share the blob, the last to leave it writes a record of its own.
        if (
            not ended.collected
            and (last := await unused_since(catalog, blob))
            and is_due(last, sweep)
        ):
            await drop_segments(catalog, f"{blob}/")
            await catalog.clear(PARTS, f"{blob}/")
        is_old = may_forget and ended.ended_at < sweep.began_at - REMEMBER_ENDED_S
        if is_old and not await catalog.get(UNSEALED, blob):  # With that mark it is not yet buried.
            change(table, blob, ended, None)
        elif not ended.collected:
            change(table, blob, ended, replace(ended, collected=True))

    pages, cursor = await garbage_page(catalog, request.after)
    for table, page in () if sweep.dry_run else pages:
        await for_each(page, partial(forget, table), AT_ONCE)
    await run_steps(catalog, changes)
    return api.Cursor(cursor)


async def garbage_page(
    catalog: Catalog, after: str
) -> tuple[list[tuple[Table[Any], list[tuple[str, Garbage]]]], str | None]:
    """Returns a page of ENDED and one of RELEASED, and where the next begin.

    Both tables are named by random ids, so one cursor serves: the end of the shorter page.
    """
    tables: tuple[Table[Any], ...] = (ENDED, RELEASED)
    pages = [await catalog.page(table, PAGE_VERSIONS, after=after) for table in tables]
    cursor = min((page[-1][0] for page in pages if len(page) == PAGE_VERSIONS), default=None)
    cut = [[item for item in page if cursor is None or item[0] <= cursor] for page in pages]
    return list(zip(tables, cut, strict=True)), cursor


def is_swept(node: Node) -> bool:
    """Whether a sweep must visit the node. A drained node that is down is not waited for.

    One on standby is, since it may have seals from before its cluster left, and may be added again.
    """
    return node.up or node.member.role != "drained"


async def _review_upload(state: State, version: str, upload: OpenUpload, node_map: NodeMap) -> None:
    """Gives up an expired upload, and shortens a lease that was set by a clock that was ahead."""
    lease_s, clock = lease_length_s(state, upload), state.clock

    async def shorten(transaction: Transaction) -> None:
        if await transaction.get(UPLOADS, version) == upload:
            transaction.put(UPLOADS, version, replace(upload, expires_at=clock.now() + lease_s))

    if clock.expired(upload.expires_at, lease_s):
        await _give_up(state, version, upload, node_map)
    elif clock.in_future(upload.expires_at - lease_s):
        await state.catalog.transact(shorten)


async def _give_up(state: State, version: str, upload: OpenUpload, node_map: NodeMap) -> None:
    """Closes an expired upload, and makes it garbage unless a node has a seal for it.

    A seal means that the upload was committed and the catalog has since been set back. Its shards
    are then kept, for a rebuild to find. If no seal is found but nodes of several clusters do not
    answer, they might have one, and the upload is left for a later sweep.

    The blob of a rewrite has no seal of its own, so the seals of its version are read instead.
    One that is corrupt proves nothing, since the version had seals before the rewrite. Its node
    counts as one that does not answer. For a pack, the nodes look for any seal that names it.
    """
    sealed_as = upload.rewrites or version

    async def ask(node: Node) -> bool | None:
        if not node.up:
            return None
        if upload.bucket == PACKS_BUCKET:
            pack = BlobName(version)
            answer = await state.nodes.attempt(node.member, IS_PACK_SEALED, pack, ANY_VERSION)
            return answer.sealed if answer else None
        found = await state.nodes.attempt(node.member, READ_SEAL, SealName(sealed_as), sealed_as)
        if found is None or (upload.rewrites and found.state == "corrupt"):
            return None
        return _names(found, version, sealed_as)

    nodes = [node for node in node_map if is_swept(node) and not node.member.out]
    answers = await together(map(ask, nodes))
    sealed = any(answers)
    silent = {
        node.member.cluster for node, answer in zip(nodes, answers, strict=True) if answer is None
    }
    if not sealed and len(silent) > 1:
        return

    async def attempt(transaction: Transaction) -> bool:
        if await transaction.get(UPLOADS, version) != upload:
            return False
        close_upload(transaction, version, upload)
        if not sealed:
            end_version(transaction, version, committed_at=None)
        return True

    if await state.catalog.transact(attempt):
        await tidy_after(state, [version])


def _names(found: FoundSeal, blob: str, version: str) -> bool:
    """Whether what a node has for the version shows that the blob was committed."""
    if found.seal is None:
        return found.state != "missing" and blob == version
    return blob in (found.seal.manifest.version, *found.seal.manifest.blobs)


async def _drop_claim(state: State, key: str) -> None:
    async def attempt(transaction: Transaction) -> None:
        claim = await transaction.get(CLAIMS, key)
        if claim and is_abandoned(state, claim):
            transaction.delete(CLAIMS, key)

    await state.catalog.transact(attempt)


ENDPOINTS: Endpoints = (
    Endpoint(api.BEGIN_SWEEP, begin),
    Endpoint(api.END_SWEEP, end),
)
