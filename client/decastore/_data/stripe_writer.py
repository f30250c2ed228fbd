"""Encodes a stripe, and stores the stripes of one segment on nodes that may fail meanwhile.

A segment has one placement. When a node fails to take a shard, the writer gets a detour around it
and sends those chunks to the substitutes at once, while it still has them in memory. The stripes
that were stored before are then on an older placement. Before the segment is recorded they are
brought onto the final one, by copying or decoding as a repair does, a few stripes at a time.

Nothing refers to a segment until it is recorded, so a writer that dies leaves only garbage, and gc
frees the copies that a detour made useless.
"""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from decastore._data.buffers import STRIPES_IN_FLIGHT, chunks_in, compute
from decastore._data.detours import Route
from decastore._data.stored_stripe import StoredStripe, down_nodes, who_is
from decastore._data.stragglers import wait_for_nodes
from decastore._data.stripe_reader import StripeFetch
from decastore._session import Session
from decastore_coding.decoding.plan import encode
from decastore_protocol.api.coordinator import Layout, Location, NodeAddress
from decastore_protocol.errors import DataUnavailable, DecastoreError, WriteRefused
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Profile, Segment, SegmentName, StripeEntry
from decastore_protocol.formats.shard import (
    ShardHeader,
    StripeHeader,
    StripeName,
    chunk_checksum,
    table_digest,
)
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime.tasks import for_each

WRITE_PATIENCE_S = 4.0
FRESH_SEGMENT_S = 0.5
"""A segment that took longer than this has its nodes checked again before it is recorded."""
MAX_DETOURS = 8
"""How often one stripe, or the end of one segment, follows a change of placement."""


@dataclass
class _Stripe:
    header: StripeHeader
    holders: dict[int, str]
    """For each position, the id of the node that acknowledged it last."""

    def missing_at(self, layout: Layout) -> frozenset[int]:
        nodes = layout.placement.nodes
        return frozenset(p for p, node in enumerate(nodes) if self.holders.get(p) != node)


async def encode_stripe(
    profile: Profile, name: StripeName, buffer: memoryview, data_bytes: int
) -> tuple[list[memoryview], bytes]:
    """Pad and encode the data at the start of `buffer`. Returns the chunks and their checksums."""
    chunks = chunks_in(buffer, profile, data_bytes)
    padded_bytes = len(chunks[0]) * profile.data_chunks
    buffer[data_bytes:padded_bytes] = bytes(padded_bytes - data_bytes)

    def work() -> bytes:
        encode(code_of(profile), chunks)
        return b"".join(chunk_checksum(name, p, [chunk]) for p, chunk in enumerate(chunks))

    return chunks, await compute(work, chunks)


class SegmentWriter:
    """Call `store` for each stripe, several at once if need be, and then `finish`."""

    def __init__(
        self, session: Session, key: str, name: SegmentName, route: Route, *, require_full: bool
    ) -> None:
        """`key` is for error messages."""
        self._key = key
        self._session = session
        self._name = name
        self._route = route
        self._require_full = require_full
        self._stripes: dict[int, _Stripe] = {}
        self._clock = asyncio.get_running_loop().time
        self._began_at = self._clock()
        self._chunks_dropped = 0
        """Counts chunks that a node had acknowledged, and then found damaged at a later write."""
        self.stored_bytes = 0
        """What the nodes have acknowledged, shard headers included."""

    async def store(self, header: StripeHeader, chunks: list[memoryview], grant: str) -> None:
        """Raises WriteRefused unless what the nodes acknowledged is enough."""
        stripe = self._stripes[header.name.stripe] = _Stripe(header, {})
        route, refused = self._route, set[str]()
        for _ in range(MAX_DETOURS):
            layout = route.layout
            skipped = down_nodes(layout) | self._session.nodes.hung_targets.current() | refused
            refused |= await self._send(stripe, chunks, layout, grant, skipped)
            await route.avoid(_nodes_of(layout, stripe.missing_at(layout)) - down_nodes(layout))
            if route.layout.placement == layout.placement:
                break
        if not self._enough(stripe.missing_at(layout)):
            # Doubtful nodes were skipped, but it turns out that the stripe needs them.
            await self._send(stripe, chunks, layout, grant, refused, last_resort=True)
            self._require_enough(stripe, layout)

    async def finish(self, *, probe: bool = True) -> Segment | None:
        """Bring every stripe onto one placement. Returns None if there is no stripe.

        A caller that is about to ask the nodes itself has no need to `probe` them.
        """
        if not self._stripes:
            return None
        stripes = [self._stripes[number] for number in sorted(self._stripes)]
        if self._route.changed or (probe and self._clock() - self._began_at > FRESH_SEGMENT_S):
            await self._gather(stripes)
        layout = self._route.layout
        for stripe in stripes:
            self._require_enough(stripe, layout)
        return self._segment(layout)

    def missing_nodes(self) -> set[str]:
        """The names of the nodes on which the finished segment has holes."""
        layout = self._route.layout
        holes = {p for stripe in self._stripes.values() for p in stripe.missing_at(layout)}
        lacking = _nodes_of(layout, holes)
        return {node.name for node in layout.nodes if node.id in lacking}

    async def _gather(self, stripes: list[_Stripe]) -> None:
        """Sends live nodes the chunks that they lack in the final placement, through any
        detours.
        """
        route = self._route
        if not await route.refresh() and not route.changed:
            return
        for _ in range(MAX_DETOURS):
            before = (route.layout.placement, self._chunks_dropped)
            await for_each(stripes, self._move, STRIPES_IN_FLIGHT)
            await route.avoid(tuple(route.failures))
            if (route.layout.placement, self._chunks_dropped) == before:
                break
        # Doubtful nodes were skipped, but it may turn out that some stripes need them.
        lacking = [each for each in stripes if not self._enough(each.missing_at(route.layout))]
        await for_each(lacking, partial(self._move, last_resort=True), STRIPES_IN_FLIGHT)

    async def _move(self, stripe: _Stripe, *, last_resort: bool = False) -> None:
        """Fetches the chunks of a stripe that are not where they now belong, and sends them."""
        route, header = self._route, stripe.header
        layout, hung = route.layout, self._session.nodes.hung_targets.current()
        skipped = down_nodes(layout) | (set() if last_resort else hung | route.lately_failed())
        wanted = frozenset(
            p for p in stripe.missing_at(layout) if layout.placement.nodes[p] not in skipped
        )
        if not wanted:
            return
        grant = await route.grant()
        buffer = self._session.buffers.take(layout.profile, header.data_bytes)
        chunks = chunks_in(buffer, layout.profile, header.data_bytes)
        stored = self._as_stored(stripe, grant)
        try:
            await StripeFetch(self._session, self._key, stored, chunks).run(wanted)
        except DataUnavailable as error:
            lacking = _nodes_of(layout, wanted) | down_nodes(layout)
            raise WriteRefused(
                f"Cannot store {quoted(self._key)}: too many of the nodes that took stripe "
                f"{header.name.stripe} have been lost or replaced since, and the rest would not "
                f"decode.\n{who_is(layout, lacking, 'without that stripe')}\n"
                "Nothing was committed, and any earlier version stays. See what is wrong with "
                "`decastore status`, then put the object again."
            ) from error
        await self._send(stripe, chunks, layout, grant, skipped, last_resort=last_resort)
        self._session.buffers.give_back(buffer)

    async def _send(
        self,
        stripe: _Stripe,
        chunks: list[memoryview],
        layout: Layout,
        grant: str,
        skipped: set[str],
        *,
        last_resort: bool = False,
    ) -> set[str]:
        """Sends each node the chunks that it lacks, and returns the ids of those that refused.

        A late node is abandoned if the stripe decodes without it, so that a substitute can take its
        chunks. With `last_resort` no substitute will follow, so it is abandoned only if the put can
        succeed without those chunks.
        """
        nodes, missing, refused = self._session.nodes, stripe.missing_at(layout), set[str]()
        shares = {
            node: lacking
            for node, share in layout.placement.shares().items()
            if node not in skipped and (lacking := tuple(p for p in share if p in missing))
        }

        async def send(node: NodeAddress) -> None:
            shard = ShardHeader(stripe.header, shares[node.id])
            try:
                sent_bytes, held = await nodes.write(node, grant, shard, chunks)
            except DecastoreError as error:
                refused.add(node.id)
                self._route.note_failure(node, str(error))
            else:
                self.stored_bytes += sent_bytes
                stripe.holders.update(dict.fromkeys(shard.positions, node.id))
                for position, holder in list(stripe.holders.items()):
                    if holder == node.id and position not in held:
                        del stripe.holders[position]
                        self._chunks_dropped += 1

        enough = self._enough if last_resort else code_of(layout.profile).decodes
        late = await wait_for_nodes(
            {node.id: send(node) for node in layout.nodes if node.id in shares},
            WRITE_PATIENCE_S,
            lambda _: enough(stripe.missing_at(layout)),
        )
        for node in layout.nodes:
            if node.id in late:
                nodes.hung_targets.add(node.id)
                self._route.note_failure(node, "no answer")
        return refused

    def _as_stored(self, stripe: _Stripe, grant: str) -> StoredStripe:
        """Describes the stripe for a reader, with each chunk on the node that acknowledged it."""
        layout = self._route.layout
        table = tuple(stripe.holders.get(p, node) for p, node in enumerate(layout.placement.nodes))
        addresses = tuple(node for node in self._route.addresses() if node.id in table)
        source = Layout(layout.profile, Placement(layout.placement.profile, table), addresses)
        index = stripe.header.name.stripe - min(self._stripes)
        return StoredStripe(Location(self._segment(source), source, grant), index)

    def _segment(self, layout: Layout) -> Segment:
        stripes = [self._stripes[number] for number in sorted(self._stripes)]
        missing = [each.missing_at(layout) for each in stripes]
        entries = tuple(StripeEntry(table_digest(each.header.checksums)) for each in stripes)
        size_bytes = sum(each.header.data_bytes for each in stripes)
        return Segment(self._name, size_bytes, layout.placement.id, entries).with_missing(missing)

    def _enough(self, missing: frozenset[int]) -> bool:
        if self._require_full or not missing:
            return not missing
        return code_of(self._route.layout.profile).decodes(missing)

    def _require_enough(self, stripe: _Stripe, layout: Layout) -> None:
        if self._enough(missing := stripe.missing_at(layout)):
            return
        absent, failures = _nodes_of(layout, missing), self._route.failures
        cause = min((failures[node] for node in absent if node in failures), default="no answer")
        verdict = "a full put was required" if self._require_full else "the rest would not decode"
        raise WriteRefused(
            f"Cannot store {quoted(self._key)}: {len(missing)} of {layout.profile.length} "
            f"chunks found no place, and {verdict}.\n{who_is(layout, absent, 'not taking data')} "
            f"({cause})\nNothing was committed. See what is wrong with: decastore status"
        )


def _nodes_of(layout: Layout, positions: Collection[int]) -> set[str]:
    return {layout.placement.nodes[position] for position in positions}
