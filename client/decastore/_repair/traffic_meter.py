"""Limits the rate of one repair's transfers, counts them, and builds the repair's report."""

import asyncio
import math
from collections import Counter

from decastore._data.stored_stripe import StoredStripe
from decastore._rate_limiter import RateLimiter
from decastore_coding.decoding.plan import Plan
from decastore_protocol.api.reports import Flow, ReedSolomonEstimate, RepairReport, Unrecoverable
from decastore_protocol.formats.profiles import code_of, coloring_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.runtime import ids

MAX_NAMED_OBJECTS = 100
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
    ) -> None:
        """`profile` is the one that the store encodes with; `rate` is in bytes a second.

        With `named_nodes` the repair is for chosen nodes, whose loss is counted on its own.
        """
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
        self._one_color = True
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
            flow = (iteration, cluster_of(position), cluster_of(target))
            self._flow_chunks[flow] += 1
            self._flow_bytes[flow] += stripe.chunk_bytes

    def count_write(self, chunk_bytes: int, framing_bytes: int) -> None:
        self._written_bytes += chunk_bytes
        self._framing_bytes += framing_bytes

    def count_stripe(
        self, stripe: StoredStripe, plan: Plan, stored: frozenset[int], lost: frozenset[int]
    ) -> None:
        """Counts a repaired stripe, which lacked the positions `lost` and had `stored` written."""
        rebuilt = len(stored & plan.rebuilt)
        self.stripes += 1
        if plan.eliminates:
            self._ml_stripes += 1
        self._rebuilt += rebuilt
        self._copied += len(stored) - rebuilt
        self._iterations = max(self._iterations, plan.iterations)
        self._one_color &= len({stripe.profile.colors[position] for position in lost}) <= 1
        self._reed_solomon_bytes += self._reed_solomon_reads(stripe, stored & plan.rebuilt, lost)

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
            bound_applies=self._one_color,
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
        )


def _like_reed_solomon(profile: Profile) -> tuple[int, int]:
    """Returns n and k of the Reed-Solomon code to compare with.

    It has the nearest overhead that is not above the product code's, unless it needs more parity to
    survive the loss of a cluster.
    """
    n = RS_SHARDS_PER_CLUSTER * len(profile.clusters)
    return n, min(math.ceil(n * code_of(profile).rate), n - RS_SHARDS_PER_CLUSTER)
