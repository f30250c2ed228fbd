"""Limits the rate of one repair's transfers, counts them, and builds the repair's report."""

import asyncio
import math
from collections import Counter
from collections.abc import Collection, Sequence

from decastore._data.stored_stripe import StoredStripe
from decastore._rate_limiter import RateLimiter
from decastore_coding.decoding.crossing import CrossingPlan, crossing_bound
from decastore_coding.decoding.plan import Plan
from decastore_protocol.api.reports import (
    Flow,
    Minimize,
    ReedSolomonEstimate,
    RepairReport,
    Unrecoverable,
)
from decastore_protocol.formats.profiles import code_of, coloring_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.runtime import ids

MAX_NAMED_OBJECTS = 100
MAX_FALLBACK_REASONS = 10
RS_SHARDS_PER_CLUSTER = 3


class TrafficMeter:
    def __init__(
        self,
        profile: Profile,
        started: float,
        rate: int | None,
        dry_run: bool,
        *,
        named_nodes: bool = False,
        cluster: str | None = None,
        minimize: Minimize = "reads",
    ) -> None:
        """`profile` is the one that the store encodes with; `rate` is in bytes a second.

        With `named_nodes` the repair is for chosen nodes, whose loss is counted on its own.
        `cluster` is the one that the client is in.
        """
        self.minimize = minimize
        self._cluster = cluster
        self._crossing_bytes = 0
        self._crossing_bound: int | None = 0
        self._fallback_stripes = 0
        self._fallback_reasons: dict[str, None] = {}
        self._named_nodes = named_nodes
        self._profile = profile
        self._limiter = RateLimiter(rate)
        self._dry_run = dry_run
        self._id = ids.random_hex(8)
        self._started = started
        self._clock = asyncio.get_running_loop().time
        self._began_at = self._clock()
        self._flow_chunks: Counter[tuple[int, str, str]] = Counter()
        self._flow_bytes: Counter[tuple[int, str, str]] = Counter()
        self._rebuilt = self._copied = self._iterations = self._ml_stripes = 0
        self._written_bytes = self._framing_bytes = 0
        self._reed_solomon_bytes = 0.0
        self._bound_applies = True
        self._unrecoverable: list[Unrecoverable] = []
        self._unrecoverable_versions: set[str] = set()
        self._expected_stripes = 0
        self.stripes = 0

    def expect(self, stripes: int) -> None:
        """Records how many stripes still wait for repair, so that reports can show progress."""
        self._expected_stripes = self.stripes + stripes

    async def admit(self, size_bytes: int) -> None:
        """Wait until this many more bytes, read or written, keep the repair within its rate."""
        await self._limiter.admit(size_bytes)

    def count_read(
        self, stripe: StoredStripe, plan: Plan, positions: list[int], framing_bytes: int
    ) -> None:
        """Counts chunks read, each as a flow to the cluster of the first decoding step that uses
        it.

        A chunk that no step uses is only being copied, and is counted under iteration 0.
        """
        self._framing_bytes += framing_bytes
        cluster_of = stripe.profile.cluster_of
        for position in positions:
            step = next((step for step in plan.steps if position in step.sources), None)
            iteration, target = (step.iteration, step.targets[0]) if step else (0, position)
            self._count_flow(stripe, iteration, position, target)
            if cluster_of(position) != self._cluster:
                self._crossing_bytes += stripe.chunk_bytes

    def count_write(
        self, stripe: StoredStripe, positions: Collection[int], framing_bytes: int
    ) -> None:
        far = [p for p in positions if stripe.profile.cluster_of(p) != self._cluster]
        self._written_bytes += len(positions) * stripe.chunk_bytes
        self._crossing_bytes += len(far) * stripe.chunk_bytes
        self._framing_bytes += framing_bytes

    def count_sums(self, size_bytes: int) -> None:
        """Counts what nodes have sent to a node of another cluster, whatever came of it."""
        self._crossing_bytes += size_bytes

    def count_combined(self, stripe: StoredStripe, plans: Sequence[CrossingPlan]) -> None:
        """Counts a stripe that the nodes have repaired among themselves, by these plans."""
        lost, stored = stripe.known_lost, frozenset(p for plan in plans for p in plan.wanted)
        for plan in plans:
            for position in plan.reads:  # A wanted chunk that can be read is only copied.
                self._count_flow(stripe, int(position not in stored), position, plan.wanted[0])
        self._written_bytes += len(stored) * stripe.chunk_bytes
        self._iterations = max(self._iterations, int(bool(stored & lost)))
        self._bound_applies &= all(plan.method == "rows and columns" for plan in plans)
        self._count_stored(stripe, stored, stored & lost, lost)

    def count_fallback(self, reason: str) -> None:
        self._fallback_stripes += 1
        if len(self._fallback_reasons) < MAX_FALLBACK_REASONS:
            self._fallback_reasons[reason] = None

    def _count_flow(self, stripe: StoredStripe, iteration: int, source: int, target: int) -> None:
        flow = (iteration, stripe.profile.cluster_of(source), stripe.profile.cluster_of(target))
        self._flow_chunks[flow] += 1
        self._flow_bytes[flow] += stripe.chunk_bytes

    def count_stripe(
        self, stripe: StoredStripe, plan: Plan, stored: frozenset[int], lost: frozenset[int]
    ) -> None:
        """Counts a repaired stripe, which lacked the positions `lost` and had `stored` written."""
        if plan.eliminates:
            self._ml_stripes += 1
        self._iterations = max(self._iterations, plan.iterations)
        self._count_stored(stripe, stored, stored & plan.rebuilt, lost)

    def _count_stored(
        self,
        stripe: StoredStripe,
        stored: frozenset[int],
        rebuilt: frozenset[int],
        lost: frozenset[int],
    ) -> None:
        colors = tuple(stripe.profile.colors)
        self.stripes += 1
        self._rebuilt += len(rebuilt)
        self._copied += len(stored - rebuilt)
        self._bound_applies &= len({colors[position] for position in lost}) <= 1
        self._reed_solomon_bytes += self._reed_solomon_reads(stripe, rebuilt, lost)
        if self._crossing_bound is not None and stored & lost:
            # With losses in several clusters, what one of them rebuilds could help another.
            one_color = len({colors[position] for position in lost}) == 1
            code = code_of(stripe.profile)
            chunks = crossing_bound(code, colors, lost, stored & lost) if one_color else None
            self._crossing_bound = (
                None if chunks is None else self._crossing_bound + chunks * stripe.chunk_bytes
            )

    def _reed_solomon_reads(
        self, stripe: StoredStripe, rebuilt: frozenset[int], lost: frozenset[int]
    ) -> float:
        """Estimates the bytes that a Reed-Solomon store would have read for this step of a repair.

        Reed-Solomon reads a whole stripe's worth of data to rebuild any part of it. A loss smaller
        than one of its shards would have hit only a fraction of its stripes, so it is charged that
        fraction. A cluster's loss may be rebuilt in several steps, even by several workers. Each
        step is therefore charged the cost of the loss before it, minus the cost of the loss after
        it, so that the steps add up to one reading of the stripe.
        """
        profile, shards = stripe.profile, _like_reed_solomon(self._profile)[0]
        colors = {profile.colors[position] for position in rebuilt}
        still_lost = [p for p in lost - rebuilt if profile.colors[p] in colors]
        left = 0 if self._named_nodes else len(still_lost)

        def cost(chunks: int) -> float:
            return stripe.data_bytes * min(1.0, shards * chunks / profile.length)

        return cost(left + len(rebuilt)) - cost(left)

    def count_unrecoverable(self, version: str, found: Unrecoverable) -> None:
        if version not in self._unrecoverable_versions:
            self._unrecoverable_versions.add(version)
            if len(self._unrecoverable) < MAX_NAMED_OBJECTS:
                self._unrecoverable.append(found)

    def report(self, *, finished: bool, left_undone: tuple[str, ...] = ()) -> RepairReport:
        coloring = coloring_of(self._profile)
        chunks_read = self._flow_chunks.total()
        decoding_reads = sum(n for (iteration, _, _), n in self._flow_chunks.items() if iteration)
        n, k = _like_reed_solomon(self._profile)
        return RepairReport(
            id=self._id,
            started=self._started,
            seconds=round(self._clock() - self._began_at, 3),
            finished=finished,
            dry_run=self._dry_run,
            stripes=self.stripes,
            chunks_rebuilt=self._rebuilt,
            chunks_copied=self._copied,
            chunks_read=chunks_read,
            bytes_read=self._flow_bytes.total(),
            bytes_written=self._written_bytes,
            framing_bytes=self._framing_bytes,
            reads_per_chunk=round(decoding_reads / self._rebuilt, 4) if self._rebuilt else 0.0,
            iterations=self._iterations,
            rho_max=(coloring and coloring.rho_max) or 1,
            bound=(coloring and coloring.transfer_bound) or self._profile.length,
            bound_applies=self._bound_applies,
            flows=tuple(
                Flow(*flow, chunks, self._flow_bytes[flow])
                for flow, chunks in sorted(self._flow_chunks.items())
            ),
            reed_solomon=ReedSolomonEstimate(f"RS({n},{k})", round(self._reed_solomon_bytes), True),
            unrecoverable=tuple(self._unrecoverable),
            unrecoverable_count=len(self._unrecoverable_versions),
            left_undone=left_undone,
            ml_stripes=self._ml_stripes,
            stripes_left=0 if finished else max(0, self._expected_stripes - self.stripes),
            minimize=self.minimize,
            bytes_crossing=self._crossing_bytes,
            crossing_bound=self._crossing_bound,
            fallback_stripes=self._fallback_stripes,
            fallback_reasons=tuple(self._fallback_reasons),
        )


def _like_reed_solomon(profile: Profile) -> tuple[int, int]:
    """Returns n and k of the Reed-Solomon code to compare with.

    It has the nearest overhead that is not above the product code's, unless it needs more parity to
    survive the loss of a cluster.
    """
    n = RS_SHARDS_PER_CLUSTER * len(profile.clusters)
    return n, min(math.ceil(n * code_of(profile).rate), n - RS_SHARDS_PER_CLUSTER)
