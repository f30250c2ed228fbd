"""The client's half of garbage collection. The coordinator decides, and the client carries it out.

One run is called a sweep. It first has the coordinator free the garbage that the catalog knows of,
page by page. Now and then it also makes an *audit*, which has these steps:

- List each node's seals (commit records), and turn into tombstones or drop those that the
  coordinator names.
- List each node's shards, and delete those that the coordinator names. If it names witnesses, which
  are the nodes that should now hold the same chunks, first check that their copies are intact.
- Drop the tombstones, but only if every node was swept completely. Otherwise a node might still
  hold the seal of a deleted version, and a rebuild of the catalog would bring the object back.

Each deletion needs a grant from the coordinator, and a node refuses to delete a shard that was
written after it was listed.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from decastore._session import Session
from decastore_protocol.api import maintenance as api
from decastore_protocol.api import node as node_api
from decastore_protocol.api.coordinator import NodeAddress, Permission
from decastore_protocol.api.reports import GcReport
from decastore_protocol.errors import Conflict, DecastoreError, NoAnswer, NoSpace, UnknownRoute
from decastore_protocol.grants import Operation
from decastore_protocol.net.transport import A, Call, Q
from decastore_protocol.runtime.tasks import for_each

NODES_AT_ONCE = 8
DELETES_AT_ONCE = 4
PAGE_SHARDS = 128
"""This many shards fit in a request, even if each has half the positions of the longest code."""


class _NodeFailed(Exception):
    """A node failed, and the sweep goes on without it. A coordinator's error ends the sweep."""


async def collect_garbage(
    session: Session, grace_s: float, *, dry_run: bool, audit: bool | None = None
) -> GcReport:
    begun = await session.coordinators.call(api.BEGIN_SWEEP, api.BeginSweep(grace_s, dry_run))
    try:
        plan = await session.coordinators.call(api.PLAN_SWEEP, begun.sweep)
    except UnknownRoute:  # A coordinator of the first release.
        return await _Sweep(session, begun).run(from_catalog=False, audit=True)
    audit = plan.audit_due if audit is None or not plan.from_catalog else audit
    # A dry run frees nothing, so an audit would count the same garbage again.
    from_catalog = plan.from_catalog and not (audit and dry_run)
    sweep = _Sweep(session, begun)
    report = await sweep.run(from_catalog=from_catalog, audit=audit)
    listed = sweep.shards_listed if audit else None
    finish = api.FinishSweep(begun.sweep, listed, all_swept=not report.unreachable)
    with suppress(NoSpace):  # With the catalog full, the next sweep makes another audit.
        await session.coordinators.call(api.FINISH_SWEEP, finish)
    return report


class _Sweep:
    def __init__(self, session: Session, begun: api.SweepBegun) -> None:
        self._session = session
        self._ask = session.coordinators.call
        self._sweep = begun.sweep
        self._nodes = begun.nodes
        self._grant = begun.grant
        self._unreachable = {node.name for node in begun.nodes if not node.up}
        self._partly_swept: set[str] = set()
        """Nodes with a folder that could not be listed, or a file that could not be changed."""
        self._first_release: set[str] = set()
        self._with_tombstones: set[str] = set()
        self._deletion_refused = False
        self._shards_freed = self._bytes_freed = self._bytes_waiting = 0
        self._shards_unknown = self._bytes_unknown = 0
        self.shards_listed = 0

    async def run(self, *, from_catalog: bool, audit: bool) -> GcReport:
        if from_catalog:
            await self._collect(api.COLLECT)
            if not (self._unfinished() or self._sweep.dry_run):
                await self._collect(api.COLLECT_TOMBSTONES)
        if audit:  # It meets again whatever is waiting or has failed.
            self._bytes_waiting, self._partly_swept = 0, set()
            await self._on_each_node(self._sweep_seals)
            await self._on_each_node(self._sweep_shards)
            if not (self._unfinished() or self._sweep.dry_run):
                await self._on_each_node(self._drop_tombstones)
        if not self._sweep.dry_run:
            all_swept = not self._unfinished() and not self._deletion_refused
            after: str | None = ""
            while after is not None:
                after = (
                    await self._ask(api.END_SWEEP, api.EndSweep(self._sweep, all_swept, after))
                ).next
        return GcReport(
            dry_run=self._sweep.dry_run,
            shards_freed=self._shards_freed,
            bytes_freed=self._bytes_freed,
            bytes_waiting=self._bytes_waiting,
            shards_unknown=self._shards_unknown,
            bytes_unknown=self._bytes_unknown,
            unreachable=tuple(sorted(self._unfinished())),
            audited=audit,
        )

    async def _collect(self, call: Call[api.CollectPage, api.Collected, Permission]) -> None:
        after: str | None = ""
        while after is not None:
            page = api.CollectPage(self._sweep, after, tuple(sorted(self._unreachable)))
            done = await self._ask(call, page)
            self._shards_freed += done.shards_freed
            self._bytes_freed += done.bytes_freed
            self._bytes_waiting += done.bytes_waiting
            self._unreachable.update(done.silent)
            self._partly_swept.update(done.refused)
            after = done.next

    def _unfinished(self) -> set[str]:
        """The nodes not fully swept.

        They may hold seals of deleted versions, so tombstones must stay.
        """
        return self._unreachable | self._partly_swept

    async def _on_each_node(self, act: Callable[[NodeAddress], Awaitable[None]]) -> None:
        async def attempt(node: NodeAddress) -> None:
            try:
                await act(node)
            except _NodeFailed:
                self._unreachable.add(node.name)

        reachable = [node for node in self._nodes if node.name not in self._unreachable]
        await for_each(reachable, attempt, NODES_AT_ONCE)

    async def _sweep_shards(self, node: NodeAddress) -> None:
        after: str | None = ""
        while after is not None:
            listing = node_api.ListFiles(after, PAGE_SHARDS)
            page = await self._list(node, node_api.SCAN, node_api.LIST, listing)
            verdicts = await self._ask(
                api.JUDGE_SHARDS, api.JudgeShards(self._sweep, node.id, page.shards)
            )
            self._grant, after = verdicts.grant, page.next
            self.shards_listed += len(page.shards)
            self._bytes_waiting += verdicts.bytes_waiting
            self._shards_unknown += verdicts.shards_unknown
            self._bytes_unknown += verdicts.bytes_unknown
            await for_each(verdicts.deletions, lambda d: self._delete(node, d), DELETES_AT_ONCE)

    async def _delete(self, node: NodeAddress, deletion: api.ShardDeletion) -> None:
        freed_bytes: int | None = None
        if await self._witnessed(deletion):
            freed_bytes = (
                deletion.size_bytes if self._sweep.dry_run else await self._freed(node, deletion)
            )
        if freed_bytes is None:
            self._bytes_waiting += deletion.size_bytes
        else:
            self._shards_freed += 1
            self._bytes_freed += freed_bytes

    async def _freed(self, node: NodeAddress, deletion: api.ShardDeletion) -> int | None:
        """Deletes a shard and returns the bytes freed.

        None if it was rewritten or cannot be deleted.
        """
        try:
            freed = await self._session.nodes.call(
                node, deletion.grant, node_api.DELETE, deletion.order
            )
        except (Conflict, NoSpace):
            self._deletion_refused = True
            return None
        except DecastoreError as error:
            self._note_refusal(node, error)
            return None
        return freed.size_bytes

    async def _witnessed(self, deletion: api.ShardDeletion) -> bool:
        """Whether every node that should hold these chunks now confirms that it has them intact."""
        with suppress(_NodeFailed):
            for witness in deletion.witnesses:
                question = node_api.CheckShard(deletion.order.name)
                checked = await self._call(witness.node, deletion.grant, node_api.CHECK, question)
                if not checked.intact_under(deletion.digest).issuperset(witness.positions):
                    return False
            return True
        return False

    async def _drop_tombstones(self, node: NodeAddress) -> None:
        if node.id in self._with_tombstones:
            await self._sweep_seals(node, all_swept=True)

    async def _sweep_seals(self, node: NodeAddress, *, all_swept: bool = False) -> None:
        async def obey(order: api.SealOrder) -> None:
            call = self._session.nodes.call
            try:
                if order.action == "bury":
                    await call(node, order.grant, node_api.BURY_SEAL, order.name)
                else:
                    freed = await call(node, order.grant, node_api.DROP_SEAL, order.name)
                    self._bytes_freed += freed.size_bytes
            except DecastoreError as error:
                self._note_refusal(node, error)

        after: str | None = None if self._sweep.dry_run else ""
        while after is not None:
            listing = node_api.ListFiles(after)
            page = await self._list(node, node_api.SCAN_SEALS, node_api.LIST_SEALS, listing)
            seals = tuple(seal for seal in page.seals if seal.deleted or not all_swept)
            verdicts = await self._ask(
                api.JUDGE_SEALS, api.JudgeSeals(self._sweep, node.id, seals, all_swept)
            )
            self._grant, after = verdicts.grant, page.next
            if verdicts.tombstones_left:
                self._with_tombstones.add(node.id)
            await for_each(verdicts.orders, obey, DELETES_AT_ONCE)

    def _note_refusal(self, node: NodeAddress, error: DecastoreError) -> None:
        """Notes that a node refused to change one file, or raises _NodeFailed if it did not
        answer.
        """
        if isinstance(error, NoAnswer):
            raise _NodeFailed from error
        self._partly_swept.add(node.name)

    async def _list(
        self,
        node: NodeAddress,
        scan: Call[node_api.ListFiles, Any, Operation],
        plain: Call[node_api.ListFiles, A, Operation],
        listing: node_api.ListFiles,
    ) -> A:
        """Returns one page of a node's files.

        The `scan` route also reports the folders that the node could not read. A node of the first
        release lacks it, and is asked through `plain`.
        """
        if node.id not in self._first_release:
            try:
                answer = await self._session.nodes.call(node, self._grant, scan, listing)
            except UnknownRoute:
                self._first_release.add(node.id)
            except DecastoreError as error:
                raise _NodeFailed from error
            else:
                if answer.unreadable:
                    self._partly_swept.add(node.name)
                page: A = answer.page
                return page
        return await self._call(node, self._grant, plain, listing)

    async def _call(
        self, node: NodeAddress, grant: str, call: Call[Q, A, Operation], question: Q
    ) -> A:
        try:
            return await self._session.nodes.call(node, grant, call, question)
        except DecastoreError as error:
            raise _NodeFailed from error
