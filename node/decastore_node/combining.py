"""Carries out an order to combine chunks. The protocol's `api.combining` describes it.

The node understands nothing of the code. It checks each chunk where it reads it. A sum cannot be
checked, but nothing is stored unless it matches the stripe's checksum from put time, so a wrong
helper or a wrong matrix only makes the order fail.

An order that asks other nodes for sums waits for them while it holds its memory. So those orders
and the others have separate slots, or two nodes could wait for each other for ever.
"""

import asyncio
import mmap
from collections.abc import AsyncGenerator, Callable
from contextlib import AsyncExitStack, suppress
from functools import cache, partial
from typing import TypeVar

from msgspec.structs import replace

from decastore_coding.errors import CodingError
from decastore_coding.kernels.program import Kernel, Product, Program
from decastore_node.folder import DataFolder
from decastore_node.metrics import Tally
from decastore_node.peers import STALL_S, PeerCalls
from decastore_node.registry import RegistryFile
from decastore_node.shards import Shards
from decastore_protocol.api import combining as api
from decastore_protocol.api.batches import Refusal
from decastore_protocol.api.node import COMBINE_PATH, READ_PATH, WRITE_PATH, ReadChunks
from decastore_protocol.errors import CorruptData, DecastoreError, InvalidRequest, NotFound
from decastore_protocol.formats.encoding import Bytes, encode
from decastore_protocol.formats.records import CHECKSUM_BYTES
from decastore_protocol.formats.shard import (
    ShardHeader,
    StripeHeader,
    chunk_is_intact,
    encode_head,
    table_digest,
)
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net.transport import Transport
from decastore_protocol.runtime.tasks import cancel_all, together

T = TypeVar("T")

ORDERS_AT_ONCE = 3
"""Of each kind. A repairer has as many stripes in flight."""
KEEP_ALIVE_EVERY_S = 2.0
CACHED_MATRICES = 4


class Combiner:
    def __init__(self, folder: DataFolder, transport: Transport, tally: Tally) -> None:
        self.folder = folder
        self.shards = Shards(folder)
        self.tally = tally
        self._transport = transport
        self._slots = {kind: asyncio.Semaphore(ORDERS_AT_ONCE) for kind in (False, True)}

    async def reply(self, order: api.Combine, grant: str) -> AsyncGenerator[bytes, None]:
        """Yields the body of the reply. Closing it stops the work."""
        async with AsyncExitStack() as slot:
            working = asyncio.ensure_future(self._work(order, grant, slot))
            try:
                while not (await asyncio.wait([working], timeout=KEEP_ALIVE_EVERY_S))[0]:
                    yield api.KEEP_ALIVE
            finally:
                await cancel_all([working])
            outcome, results = working.result()
            yield api.framed(outcome)
            for result in results:
                yield bytes(result)

    async def _work(
        self, order: api.Combine, grant: str, slot: AsyncExitStack
    ) -> tuple[api.Combined, list[memoryview]]:
        await slot.enter_async_context(self._slots[bool(order.sums)])
        job: _Job | None = None
        try:
            registry = await _in_thread(RegistryFile(self.folder).read)
            job = _Job(self, order, PeerCalls(self._transport, registry, grant))
            results = await job.run()
            return job.outcome(), results
        except DecastoreError as error:
            refusal = Refusal.of(error)
        except (OSError, CodingError) as error:  # A timeout is an OSError too.
            reason = getattr(error, "strerror", None) or str(error) or "its disk hangs"
            refusal = Refusal.of(DecastoreError(f"Node {self.folder.name} has failed: {reason}."))
        return replace(job.outcome() if job else api.Combined(), refusal=refusal), []


def check_order(order: api.Combine) -> None:
    """Raises InvalidRequest unless the order makes sense and fits the node's limits."""
    length, columns = order.profile.length, _columns(order)
    stored = order.destination.shares if order.destination else ()
    shares = [*order.chunks, *stored, *(share for each in order.sums for share in each.chunks)]
    if not 0 < order.data_bytes <= order.profile.stripe_data_bytes or not all(
        each.positions
        and list(each.positions) == sorted(set(each.positions))
        and each.positions[-1] < length
        for each in shares
    ):
        raise InvalidRequest("The order does not fit its stripe.")
    if (
        not 0 < columns <= length
        or len(order.matrix) % columns
        or not all(each.count for each in order.sums)
    ):
        raise InvalidRequest("The matrix needs a column for each chunk and for each sum.")
    rows = len(order.matrix) // columns
    distinct = {position for share in stored for position in share.positions}
    if order.destination and not rows == len(distinct) == api.count_chunks(stored):
        raise InvalidRequest("The matrix needs a row for each chunk that is to be stored.")
    chunk_bytes = order.profile.chunk_bytes_for(order.data_bytes)
    if rows > length or (columns + rows) * chunk_bytes > api.MAX_COMBINED_BYTES:
        raise InvalidRequest("The order needs more memory than a node gives to one.")


class _Job:
    def __init__(self, node: Combiner, order: api.Combine, peers: PeerCalls) -> None:
        self._node = node
        self._own_id = node.folder.identity.node
        self._order = order
        self._peers = peers
        self._chunk_bytes = order.profile.chunk_bytes_for(order.data_bytes)
        self._checksums = b""
        self._sum_bytes = 0
        self._damaged: set[int] = set()

    def outcome(self) -> api.Combined:
        return api.Combined(self._checksums, self._sum_bytes, None, tuple(sorted(self._damaged)))

    async def run(self) -> list[memoryview]:
        """Returns the results, or none if they have been stored."""
        order, columns = self._order, _columns(self._order)
        rows, size = len(order.matrix) // columns, self._chunk_bytes
        kernel = await _in_thread(_kernel)
        buffer = _blank_memory((columns + rows) * size)
        slots = [buffer[start : start + size] for start in range(0, len(buffer), size)]
        unfilled = iter(slots)
        fetches = [
            self._fetch(each, [next(unfilled) for _ in each.positions]) for each in order.chunks
        ]
        fetches += [
            self._ask(each, [next(unfilled) for _ in range(each.count)]) for each in order.sums
        ]
        await together(fetches)
        product = Product(order.matrix, tuple(range(columns)), tuple(range(columns, len(slots))))
        await _in_thread(partial(kernel.run, Program([product]), slots))
        if order.destination is None:
            return slots[columns:]
        await self._store(order.destination, slots[columns:])
        return []

    async def _fetch(self, share: api.Share, targets: list[memoryview]) -> None:
        read = self._read_own if share.node == self._own_id else self._read_peers
        try:
            table = await read(share, targets)
        except (NotFound, CorruptData):
            table = b""
        self._learn(table)
        if damaged := await self._mismatches(
            table, dict(zip(share.positions, targets, strict=True))
        ):
            self._damaged.update(damaged)
            raise CorruptData(f"Node {self._peers.member(share.node).name} has damaged chunks.")

    async def _read_own(self, share: api.Share, targets: list[memoryview]) -> bytes:
        def read() -> bytes:
            table, chunks = self._node.shards.chunks(self._order.name, share.positions)
            for position, target in zip(share.positions, targets, strict=True):
                if len(chunks.get(position, b"")) == len(target):
                    target[:] = chunks[position]
            return table

        table = await _in_thread(read)
        self._node.tally.chunks_served += len(targets)
        self._node.tally.bytes_served += len(targets) * self._chunk_bytes
        return table

    async def _read_peers(self, share: api.Share, targets: list[memoryview]) -> bytes:
        asked = encode(ReadChunks(self._order.name, share.positions))
        async with self._peers.post(share.node, READ_PATH, [asked]) as body:
            present = await body.exactly(len(targets))
            table = await body.exactly(CHECKSUM_BYTES * self._order.profile.length)
            async for _ in body.fill_each([t for t, p in zip(targets, present, strict=True) if p]):
                pass
            await body.end()
        return table

    async def _ask(self, sums: api.AskedSums, targets: list[memoryview]) -> None:
        order = replace(
            self._order, chunks=sums.chunks, matrix=sums.matrix, sums=(), destination=None
        )
        async with self._peers.post(sums.node, COMBINE_PATH, [encode(order)]) as body:
            outcome = await api.read_combined(body)
            if outcome.refusal:
                self._damaged.update(outcome.damaged)
                raise DecastoreError(outcome.refusal.message)
            self._learn(outcome.checksums)
            async for _ in body.fill_each(targets):
                self._sum_bytes += self._chunk_bytes
            await body.end()

    async def _store(self, destination: api.Destination, results: list[memoryview]) -> None:
        order, folder = self._order, self._node.folder
        positions = sorted(p for share in destination.shares for p in share.positions)
        chunks = dict(zip(positions, results, strict=True))
        if await self._mismatches(self._checksums, chunks):
            raise CorruptData(
                "A rebuilt chunk fails its checksum, so some helper sent a wrong sum."
            )
        if {order.profile.cluster_of(p) for p in positions} != {folder.identity.cluster}:
            raise InvalidRequest(f"Node {folder.name} stores results only in its own cluster.")
        stripe = StripeHeader(
            store=folder.identity.store or "",
            bucket=destination.bucket,
            key=destination.key,
            name=order.name,
            profile=order.profile,
            data_bytes=order.data_bytes,
            checksums=self._checksums,
        )

        async def store(share: api.Share) -> None:
            if share.node == self._own_id:
                own = {position: [chunks[position]] for position in share.positions}
                await _in_thread(partial(self._node.shards.write, stripe, own))
                self._node.tally.bytes_received += len(own) * self._chunk_bytes
                return
            head = encode_head(ShardHeader(stripe, share.positions))
            shard: list[Bytes] = [head, *(chunks[position] for position in share.positions)]
            async with self._peers.post(share.node, WRITE_PATH, shard) as body:
                await body.whole(MAX_REQUEST_BYTES)

        await together(map(store, destination.shares))

    def _learn(self, table: bytes) -> None:
        if table_digest(table) == self._order.digest:
            self._checksums = table

    async def _mismatches(self, table: bytes, chunks: dict[int, memoryview]) -> list[int]:
        """The positions whose chunks fail the table: all, if that is not the one from put time."""
        if table_digest(table) != self._order.digest:
            return list(chunks)
        name = self._order.name
        return await _in_thread(
            lambda: [
                p for p, chunk in chunks.items() if not chunk_is_intact(name, table, p, [chunk])
            ]
        )


async def _in_thread(work: Callable[[], T]) -> T:
    """A hung disk can fill the pool of threads. The order must then fail, and not show life."""
    async with asyncio.timeout(STALL_S):
        return await asyncio.to_thread(work)


def _blank_memory(size_bytes: int) -> memoryview:
    """A bytearray would fault in every page at once, before anything has been asked for."""
    memory = mmap.mmap(-1, size_bytes, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # Where there are huge pages, they fault less.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


def _columns(order: api.Combine) -> int:
    return api.count_chunks(order.chunks) + sum(each.count for each in order.sums)


@cache
def _kernel() -> Kernel:
    """Loaded by the first order, so that a node which gets none pays nothing for it."""
    from decastore_coding.kernels.native import load_isal

    return load_isal(CACHED_MATRICES)
