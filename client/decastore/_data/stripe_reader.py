"""Reads chosen chunks of one stripe into memory, and decodes those that cannot be read.

A fetch makes a decoding plan from what is known to be lost, and reads the chunks that the plan
needs. If a read fails, is late or brings a bad chunk, it plans again, keeping the chunks that it
has. When no plan is left, the nodes are asked to salvage chunks from damaged files. Damage found on
the way is reported to the coordinator, so that a repair finds it.

Wrong bytes are never returned. Every chunk, whether read or decoded, must match the stripe's table
of checksums, and that table must match the digest in the catalog.
"""

import asyncio
import logging
from contextlib import aclosing, suppress
from functools import partial
from typing import Protocol

from decastore._data.buffers import compute
from decastore._data.stored_stripe import (
    StoredStripe,
    down_nodes,
    far_copies,
    positions_on,
    undecodable,
)
from decastore._data.stragglers import wait_for_nodes
from decastore._session import Session
from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.decoding.plan import Plan, can_decode, plan_ml_decode
from decastore_protocol.api.coordinator import REPORT_DAMAGE, Damage, NodeAddress
from decastore_protocol.api.node import MAX_SALVAGE_CHUNKS, SALVAGE, ReadChunks, SalvageChunks
from decastore_protocol.errors import (
    CorruptData,
    DataUnavailable,
    DecastoreError,
    NoAnswer,
    NotFound,
)
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import CHECKSUM_BYTES
from decastore_protocol.formats.shard import chunk_is_intact, table_digest
from decastore_protocol.net.body import Body
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime.tasks import together

log = logging.getLogger(__name__)

READ_PATIENCE_S = 2.0

_NEARLY_LOST = (
    "Stripe %d of %s was beyond rows and columns, and was decoded by elimination (ML). "
    "Run soon: decastore repair"
)


class Meter(Protocol):
    """Limits the rate of a repair's reads, and counts them."""

    async def admit(self, size_bytes: int) -> None: ...

    def count_read(
        self, stripe: StoredStripe, plan: Plan, positions: list[int], framing_bytes: int
    ) -> None: ...


class StripeFetch:
    """One fetch from one stripe into `chunks`. A repair passes a `meter`; other reads do not."""

    def __init__(
        self,
        session: Session,
        key: str,
        stripe: StoredStripe,
        chunks: list[memoryview],
        meter: Meter | None = None,
    ) -> None:
        self._session = session
        self._key = key
        self._stripe = stripe
        self._chunks = chunks
        self._meter = meter
        self._code = code_of(stripe.profile)
        self._have: set[int] = set()
        self._failed_nodes = set(stripe.layout.placement.nodes) - {
            n.id for n in stripe.layout.nodes
        }
        self._slow_nodes: set[str] = set()
        self._unconnected: dict[str, int] = {}
        """The nodes that gave no answer at all, with their count of reads before that."""
        self._retried: set[str] = set()
        self._slow_sources = session.slow_sources
        self._searched: set[int] = set()
        self._salvaged: list[int] = []
        self.damaged: set[int] = set()
        """The positions whose node answered, but lacked the chunk or sent a corrupt one."""
        self.checksums = b""

    async def run(self, wanted: frozenset[int]) -> Plan:
        """Fill in `wanted`, and return the plan that did it. Raises DataUnavailable."""
        while (
            plan := self._plan(wanted)
            or self._plan_again(wanted)
            or await self._plan_with_salvage(wanted)
        ):
            await self._read(plan, wanted)
            if plan.reads <= self._have:
                if plan.steps:
                    await compute(partial(self._rebuild, plan), self._chunks)
                if self._meter and self._salvaged:
                    self._meter.count_read(self._stripe, plan, self._salvaged, 0)
                if plan.eliminates and not self._meter:
                    log.warning(_NEARLY_LOST, self._stripe.name.stripe, quoted(self._key))
                await self._report_damage()
                return plan
        await self._probe_unasked_nodes()
        await self._report_damage()
        down = self._failed_nodes | down_nodes(self._stripe.layout)
        raise DataUnavailable(undecodable(self._key, self._stripe, self._doubtful(), down))

    def _plan(self, wanted: frozenset[int]) -> Plan | None:
        """Returns a plan for the wanted chunks, or None if they cannot be decoded.

        It first tries to avoid every suspect node and far copy, then only the chunks in
        `_doubtful`, and at last only those in `_failed`.
        """
        poor = self._session.nodes.poor_sources.current() | self._slow_sources.current()
        suspects = positions_on(self._stripe.layout, poor)
        doubtful, have = self._doubtful(), frozenset(self._have)
        suspects |= far_copies(self._stripe.profile, self._session.cluster, doubtful | suspects)
        if can_decode(self._code, missing := doubtful | suspects - have, wanted):
            return plan_ml_decode(self._code, missing, wanted, have)
        for missing in (doubtful, self._failed()):
            if not unsolvable(self._code, missing) & wanted:
                return plan_ml_decode(self._code, missing, wanted, have)
        return None

    def _plan_again(self, wanted: frozenset[int]) -> Plan | None:
        """Gives a second try to nodes that failed this fetch while they answered others.

        On a crowded link a new connection can time out, though the node is well.
        """
        counts = self._session.nodes.read_counts
        alive = {node for node, count in self._unconnected.items() if counts[node] > count}
        if not (alive := alive - self._retried):
            return None
        self._retried |= alive
        self._failed_nodes -= alive
        return self._plan(wanted)

    async def _plan_with_salvage(self, wanted: frozenset[int]) -> Plan | None:
        """The last resort: have nodes search damaged and quarantined files for good chunks."""
        layout = self._stripe.layout
        lacking = self.damaged - self._have - self._searched
        self._searched |= lacking
        shares = layout.placement.shares()
        for _ in range(2):  # The first round may find the checksums that other nodes need.
            had_checksums = bool(self.checksums)
            await together(
                self._salvage_from(node, sorted(lacking.intersection(shares[node.id]) - self._have))
                for node in layout.nodes
                if node.id not in self._failed_nodes
            )
            if had_checksums or not self.checksums:
                break
        return self._plan(wanted)

    async def _salvage_from(self, node: NodeAddress, positions: list[int]) -> None:
        stripe, name, digest = self._stripe, self._stripe.name, self._stripe.entry.digest
        with suppress(DecastoreError):  # A node of the first release has no such route.
            for start in range(0, len(positions), MAX_SALVAGE_CHUNKS):
                batch = tuple(positions[start : start + MAX_SALVAGE_CHUNKS])
                asked = SalvageChunks(name, batch, stripe.chunk_bytes, digest, self.checksums)
                found = await self._session.nodes.call(node, stripe.location.grant, SALVAGE, asked)
                if self._meter:
                    await self._meter.admit(len(found.chunks) * stripe.chunk_bytes)
                if table_digest(found.checksums) == digest:
                    self.checksums = found.checksums
                for position in batch:
                    chunk = found.chunks.get(position, b"")
                    if chunk_is_intact(name, self.checksums, position, [chunk]):
                        self._chunks[position][:] = chunk
                        self._have.add(position)
                        self._salvaged.append(position)

    def _failed(self) -> frozenset[int]:
        """The positions still lacking that this fetch has found damaged, or whose node has
        failed.
        """
        return (positions_on(self._stripe.layout, self._failed_nodes) | self.damaged) - self._have

    def _doubtful(self) -> frozenset[int]:
        """As `_failed`, plus the positions that are reported lost or whose node was too slow."""
        slow = positions_on(self._stripe.layout, self._slow_nodes)
        return (self._failed() | self._stripe.known_lost | slow) - self._have

    async def _read(self, plan: Plan, wanted: frozenset[int]) -> None:
        layout = self._stripe.layout
        shares: dict[str, list[int]] = {}
        for position in sorted(plan.reads):
            shares.setdefault(layout.placement.nodes[position], []).append(position)

        def dispensable(late: set[str]) -> bool:
            missing = (self._doubtful() | positions_on(layout, late)) - self._have
            return not unsolvable(self._code, missing) & wanted

        clock, read_times_s = asyncio.get_running_loop().time, dict[str, float]()

        async def timed_read(node: NodeAddress) -> None:
            began_at = clock()
            await self._read_from(node, shares[node.id], plan)
            read_times_s[node.id] = clock() - began_at

        # A repair is in no hurry, and going around a node that is only slow would cost traffic.
        slow = await wait_for_nodes(
            {n.id: timed_read(n) for n in layout.nodes if n.id in shares},
            None if self._meter else READ_PATIENCE_S,
            dispensable,
        )
        self._slow_nodes |= slow
        if not self._meter:  # A repair's reads also wait for its rate limit.
            self._slow_sources.note(read_times_s, given_up=slow)

    async def _read_from(self, node: NodeAddress, positions: list[int], plan: Plan | None) -> None:
        stripe = self._stripe
        if self._meter:
            await self._meter.admit(len(positions) * stripe.chunk_bytes)
        asked = ReadChunks(stripe.name, tuple(positions))
        answered, read_count = False, self._session.nodes.read_counts[node.id]
        try:
            async with self._session.nodes.read(node, stripe.location.grant, asked) as body:
                answered = True
                await self._receive(body, positions, plan)
        except DecastoreError as error:
            if isinstance(error, NotFound | CorruptData) and not answered:
                self.damaged |= positions_on(stripe.layout, [node.id])
            else:
                self._failed_nodes.add(node.id)
                self._session.nodes.poor_sources.add(node.id)
                if isinstance(error, NoAnswer) and not answered:
                    self._unconnected[node.id] = read_count

    async def _receive(self, body: Body, positions: list[int], plan: Plan | None) -> None:
        stripe, name = self._stripe, self._stripe.name
        present = await body.exactly(len(positions))
        table = await body.exactly(CHECKSUM_BYTES * stripe.profile.length)
        if table_digest(table) == stripe.entry.digest:
            self.checksums = table
        coming = [position for position, follows in zip(positions, present, strict=True) if follows]
        self.damaged.update(set(positions).difference(coming))
        received: list[int] = []
        try:
            async with aclosing(body.fill_each([self._chunks[p] for p in coming])) as filled:
                async for index in filled:
                    received.append(position := coming[index])
                    if chunk_is_intact(name, self.checksums, position, [self._chunks[position]]):
                        self._have.add(position)
                    else:
                        self.damaged.add(position)
            await body.end()
        finally:
            if self._meter and plan:
                self._meter.count_read(stripe, plan, received, len(present) + len(table))

    def _rebuild(self, plan: Plan) -> None:
        plan.run(self._chunks)
        name = self._stripe.name
        for position in plan.rebuilt:
            if not chunk_is_intact(name, self.checksums, position, [self._chunks[position]]):
                raise DataUnavailable(
                    f"Chunk {position} of stripe {name} was decoded from intact chunks and still "
                    "fails its checksum. Nothing was changed. Test this machine's memory."
                )

    async def _probe_unasked_nodes(self) -> None:
        """Ask the nodes that no plan needed, so that the error names all that are down."""
        layout = self._stripe.layout
        heard = self._failed_nodes.union(
            layout.placement.nodes[position] for position in self._have
        )
        requests = {
            n.id: self._read_from(n, [], None) for n in layout.nodes if n.up and n.id not in heard
        }
        self._failed_nodes |= await wait_for_nodes(requests, READ_PATIENCE_S, lambda _: True)

    async def _report_damage(self) -> None:
        stripe, segment = self._stripe, self._stripe.location.segment
        if news := self.damaged.difference(stripe.entry.missing):
            damage = Damage(segment.name, segment.placement, stripe.index, tuple(sorted(news)))
            with suppress(DecastoreError):  # If the report is lost, a scrub finds the damage.
                await self._session.coordinators.call(REPORT_DAMAGE, damage)
