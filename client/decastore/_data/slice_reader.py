"""Reads a packed object by fetching only its own bytes from within the chunks that hold them.

Chunk checksums cannot check part of a chunk, so the whole object is checked against its extent's.
The code works on each byte offset by itself, so a slice of a lost chunk is decoded from the same
slice of other chunks.

This is only a short cut. After any failure the caller reads whole chunks instead, which finds out
what is wrong, reports it, and goes around it.
"""

import asyncio
from collections import defaultdict

from decastore._data.stored_stripe import StoredStripe, far_copies, positions_on
from decastore._data.stragglers import wait_for_nodes
from decastore._data.stripe_reader import READ_PATIENCE_S
from decastore._session import Session
from decastore_coding.decoding.plan import Plan, can_decode, plan_ml_decode
from decastore_protocol.api.coordinator import NodeAddress
from decastore_protocol.api.node import READ_SLICES, ReadSlices
from decastore_protocol.errors import DecastoreError, NoAnswer
from decastore_protocol.formats.profiles import code_of

_Slice = tuple[int, int, int]
"""A position, an offset within its chunk, and a length."""
_UNUSED = memoryview(b"")


async def read_slices(
    session: Session, stripe: StoredStripe, start: int, stop: int
) -> bytes | None:
    """Returns these bytes of the stripe's data, unchecked, or None if some cannot be had."""
    code, size = code_of(stripe.profile), stripe.chunk_bytes
    wanted: list[_Slice] = []
    for index in range(start // size, -(-stop // size)):
        first, end = max(start - index * size, 0), min(stop - index * size, size)
        wanted.append((code.data_positions[index], first, end - first))
    by_range: dict[tuple[int, int], set[int]] = defaultdict(set)
    for position, offset, size_bytes in wanted:
        by_range[offset, size_bytes].add(position)
    suspects = session.nodes.poor_sources.current() | session.slow_sources.current()
    lost = stripe.known_lost | positions_on(stripe.layout, suspects)
    lost |= far_copies(stripe.profile, session.cluster, lost)
    plans: dict[tuple[int, int], Plan] = {}
    for byte_range, positions in by_range.items():
        if lost.isdisjoint(positions):
            plans[byte_range] = Plan(code, frozenset(positions), ())
        elif can_decode(code, lost, frozenset(positions)):
            plans[byte_range] = plan_ml_decode(code, lost, frozenset(positions), frozenset())
        else:
            return None
    reads = [(p, *byte_range) for byte_range, plan in plans.items() for p in sorted(plan.reads)]
    if len(have := await _fetch(session, stripe, reads)) < len(reads):
        return None
    for (offset, size_bytes), plan in plans.items():
        if plan.steps:
            have |= {
                (p, offset, size_bytes): memoryview(bytearray(size_bytes)) for p in plan.rebuilt
            }
            plan.run([have.get((p, offset, size_bytes), _UNUSED) for p in range(code.length)])
    return b"".join(have[each] for each in wanted)


async def _fetch(
    session: Session, stripe: StoredStripe, slices: list[_Slice]
) -> dict[_Slice, memoryview]:
    """Returns those of the slices that their nodes have sent in full."""
    shares: dict[str, list[_Slice]] = defaultdict(list)
    for each in slices:
        shares[stripe.layout.placement.nodes[each[0]]].append(each)
    have: dict[_Slice, memoryview] = {}
    clock, read_times_s = asyncio.get_running_loop().time, dict[str, float]()

    async def read_from(node: NodeAddress) -> None:
        asked, began_at = ReadSlices(stripe.name, tuple(shares[node.id])), clock()
        try:
            answer = await session.nodes.call(node, stripe.location.grant, READ_SLICES, asked)
        except DecastoreError as error:
            if isinstance(error, NoAnswer):
                session.nodes.poor_sources.add(node.id)
            return
        read_times_s[node.id] = clock() - began_at
        for each, piece in zip(asked.slices, answer.pieces, strict=False):
            if len(piece) == each[2]:
                have[each] = memoryview(piece)

    requests = {node.id: read_from(node) for node in stripe.layout.nodes if node.id in shares}
    late = await wait_for_nodes(requests, READ_PATIENCE_S, lambda _: True)
    session.slow_sources.note(read_times_s, given_up=late)
    return have
