"""The verdict on each shard that a node has listed."""

from typing import Literal

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import CLAIMS, ENDED, MANIFESTS, SEGMENTS, UPLOADS
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage.sweeps import frees_nothing, in_force, is_due
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.repair.holdings import drop_segments, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api import maintenance as api
from decastore_protocol.api.node import DeleteChunks, ShardEntry
from decastore_protocol.formats.records import Manifest
from decastore_protocol.grants import ANY_VERSION, Operation
from decastore_protocol.limits import SEGMENT_STRIPES

Verdict = api.ShardDeletion | Literal["needed", "waiting", "unknown"]


async def judge(state: State, request: api.JudgeShards) -> api.ShardVerdicts:
    request = replace(request, sweep=await in_force(state, request.sweep))
    classifier = _GarbageClassifier(state, request, await state.membership.node_map())
    verdicts = [(await classifier.verdict(entry), entry.size_bytes) for entry in request.shards]
    unknown = [size_bytes for verdict, size_bytes in verdicts if verdict == "unknown"]
    return api.ShardVerdicts(
        deletions=tuple(
            verdict for verdict, _ in verdicts if isinstance(verdict, api.ShardDeletion)
        ),
        bytes_waiting=sum(size_bytes for verdict, size_bytes in verdicts if verdict == "waiting"),
        shards_unknown=len(unknown),
        bytes_unknown=sum(unknown),
        grant=state.signer.grant(Operation.LIST, ANY_VERSION),
    )


class _GarbageClassifier:
    def __init__(self, state: State, request: api.JudgeShards, node_map: NodeMap) -> None:
        self._state = state
        self._catalog = state.catalog
        self._sweep = request.sweep
        self._node = request.node
        self._node_map = node_map

    async def verdict(self, entry: ShardEntry) -> Verdict:
        version = entry.name.version
        manifest = await self._catalog.get(MANIFESTS, version)
        if manifest is None:
            # In the order of a version's life, so that one which moves on meanwhile is found.
            if await self._catalog.get(UPLOADS, version) or await self._catalog.get(
                MANIFESTS, version
            ):
                return "needed"
            ended = await self._catalog.get(ENDED, version)
            if ended is None:
                return "unknown"
            return self._deletion(entry) if is_due(ended, self._sweep) else "waiting"
        if all(part.number != entry.name.part for part in manifest.parts):
            return await self._unused_part(entry, manifest)
        return await self._surplus(entry)

    async def _unused_part(self, entry: ShardEntry, manifest: Manifest) -> Verdict:
        if frees_nothing(self._sweep):
            return "waiting"
        if not self._sweep.dry_run:
            await drop_segments(self._catalog, f"{manifest.version}/{entry.name.part:08x}/")
        return self._deletion(entry)

    async def _surplus(self, entry: ShardEntry) -> Verdict:
        """Chunks that are placed elsewhere, and damaged files whose stripe is whole again.

        The claim is read before the segment. A move that wrote to this shard before it was listed
        is thus seen in one or the other; one that writes later changes its write id.
        """
        key = segment_key(entry.name.segment)
        claimed = await self._catalog.get(CLAIMS, key)
        segment = await self._catalog.get(SEGMENTS, key)
        if segment is None or entry.name.stripe % SEGMENT_STRIPES >= len(segment.stripes):
            return "unknown"
        shares = (await self._state.layouts.placement(segment.placement)).shares()
        own = shares.pop(self._node, ()) if not entry.quarantined else ()
        surplus = set(entry.positions).difference(own)
        if own and not surplus:
            return "needed"
        if self._state.clock.in_future(segment.moved_at) and not self._sweep.dry_run:
            await self._restart_grace(key)
        copies = {
            node: positions
            for node, share in shares.items()
            if (positions := tuple(p for p in share if p in surplus or not entry.positions))
        }
        if (
            claimed
            or segment.moved_at > self._sweep.horizon
            or not all(map(self._node_map.is_up, copies))
        ):
            return "waiting"
        witnesses = (api.Witness(self._node_map.nodes[n].address, p) for n, p in copies.items())
        digest = segment.stripes[entry.name.stripe % SEGMENT_STRIPES].digest
        return self._deletion(entry, own, tuple(witnesses), digest)

    async def _restart_grace(self, key: str) -> None:
        """For a segment that was moved while the clock was ahead."""

        async def attempt(transaction: Transaction) -> None:
            if segment := await transaction.get(SEGMENTS, key):
                transaction.put(SEGMENTS, key, replace(segment, moved_at=self._state.clock.now()))

        await self._catalog.transact(attempt)

    def _deletion(
        self,
        entry: ShardEntry,
        keep: tuple[int, ...] = (),
        witnesses: tuple[api.Witness, ...] = (),
        digest: bytes = b"",
    ) -> api.ShardDeletion:
        order = DeleteChunks(entry.name, entry.write_id, keep, entry.quarantined)
        kept = len(set(keep).intersection(entry.positions))
        size_bytes = entry.size_bytes - entry.size_bytes * kept // max(1, len(entry.positions))
        grant = self._state.signer.grant(Operation.DELETE | Operation.CHECK, entry.name.version)
        return api.ShardDeletion(order, size_bytes, grant, witnesses, digest)


ENDPOINTS: Endpoints = (Endpoint(api.JUDGE_SHARDS, judge),)
