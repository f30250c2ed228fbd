"""Repairs a stripe without carrying a chunk: the nodes add chunks up, and send each other the sums.

For each cluster that is to receive chunks, one of its target nodes gets the whole order. It asks
one node of each helper cluster for that cluster's sums, computes the chunks, checks them, and
stores them on the targets. The caller then has them read back, as after any repair.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable

from decastore._data.stored_stripe import StoredStripe
from decastore._repair.traffic_meter import TrafficMeter
from decastore._session import Session
from decastore_coding.decoding.crossing import CrossingPlan, plan_crossing
from decastore_protocol.api import combining as api
from decastore_protocol.api.coordinator import REPORT_DAMAGE, Damage, Layout, NodeAddress
from decastore_protocol.api.repair import RepairTask
from decastore_protocol.errors import DecastoreError, UnknownRoute
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.limits import MAX_REQUEST_BYTES

GIVE_UP_AFTER_FAILURES = 3
"""So many in a row point to a node and not to a stripe, and each may have cost a long wait."""
RETRY_AFTER_S = 60.0


class CombinedRepair:
    def __init__(self, session: Session, meter: TrafficMeter) -> None:
        self._session = session
        self._meter = meter
        self._clock = asyncio.get_running_loop().time
        self._planning = asyncio.Lock()
        self._failures = 0
        self._last_failure = ""
        self._failed_at = 0.0

    async def plans(self, stripe: StoredStripe, wanted: frozenset[int]) -> list[CrossingPlan]:
        """One for each cluster that is to receive chunks. The chunks must be decodable."""
        code, colors = code_of(stripe.profile), tuple(stripe.profile.colors)
        by_color: dict[int, set[int]] = defaultdict(set)
        for position in sorted(wanted):
            by_color[colors[position]].add(position)
        async with self._planning:  # So that stripes with one pattern share one search.
            return [
                await asyncio.to_thread(
                    plan_crossing, code, colors, stripe.known_lost, frozenset(some)
                )
                for some in by_color.values()
            ]

    async def store(
        self, task: RepairTask, stripe: StoredStripe, plans: list[CrossingPlan]
    ) -> bool:
        """Returns False, and tells the meter why, if the client has to repair the stripe itself."""
        if (
            self._failures >= GIVE_UP_AFTER_FAILURES
            and self._clock() < self._failed_at + RETRY_AFTER_S
        ):
            self._meter.count_fallback(self._last_failure)
            return False
        try:
            for plan in plans:
                await self._meter.admit((len(plan.reads) + len(plan.wanted)) * stripe.chunk_bytes)
                await self._order(task, stripe, plan)
        except DecastoreError as error:
            self._failures, self._last_failure = self._failures + 1, str(error)
            self._failed_at = self._clock()
            self._meter.count_fallback(str(error))
            return False
        self._failures = 0
        return True

    async def _order(self, task: RepairTask, stripe: StoredStripe, plan: CrossingPlan) -> None:
        order = _order_for(task, stripe, plan)
        matrices = (order.matrix, *(each.matrix for each in order.sums))
        if max(map(len, matrices)) > api.MAX_MATRIX_BYTES or len(encode(order)) > MAX_REQUEST_BYTES:
            raise DecastoreError("The matrices of this code are larger than a node takes.")
        targets = _holders(task.target, plan.wanted)
        node = _address(task.target, targets[stripe.name.stripe % len(targets)])
        try:
            outcome = await self._session.nodes.combine(node, stripe.location.grant, order)
        except UnknownRoute:
            raise DecastoreError(f"Node {node.name} is of an older release.") from None
        self._meter.count_sums(outcome.sum_bytes)
        if outcome.damaged:  # Rows and columns may not read those chunks, and so not find out.
            segment = stripe.location.segment
            damage = Damage(segment.name, segment.placement, stripe.index, outcome.damaged)
            await self._session.coordinators.call(REPORT_DAMAGE, damage)
        if outcome.refusal:
            raise DecastoreError(outcome.refusal.message)


def _order_for(task: RepairTask, stripe: StoredStripe, plan: CrossingPlan) -> api.Combine:
    source, sums = stripe.layout, list[api.AskedSums]()
    for helper in plan.helpers:
        chunks, matrix = _by_node(source, helper.reads, helper.matrix, len(helper.reads))
        sums.append(api.AskedSums(_adder(stripe, helper.reads), chunks, matrix))
    width = len(plan.local_reads) + plan.crossing
    chunks, matrix = _by_node(source, plan.local_reads, plan.matrix, width)
    return api.Combine(
        name=stripe.name,
        profile=stripe.profile,
        data_bytes=stripe.data_bytes,
        digest=stripe.entry.digest,
        chunks=chunks,
        matrix=matrix,
        sums=tuple(sums),
        destination=api.Destination(*task.shard_name, _shares(task.target, plan.wanted)),
    )


def _by_node(
    layout: Layout, reads: tuple[int, ...], matrix: bytes, width: int
) -> tuple[tuple[api.Share, ...], bytes]:
    """Groups the reads by node, and puts the matrix's first columns into the same order."""
    shares, column_of = _shares(layout, reads), {p: column for column, p in enumerate(reads)}
    columns = [column_of[p] for share in shares for p in share.positions]
    columns += range(len(reads), width)
    return shares, bytes(matrix[row + c] for row in range(0, len(matrix), width) for c in columns)


def _shares(layout: Layout, positions: Iterable[int]) -> tuple[api.Share, ...]:
    by_node: dict[str, list[int]] = defaultdict(list)
    for position in sorted(positions):
        by_node[layout.placement.nodes[position]].append(position)
    return tuple(api.Share(node, tuple(share)) for node, share in by_node.items())


def _adder(stripe: StoredStripe, reads: tuple[int, ...]) -> str:
    """The node that makes a helper cluster's sums. It is the same for all stripes of a segment.

    Each change of node takes new connections between the clusters, which are slow to open and to
    gain speed on a full link.
    """
    holders, segment = _holders(stripe.layout, reads), stripe.location.segment.name
    return holders[(int(segment.version, 16) + segment.part + segment.index) % len(holders)]


def _holders(layout: Layout, positions: Iterable[int]) -> list[str]:
    """The nodes of these positions, which take turns at doing the arithmetic."""
    return list(dict.fromkeys(layout.placement.nodes[position] for position in positions))


def _address(layout: Layout, node_id: str) -> NodeAddress:
    return next(node for node in layout.nodes if node.id == node_id)
