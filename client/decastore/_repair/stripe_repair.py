"""Repairs one stripe: fetches and decodes chunks, stores them, and has the targets verify them."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from decastore._data.buffers import chunks_in
from decastore._data.stored_stripe import StoredStripe, down_nodes, positions_on, undecodable
from decastore._data.stripe_reader import StripeFetch
from decastore._repair.combined_repair import CombinedRepair
from decastore._repair.traffic_meter import TrafficMeter
from decastore._session import Session
from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.decoding.plan import plan_ml_decode
from decastore_protocol.api.coordinator import REPORT_DAMAGE, Damage, NodeAddress
from decastore_protocol.api.node import CHECK, CheckShard
from decastore_protocol.api.repair import RepairTask
from decastore_protocol.api.reports import Unrecoverable
from decastore_protocol.errors import CorruptData, DataUnavailable, DecastoreError, Unreachable
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.shard import ShardHeader, StripeHeader
from decastore_protocol.runtime.tasks import together


@dataclass
class StripeRepairer:
    session: Session
    meter: TrafficMeter
    store: str
    failed_targets: dict[str, str] = field(default_factory=dict)
    """For each node id, why it did not take its chunks."""
    working_targets: set[str] = field(default_factory=set)
    """The ids of the nodes that have taken chunks."""
    damage_found: int = 0

    def __post_init__(self) -> None:
        self._combined = CombinedRepair(self.session, self.meter)

    async def repair_stripe(self, task: RepairTask, index: int) -> frozenset[int]:
        """Returns the positions that are now safely at their targets."""
        stripe, wanted = StoredStripe(task.source, index), self._worth_fetching(task, index)
        try:
            stored = await self._by_sums(task, stripe, wanted)
            if stored is None:
                stored = await self._rebuild(task, stripe, wanted)
        except DataUnavailable as error:
            self._give_up(task, str(error))
            return frozenset()
        self._require_decodable(task, stripe, stored)
        return stored

    async def count_dry_run(self, task: RepairTask, index: int) -> None:
        """Counts what `repair_stripe` would transfer if every node behaved as the catalog
        expects.
        """
        stripe, wanted = StoredStripe(task.source, index), frozenset(task.wanted[index])
        code, lost = code_of(stripe.profile), stripe.known_lost
        if self._may_combine(stripe, wanted):
            plans = await self._combined.plans(stripe, wanted)
            self.meter.count_sums(sum(plan.crossing for plan in plans) * stripe.chunk_bytes)
            self.meter.count_combined(stripe, plans)
        elif wanted and not unsolvable(code, lost) & wanted:
            plan = plan_ml_decode(code, lost, wanted)
            self.meter.count_read(stripe, plan, sorted(plan.reads), 0)
            self.meter.count_write(stripe, wanted, 0)
            self.meter.count_stripe(stripe, plan, wanted, lost)
        self._require_decodable(task, stripe, frozenset())

    def _worth_fetching(self, task: RepairTask, index: int) -> frozenset[int]:
        """Returns the wanted positions, less those that cannot be stored because a target has
        failed.

        A segment changes its placement as a whole or not at all. So if the target of one moving
        chunk has failed, none of the moving chunks is worth fetching.
        """
        sources, targets = task.source.layout.placement.nodes, task.target.placement.nodes
        wanted = frozenset(task.wanted[index])
        refused = {p for p in wanted if targets[p] in self.failed_targets}
        moves = {p for p in wanted if sources[p] != targets[p]}
        return wanted - refused - moves if refused & moves else wanted - refused

    def _may_combine(self, stripe: StoredStripe, wanted: frozenset[int]) -> bool:
        """What looks undecodable is left to the client, which also tries nodes that seem down."""
        if self.meter.minimize != "crossing" or not wanted:
            return False
        return not unsolvable(code_of(stripe.profile), stripe.known_lost) & wanted

    async def _by_sums(
        self, task: RepairTask, stripe: StoredStripe, wanted: frozenset[int]
    ) -> frozenset[int] | None:
        """Returns the positions that are now stored, or None if the client has to carry them."""
        if not self._may_combine(stripe, wanted):
            return None if wanted else wanted
        plans = await self._combined.plans(stripe, wanted)
        if not await self._combined.store(task, stripe, plans):
            return None
        shares = task.target.placement.shares()
        try:
            await together(
                self._read_back(node, stripe, positions)
                for node in task.target.nodes
                if (positions := wanted.intersection(shares[node.id]))
            )
        except DecastoreError as error:
            self.meter.count_fallback(f"The chunks were not read back. {error}")
            return None
        self.meter.count_combined(stripe, plans)
        return wanted

    async def _rebuild(
        self, task: RepairTask, stripe: StoredStripe, wanted: frozenset[int]
    ) -> frozenset[int]:
        buffer = self.session.buffers.take(stripe.profile, stripe.data_bytes)
        chunks = chunks_in(buffer, stripe.profile, stripe.data_bytes)
        fetch = StripeFetch(self.session, task.key, stripe, chunks, self.meter)
        plan = await fetch.run(wanted)
        self.damage_found += len(fetch.damaged - wanted - stripe.known_lost)
        bucket, key = task.shard_name
        header = StripeHeader(
            store=self.store,
            bucket=bucket,
            key=key,
            name=stripe.name,
            profile=stripe.profile,
            data_bytes=stripe.data_bytes,
            checksums=fetch.checksums,
        )
        shares = task.target.placement.shares()
        deliveries = await together(
            self._deliver(node, stripe, ShardHeader(header, positions), chunks)
            for node in task.target.nodes
            if (positions := tuple(p for p in shares[node.id] if p in wanted))
        )
        self.session.buffers.give_back(buffer)
        if stored := frozenset[int]().union(*deliveries):
            self.meter.count_stripe(stripe, plan, stored, stripe.known_lost | fetch.damaged)
        return stored

    async def _deliver(
        self, node: NodeAddress, stripe: StoredStripe, shard: ShardHeader, chunks: list[memoryview]
    ) -> tuple[int, ...]:
        if node.id in self.failed_targets:
            return ()
        nodes, grant = self.session.nodes, stripe.location.grant
        try:
            await self.meter.admit(shard.chunks_bytes)
            sent_bytes, _ = await nodes.write(node, grant, shard, chunks)
            self.meter.count_write(stripe, shard.positions, sent_bytes - shard.chunks_bytes)
            await self._read_back(node, stripe, shard.positions)
        except DecastoreError as error:
            self.failed_targets[node.id] = (
                f"Node {node.name} did not take its chunks. {error} "
                "Fix or replace it, then run: decastore repair"
            )
            return ()
        return shard.positions

    async def _read_back(
        self, node: NodeAddress, stripe: StoredStripe, positions: Collection[int]
    ) -> None:
        question, grant = CheckShard(stripe.name), stripe.location.grant
        checked = await self.session.nodes.call(node, grant, CHECK, question)
        if not (intact := checked.intact_under(stripe.entry.digest)).issuperset(positions):
            raise CorruptData("It acknowledged them, and then could not read them back.")
        await self._report_absent(stripe, positions_on(stripe.layout, [node.id]) - intact)
        self.working_targets.add(node.id)

    async def _report_absent(self, stripe: StoredStripe, absent: frozenset[int]) -> None:
        """A write drops a target's own chunks if it cannot read them, so they need repair too."""
        if news := absent.difference(stripe.entry.missing):
            segment = stripe.location.segment
            damage = Damage(segment.name, segment.placement, stripe.index, tuple(sorted(news)))
            with suppress(Unreachable):  # It is no fault of the node, and a scrub finds them too.
                await self.session.coordinators.call(REPORT_DAMAGE, damage)
            self.damage_found += len(news)

    def _require_decodable(
        self, task: RepairTask, stripe: StoredStripe, stored: frozenset[int]
    ) -> None:
        lost = stripe.known_lost - stored
        if unsolvable(code_of(stripe.profile), lost):
            self._give_up(task, undecodable(task.key, stripe, lost, down_nodes(stripe.layout)))

    def _give_up(self, task: RepairTask, reason: str) -> None:
        version = task.source.segment.name.version
        self.meter.count_unrecoverable(version, Unrecoverable(task.bucket, task.key, reason))
