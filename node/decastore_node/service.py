"""A node's routes: each checks its grant, then does its disk work in a thread."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import TypeVar

from decastore_node.blobs import drop_blobs
from decastore_node.combining import Combiner, check_order
from decastore_node.folder import DataFolder
from decastore_node.heartbeat import Heartbeats
from decastore_node.metrics import Tally, node_metrics
from decastore_node.registry import RegistryFile
from decastore_node.seals import Seals
from decastore_node.shards import AREAS, Shards
from decastore_protocol.api import node as node_api
from decastore_protocol.api.combining import COMBINE_NEEDS, Combine
from decastore_protocol.errors import (
    AccessDenied,
    CorruptData,
    InvalidRequest,
    UnknownFormat,
    Unreachable,
)
from decastore_protocol.formats.encoding import convert
from decastore_protocol.formats.envelope import PREFIX_BYTES
from decastore_protocol.formats.registry import MERGE_REGISTRY, READ_REGISTRY
from decastore_protocol.formats.shard import StripeHeader, decode_head, head_size
from decastore_protocol.grants import ANY_VERSION, Grant, NodeSecret, Operation, same_secret
from decastore_protocol.net.routes import LIVENESS, Handler, Request, Response, Routes, liveness
from decastore_protocol.net.transport import A, Call, Nothing, Q
from decastore_protocol.runtime.metrics import METRICS, ServerMetrics

T = TypeVar("T")

MAX_CONCURRENT_WRITES = 32
SLOW_SENDER_S = 0.25


class NodeService:
    def __init__(self, folder: DataFolder, secret: NodeSecret, heartbeats: Heartbeats) -> None:
        self._folder = folder
        self._secret = secret
        self._heartbeats = heartbeats
        self._shards = Shards(folder)
        self._seals = Seals(folder)
        self._receipts = asyncio.Semaphore(MAX_CONCURRENT_WRITES)
        self._disk_writes = asyncio.Semaphore(MAX_CONCURRENT_WRITES)
        self._tally = Tally()
        self._combiner = Combiner(folder, heartbeats.transport, self._tally)
        self._metrics = ServerMetrics()

    def routes(self) -> Routes:
        shards, seals = self._shards, self._seals
        routes: dict[tuple[str, str], Handler] = {
            LIVENESS: liveness,
            METRICS: self._show_metrics,
            ("POST", node_api.WRITE_PATH): self._write,
            ("POST", node_api.READ_PATH): self._read,
            ("POST", node_api.COMBINE_PATH): self._combine,
        }

        def route(
            call: Call[Q, A, Operation], version_of: Callable[[Q], str], answer: Callable[[Q], A]
        ) -> None:
            async def handle(request: Request) -> Response:
                grant = await self._authorize(request, call.needs)
                asked = await request.message(call.question)
                grant.require_version(version_of(asked))
                return Response.of(await asyncio.to_thread(answer, asked))

            routes["POST", call.path] = handle

        route(node_api.IDENTIFY, _any_version, self._identify)
        route(node_api.CHECK, lambda q: q.name.version, self._check)
        route(
            node_api.LIST,
            _any_version,
            lambda q: shards.list(q.after, q.limit, q.after_version),
        )
        route(node_api.DELETE, lambda q: q.name.version, lambda q: node_api.Freed(shards.delete(q)))
        route(
            node_api.DROP_SHARDS,
            _any_version,
            lambda q: node_api.Freed(shards.drop(q)),
        )
        route(node_api.PUT_SEAL, lambda q: q.seal.manifest.version, self._put_seal)
        route(
            node_api.PUT_SEAL_V1,
            lambda q: q.seal.manifest.version,
            lambda q: self._put_seal(convert(q, node_api.PutSeal)),
        )
        route(node_api.READ_SEAL_V1, lambda q: q.version, self._read_seal_v1)
        route(node_api.READ_SEAL, lambda q: q.version, lambda q: seals.read([q.version])[0])
        route(
            node_api.LIST_SEALS,
            _any_version,
            lambda q: seals.page(q.after, q.limit, q.after_version),
        )
        route(node_api.BURY_SEAL, lambda q: q.version, lambda q: _done(seals.bury, [q.version]))
        route(node_api.DROP_SEAL, lambda q: q.version, lambda q: node_api.Freed(seals.drop([q])))
        route(
            node_api.SCAN,
            _any_version,
            lambda q: shards.scan(q.after, q.limit, q.after_version),
        )
        route(
            node_api.SCAN_SEALS,
            _any_version,
            lambda q: seals.scan(q.after, q.limit, q.after_version),
        )
        route(node_api.SALVAGE, lambda q: q.name.version, self._salvage)
        route(node_api.READ_SLICES, lambda q: q.name.version, self._read_slices)
        route(node_api.PUT_SEALS, _any_version, lambda q: _done(seals.put, q.seals))
        route(node_api.SEAL_STATES, _any_version, self._seal_states)
        route(node_api.IS_PACK_SEALED, _any_version, self._is_pack_sealed)
        route(node_api.BURY_SEALS, _any_version, lambda q: _done(seals.bury, q.versions))
        route(node_api.DROP_TOMBSTONES, _any_version, self._drop_tombstones)
        route(
            node_api.DROP_OUTDATED_SEALS,
            _any_version,
            lambda q: _done(seals.drop_outdated, q.generations),
        )
        route(node_api.DROP_BLOBS, _any_version, lambda q: drop_blobs(self._folder, q))
        route(node_api.PRUNE_FOLDERS, _any_version, self._prune_folders)
        registry = RegistryFile(self._folder)
        route(MERGE_REGISTRY, _any_version, registry.merge)
        route(READ_REGISTRY, _any_version, lambda _: registry.read())
        return self._metrics.measuring(routes)

    async def _show_metrics(self, request: Request) -> Response:
        if not same_secret(request.bearer, self._secret.metrics_token):
            raise AccessDenied(
                "This needs the metrics token, from the coordinator's metrics.token."
            )
        return self._metrics.page(node_metrics(self._folder, self._tally))

    async def _write(self, request: Request) -> Response:
        grant = await self._authorize(request, Operation.WRITE)
        prefix = await request.body.exactly(PREFIX_BYTES)
        header = decode_head(prefix + await request.body.exactly(head_size(prefix) - PREFIX_BYTES))
        grant.require_version(header.stripe.name.version)
        self._require_ours(header.stripe, header.positions)
        async with self._write_slot():
            size = header.stripe.chunk_bytes
            chunks = {position: await request.body.pieces(size) for position in header.positions}
            await request.body.end()
        async with self._disk_writes:
            held = await asyncio.to_thread(self._shards.write, header.stripe, chunks)
        self._tally.bytes_received += header.chunks_bytes
        return Response.of(node_api.Held(held))

    @asynccontextmanager
    async def _write_slot(self) -> AsyncIterator[None]:
        """Limits how many shards are received at once. A slow sender goes on without its slot.

        While the disk is behind, no more are received.
        """
        await self._receipts.acquire()
        with ExitStack() as slot:
            slot.callback(self._receipts.release)
            async with self._disk_writes:
                slot.callback(
                    asyncio.get_running_loop().call_later(SLOW_SENDER_S, slot.close).cancel
                )
            yield

    async def _read(self, request: Request) -> Response:
        grant = await self._authorize(request, Operation.READ)
        asked = await request.message(node_api.ReadChunks)
        grant.require_version(asked.name.version)
        if list(asked.positions) != sorted(set(asked.positions)):
            raise InvalidRequest("Ask for each position once, in ascending order.")
        table, runs = await asyncio.to_thread(self._shards.read, asked.name, asked.positions)
        found = {position for run in runs for position in run}
        self._tally.chunks_served += len(found)
        self._tally.bytes_served += sum(map(len, runs.values()))
        present = bytes(1 if position in found else 0 for position in asked.positions)
        return Response([present + table, *runs.values()])

    async def _combine(self, request: Request) -> Response:
        grant = await self._authorize(request, COMBINE_NEEDS)
        order = await request.message(Combine)
        grant.require_version(order.name.version)
        check_order(order)
        return Response([], more=self._combiner.reply(order, request.bearer))

    def _identify(self, _: Nothing) -> node_api.Identity:
        self._folder.require_present()
        node, tally = self._folder.identity.node, self._tally
        incarnation = self._heartbeats.incarnation
        return node_api.Identity(node, incarnation, tally.chunks_served, tally.bytes_served)

    def _check(self, asked: node_api.CheckShard) -> node_api.Checked:
        checked = self._shards.check(asked.name, asked.quarantine)
        if checked.corrupt or checked.unreadable:
            self._tally.damaged_shards += 1
        return checked

    def _salvage(self, asked: node_api.SalvageChunks) -> node_api.Salvaged:
        salvaged = self._shards.salvage(asked)
        self._tally.chunks_served += len(salvaged.chunks)
        self._tally.bytes_served += len(salvaged.chunks) * asked.chunk_bytes
        return salvaged

    def _put_seal(self, asked: node_api.PutSeal) -> Nothing:
        return _done(self._seals.put, [asked])

    def _read_seal_v1(self, asked: node_api.SealName) -> node_api.FoundSealV1:
        try:
            return convert(self._seals.read([asked.version])[0], node_api.FoundSealV1)
        except CorruptData:
            raise UnknownFormat("The seal is of format 2. Upgrade decastore.") from None

    def _seal_states(self, asked: node_api.Versions) -> node_api.SealStates:
        return node_api.SealStates(
            tuple(
                (found.state, found.seal.manifest.generation if found.seal else 0)
                for found in self._seals.read(asked.versions)
            )
        )

    def _is_pack_sealed(self, asked: node_api.BlobName) -> node_api.BlobSealed:
        return node_api.BlobSealed(self._seals.table.names_pack(asked.blob))

    def _drop_tombstones(self, asked: node_api.Versions) -> node_api.Freed:
        names = [node_api.SealName(version, deleted=True) for version in asked.versions]
        return node_api.Freed(self._seals.drop(names))

    def _read_slices(self, asked: node_api.ReadSlices) -> node_api.Slices:
        slices = self._shards.slices(asked)
        self._tally.bytes_served += sum(map(len, slices.pieces))
        return slices

    def _prune_folders(self, _: Nothing) -> Nothing:
        for area in (*AREAS, "seals"):
            self._folder.prune(area)
        return Nothing()

    async def _authorize(self, request: Request, operation: Operation) -> Grant:
        identity = self._folder.identity
        if identity.store is None:
            raise AccessDenied("This node has not joined a store yet.")
        grant = self._secret.authenticate(identity.store, request.bearer)
        in_time = await self._heartbeats.accepts_expiry(grant.expires_at)
        grant.require(operation, expired=not in_time)
        if request.headers.get(node_api.NODE_HEADER) != identity.node:
            raise Unreachable(f"Another node, {self._folder.name}, now has that address.")
        return grant

    def _require_ours(self, stripe: StripeHeader, positions: tuple[int, ...]) -> None:
        identity = self._folder.identity
        if stripe.store != identity.store:
            raise InvalidRequest("The shard belongs to another store.")
        for position in positions:
            if (cluster := stripe.profile.cluster_of(position)) != identity.cluster:
                raise InvalidRequest(
                    f"Chunk {position} belongs in cluster {cluster}, and this node is in "
                    f"{identity.cluster}."
                )


def _any_version(_: object) -> str:
    return ANY_VERSION


def _done(act: Callable[[T], None], argument: T) -> Nothing:
    act(argument)
    return Nothing()
