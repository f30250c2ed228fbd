"""A node's routes: each checks its grant, then does its disk work in a thread."""

import asyncio

from decastore_node.folder import DataFolder
from decastore_node.heartbeat import Heartbeats
from decastore_node.metrics import Tally, node_metrics
from decastore_node.shards import Shards
from decastore_protocol import node_api
from decastore_protocol.errors import AccessDenied, InvalidRequest, Unreachable
from decastore_protocol.grants import Grant, NodeSecret, Operation, same_secret
from decastore_protocol.metrics import METRICS, ServerMetrics
from decastore_protocol.net.routes import LIVENESS, Request, Response, Routes, liveness
from decastore_protocol.shard import PREFIX_BYTES, StripeHeader, decode_head, head_size

MAX_CONCURRENT_WRITES = 32


class NodeService:
    def __init__(self, folder: DataFolder, secret: NodeSecret, heartbeats: Heartbeats) -> None:
        self._folder = folder
        self._secret = secret
        self._heartbeats = heartbeats
        self._shards = Shards(folder)
        self._writes = asyncio.Semaphore(MAX_CONCURRENT_WRITES)
        self._tally = Tally()
        self._metrics = ServerMetrics()

    def routes(self) -> Routes:
        routes: Routes = {
            LIVENESS: liveness,
            METRICS: self._show_metrics,
            ("POST", node_api.IDENTIFY.path): self._identify,
            ("POST", node_api.WRITE_PATH): self._write,
            ("POST", node_api.READ_PATH): self._read,
            ("POST", node_api.CHECK.path): self._check,
            ("POST", node_api.LIST.path): self._list,
            ("POST", node_api.DELETE.path): self._delete,
        }
        return self._metrics.measuring(routes)

    async def _show_metrics(self, request: Request) -> Response:
        if not same_secret(request.bearer, self._secret.metrics_token):
            raise AccessDenied(
                "This needs the metrics token, from the coordinator's metrics.token."
            )
        return self._metrics.page(node_metrics(self._folder, self._tally))

    async def _identify(self, request: Request) -> Response:
        self._authorize(request, node_api.IDENTIFY.needs)
        await asyncio.to_thread(self._folder.require_present)
        return Response.of(
            node_api.Identity(
                self._folder.identity.node,
                self._heartbeats.incarnation,
                self._tally.chunks_served,
                self._tally.bytes_served,
            )
        )

    async def _write(self, request: Request) -> Response:
        grant = self._authorize(request, Operation.WRITE)
        prefix = await request.body.exactly(PREFIX_BYTES)
        header = decode_head(prefix + await request.body.exactly(head_size(prefix) - PREFIX_BYTES))
        grant.require_version(header.stripe.name.version)
        self._require_ours(header.stripe, header.positions)
        async with self._writes:
            size = header.stripe.chunk_bytes
            chunks = {position: await request.body.pieces(size) for position in header.positions}
            await request.body.end()
            held = await asyncio.to_thread(self._shards.write, header.stripe, chunks)
        self._tally.bytes_received += header.chunks_bytes
        return Response.of(node_api.Held(held))

    async def _read(self, request: Request) -> Response:
        grant = self._authorize(request, Operation.READ)
        asked = await request.message(node_api.ReadChunks)
        grant.require_version(asked.name.version)
        if list(asked.positions) != sorted(set(asked.positions)):
            raise InvalidRequest("Ask for each position once, in ascending order.")
        table, chunks = await asyncio.to_thread(self._shards.read, asked.name, asked.positions)
        self._tally.chunks_served += len(chunks)
        self._tally.bytes_served += sum(map(len, chunks.values()))
        present = bytes(position in chunks for position in asked.positions)
        return Response([present + table, *chunks.values()])

    async def _check(self, request: Request) -> Response:
        grant = self._authorize(request, node_api.CHECK.needs)
        asked = await request.message(node_api.CheckShard)
        grant.require_version(asked.name.version)
        checked = await asyncio.to_thread(self._shards.check, asked.name, asked.quarantine)
        self._tally.damaged_shards += bool(checked.corrupt or checked.unreadable)
        return Response.of(checked)

    async def _list(self, request: Request) -> Response:
        self._authorize(request, node_api.LIST.needs)
        asked = await request.message(node_api.ListShards)
        return Response.of(await asyncio.to_thread(self._shards.list, asked.after, asked.limit))

    async def _delete(self, request: Request) -> Response:
        grant = self._authorize(request, node_api.DELETE.needs)
        order = await request.message(node_api.DeleteChunks)
        grant.require_version(order.name.version)
        return Response.of(node_api.Freed(await asyncio.to_thread(self._shards.delete, order)))

    def _authorize(self, request: Request, operation: Operation) -> Grant:
        identity = self._folder.identity
        if identity.store is None:
            raise AccessDenied("This node has not joined a store yet.")
        grant = self._secret.verify(
            identity.store, request.bearer, operation, self._heartbeats.now()
        )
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
