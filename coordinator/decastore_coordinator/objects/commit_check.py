"""Judges an upload, at its commit, against the nodes as they are at that moment.

A writer knows only which nodes acknowledged its shards. Any of them may have died or been replaced
since, and a commit ends the old version of the key. So chunks count only on nodes that are up.

Heartbeats can be seconds old, so the nodes are asked, unless the upload is so young that their
acknowledgements are fresher than any heartbeat. A node that is believed to be down is always
asked, so that no put is refused on a doubt.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from decastore_coding.decoding.elimination import unsolvable
from decastore_coordinator.catalog.schema import SEGMENTS
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import CommitUpload
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.phrases import named_are, quoted
from decastore_protocol.runtime.tasks import together

DOWN_NODE_WAIT_S = 0.5
"""For a node that is believed to be down, unless the put would be refused without it."""
OVERDUE_HEARTBEAT_S = 1.5 * HEARTBEAT_INTERVAL_S

_Pattern = tuple[Placement, tuple[int, ...]]
"""A placement, and the positions that some stripe on it has recorded as missing."""


@dataclass(frozen=True)
class Verdict:
    decodes: bool
    """Whether every stripe can be decoded from the nodes that are up."""
    lost_chunks: int
    """The largest number of chunks that any one stripe lacks."""
    lacking_nodes: tuple[str, ...]
    """The names of the nodes that are down, were replaced, or never took their chunks."""

    def require_safe(self, key: str, *, require_full: bool) -> None:
        """Raises WriteRefused if the upload must not be committed."""
        if self.decodes and not (require_full and self.lost_chunks):
            return
        reason = "a full put was required" if self.decodes else "the rest would not decode"
        raise WriteRefused(
            f"Cannot store {quoted(key)}: {self.lost_chunks} chunks of a stripe are out of reach, "
            f"and {reason}.\n{named_are('Node', self.lacking_nodes)} down, replaced or drained "
            "since the put began, or without the data.\nNothing was committed, and any earlier "
            "version stays. See what is wrong with `decastore status`, then put the object again."
        )


async def judge(state: State, request: CommitUpload, *, fresh: bool) -> Verdict:
    """Say what the upload has lost. If it is `fresh`, only nodes that are in doubt are asked."""
    last = request.last_segment
    one_segment = last is not None and [p.coded_bytes for p in request.parts] == [last.size_bytes]
    patterns = await _patterns(state, request, one_segment=one_segment)
    holders = {
        placement.nodes[position]
        for placement, missing in patterns
        for position in set(range(len(placement.nodes))).difference(missing)
    }
    node_map = await _probe_holders(state, holders, everyone=not (one_segment and fresh))
    verdict = await _verdict(state, patterns, node_map)
    if not verdict.decodes:
        down = (node for node in node_map if node.member.id in holders and not node.up)
        verdict = await _verdict(state, patterns, await state.membership.probe(down))
    return verdict


async def _verdict(state: State, patterns: set[_Pattern], node_map: NodeMap) -> Verdict:
    decodes, lost_chunks, lacking = True, 0, set[str]()
    # A drained node may be stopped at any moment, since it was found to hold nothing.
    drained = {node.member.id for node in node_map if node.member.role == "drained"}
    for placement, missing in patterns:
        retired = (position for position, node in enumerate(placement.nodes) if node in drained)
        if lost := node_map.out_of_reach(placement).union(missing, retired):
            code = code_of(await state.layouts.profile(placement.profile))
            decodes = decodes and not unsolvable(code, lost)
            lost_chunks = max(lost_chunks, len(lost))
            lacking.update(placement.nodes[position] for position in lost)
    return Verdict(decodes, lost_chunks, _names(lacking, node_map))


async def _patterns(state: State, request: CommitUpload, *, one_segment: bool) -> set[_Pattern]:
    """Returns the distinct loss patterns of all the segments that the manifest will name.

    There are few of them, however large the object is.
    """
    last, numbers = request.last_segment, {part.number for part in request.parts}
    found: set[tuple[str, tuple[int, ...]]] = set()
    if not one_segment:
        async for _, segment in state.catalog.walk(SEGMENTS, f"{request.version}/"):
            if segment.name.part in numbers:
                found.update((segment.placement, stripe.missing) for stripe in segment.stripes)
            if last and segment.name == last.name:
                last = None
    if last:
        found.update((last.placement, stripe.missing) for stripe in last.stripes)
    return {(await state.layouts.placement(each), missing) for each, missing in sorted(found)}


async def _probe_holders(state: State, holders: set[str], *, everyone: bool) -> NodeMap:
    """Probes all the holders, or only those that seem down or overdue, and returns the node map."""
    node_map = await state.membership.node_map()
    if everyone or not holders <= node_map.nodes.keys():
        # Another coordinator may have registered or replaced a node within the last second.
        await state.membership.forget_members()
        node_map = await state.membership.node_map()
    held = [node for node in node_map if node.member.id in holders]
    up = [node for node in held if node.up and (everyone or node.silent_s > OVERDUE_HEARTBEAT_S)]
    down = [node for node in held if not node.up]
    if not (up or down):
        return node_map
    await together([state.membership.probe(up), _probe_briefly(state, down)])
    return await state.membership.node_map()


async def _probe_briefly(state: State, nodes: list[Node]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(DOWN_NODE_WAIT_S):
            await state.membership.probe(nodes)


def _names(node_ids: Iterable[str], node_map: NodeMap) -> tuple[str, ...]:
    known = node_map.nodes
    return tuple(sorted({known[each].member.name if each in known else each for each in node_ids}))
