"""Judges an upload, at its commit, against the nodes as they are at that moment.

A writer knows only which nodes acknowledged its shards. Any of them may have died or been replaced
since, and a commit ends the old version of the key. So chunks count only on nodes that are up.

Heartbeats can be seconds old, so the nodes are asked, unless the upload is so young that their
acknowledgements are fresher than any heartbeat. A node that is believed to be down is always
asked, so that no put is refused on a doubt.

An outage can overtake an upload that began with all clusters up. If a put that began now would be
safer, the verdict names the parts that the writer should read back and store again.
"""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from decastore_coordinator.catalog.schema import SEGMENTS
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.placement.new_data import profiles_for_put
from decastore_coordinator.settings import WriteMargin
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import Redundancy, meets, weakest
from decastore_protocol.api.coordinator import Layout
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import Conflict, WriteRefused
from decastore_protocol.formats.records import Part, Placement, Profile, Segment
from decastore_protocol.limits import HEARTBEAT_INTERVAL_S
from decastore_protocol.phrases import named_are, quoted
from decastore_protocol.runtime.tasks import together

DOWN_NODE_WAIT_S = 0.5
"""For a node that is believed to be down, unless the put would be refused without it."""
OVERDUE_HEARTBEAT_S = 1.5 * HEARTBEAT_INTERVAL_S

_Patterns = dict[tuple[Placement, tuple[int, ...]], set[int]]
"""The numbers of the parts that have a stripe on this placement, with these positions missing."""


@dataclass(frozen=True)
class Verdict:
    redundancies: tuple[Redundancy, ...]
    """The distinct ways in which the upload's stripes are placed and have lost chunks."""
    lacking_nodes: tuple[str, ...]
    """The names of the nodes that are down, were replaced, or never took their chunks."""
    recode: Mapping[int, Layout]
    """The parts that should be stored again, by number, each with the layout to begin on."""

    @property
    def survives(self) -> Survival:
        return weakest(each.survives for each in self.redundancies)

    def require_safe(self, key: str, margin: WriteMargin, *, require_full: bool) -> None:
        """Raises WriteRefused if the upload must not be committed."""
        lost_chunks = max(len(each.lost) for each in self.redundancies)
        if not all(each.decodes for each in self.redundancies):
            reason = "the rest would not decode"
        elif require_full and lost_chunks:
            reason = "a full put was required"
        elif not all(meets(each, margin) for each in self.redundancies):
            reason = f"the rest would not survive the loss of a {margin} (write_margin: {margin})"
        else:
            return
        raise WriteRefused(
            f"Cannot store {quoted(key)}: {lost_chunks} chunks of a stripe are out of reach, "
            f"and {reason}.\n{named_are('Node', self.lacking_nodes)} down, replaced or drained "
            "since the put began, or without the data.\nNothing was committed, and any earlier "
            "version stays. See what is wrong with `decastore status`, then put the object again."
        )


async def judge(
    state: State, blob: str, parts: Sequence[Part], last: Segment | None, *, fresh: bool
) -> Verdict:
    """Say what the upload has lost. If it is `fresh`, only nodes that are in doubt are asked."""
    one_segment = last is not None and [part.coded_bytes for part in parts] == [last.size_bytes]
    patterns = await _patterns(state, blob, parts, last, one_segment=one_segment)
    holders = {
        placement.nodes[position]
        for placement, missing in patterns
        for position in set(range(len(placement.nodes))).difference(missing)
    }
    node_map = await _probe_holders(state, holders, everyone=not (one_segment and fresh))
    # A node that failed the writer may not have been missed yet, and its whole cluster may be gone.
    failed = {placement.nodes[position] for placement, missing in patterns for position in missing}
    short = {node.member.cluster for node in node_map if node.member.id in failed or not node.up}
    if failed or not all(map(node_map.is_up, holders)):
        node_map = await state.membership.probe(
            node
            for node in node_map
            if node.up and node.member.cluster in short and node.member.id not in holders - failed
        )
    verdict = await _verdict(state, patterns, node_map)
    if not verdict.recode and not all(meets(e, state.write_margin) for e in verdict.redundancies):
        down = (node for node in node_map if node.member.id in holders and not node.up)
        verdict = await _verdict(state, patterns, await state.membership.probe(down))
    return verdict


async def judge_stored(state: State, blob: str, parts: Sequence[Part]) -> Verdict:
    """Judges a blob that was committed earlier, by the heartbeats unless some node is in doubt."""
    patterns = await _patterns(state, blob, parts, None, one_segment=False)
    if not patterns:
        raise Conflict("The object has just been overwritten or deleted. Nothing was changed.")
    holders = {node for placement, _ in patterns for node in placement.nodes}
    node_map = await state.membership.node_map()
    held = (node for node in node_map if node.member.id in holders)
    if overdue := [node for node in held if node.up and node.silent_s > OVERDUE_HEARTBEAT_S]:
        node_map = await state.membership.probe(overdue)
    return await _verdict(state, patterns, node_map)


async def _verdict(state: State, patterns: _Patterns, node_map: NodeMap) -> Verdict:
    redundancies, lacking, recode = [], set[str](), dict[int, Layout]()
    # These may be stopped at any moment, though they can still be read from.
    retired = {n.member.id for n in node_map.in_shape(state.shape.clusters) if not n.in_service}
    for (placement, missing), parts in patterns.items():
        profile = await state.layouts.profile(placement.profile)
        readable = Redundancy(profile, placement, node_map.out_of_reach(placement).union(missing))
        lost = readable.lost.union(p for p, node in enumerate(placement.nodes) if node in retired)
        redundancies.append(counted := Redundancy(profile, placement, lost))
        lacking.update(placement.nodes[position] for position in lost)
        if lost and readable.decodes and (better := await _better_layout(state, counted, node_map)):
            recode |= dict.fromkeys(parts, better)
    return Verdict(tuple(redundancies), _names(lacking, node_map), recode)


async def _better_layout(state: State, stored: Redundancy, node_map: NodeMap) -> Layout | None:
    """A layout that is worth the work of storing the data again, if there is one.

    It is if it makes up for a whole cluster, or if the put would otherwise be refused.
    """
    profile, margin = stored.profile, state.write_margin
    lost = {profile.cluster_of(min(share)) for share in profile.shares() if share <= stored.lost}
    # A cluster that took nothing is avoided even if its nodes look well. Its disks may be full.
    avoiding = node_map.in_shape(set(state.shape.clusters) - lost)
    if lost and (layout := await _new_layout(state, profile, avoiding, "cluster")):
        return layout
    return None if meets(stored, margin) else await _new_layout(state, profile, node_map, margin)


async def _new_layout(
    state: State, like: Profile, node_map: NodeMap, margin: WriteMargin
) -> Layout | None:
    """The layout that a put would get for such an object, provided that it meets the margin."""
    coded, small = profiles_for_put(state, node_map)
    with suppress(WriteRefused):
        layout = await state.layouts.for_new_data(coded if like.code else small, node_map)
        if meets(Redundancy.if_written(layout, node_map), margin):
            return layout
    return None


async def _patterns(
    state: State, blob: str, parts: Sequence[Part], last: Segment | None, *, one_segment: bool
) -> _Patterns:
    """Returns the distinct loss patterns of all the segments that the manifest will name.

    There are few of them, however large the object is.
    """
    numbers = {part.number for part in parts}
    found: dict[tuple[str, tuple[int, ...]], set[int]] = {}

    def add(segment: Segment) -> None:
        for stripe in segment.stripes if segment.name.part in numbers else ():
            found.setdefault((segment.placement, stripe.missing), set()).add(segment.name.part)

    if not one_segment:
        async for _, segment in state.catalog.walk(SEGMENTS, f"{blob}/"):
            add(segment)
            if last and segment.name == last.name:
                last = None
    if last:
        add(last)
    return {
        (await state.layouts.placement(placement), missing): found[placement, missing]
        for placement, missing in sorted(found)
    }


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
