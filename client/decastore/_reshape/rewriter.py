"""Rewrites the objects that lack the store's shape, for the command and for the workers.

Each is read, stored in a new blob, read back and switched over; the coordinator's
`shapes.rewrites` says why that is safe. A client keeps no state that matters, and leases keep
clients off each other's objects, so any number can work and any can die.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass, field

from decastore._data.extent_reader import ExtentReader
from decastore._data.part_writer import PartWriter, aborted_on_failure
from decastore._data.sources import Source
from decastore._rate_limiter import RateLimiter
from decastore._repair.settling import Settling
from decastore._reshape.repacker import repack
from decastore._session import Session
from decastore_protocol.api import shapes as api
from decastore_protocol.api.coordinator import BeginUpload
from decastore_protocol.api.packs import PackPlan
from decastore_protocol.api.reports import Unrecoverable
from decastore_protocol.errors import DataUnavailable, LeaseExpired, NotFound, WriteRefused
from decastore_protocol.limits import MIB
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import for_each

AT_ONCE_BY_SIZE = ((2 * MIB, 16), (24 * MIB, 4), (2**62, 1))
"""How many objects of up to each size are rewritten at once. A large one fills the pipeline."""
FREE_AT_BLOBS = 48
FREE_AT_BYTES = 32 * MIB
"""Old blobs are freed in batches, which cost each node one request."""
MAX_REFUSALS = 16
"""A pass ends after this many in a row, since the cause is then the nodes and not the objects."""
MAX_NAMED_OBJECTS = 100


@dataclass
class Totals:
    objects: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    bytes_freed: int = 0


@dataclass
class Pass:
    """What one pass over the stale objects has met."""

    reshaping: bool = False
    seen: int = 0
    rewritten: int = 0
    busy: int = 0
    """Objects that another client was at, or that changed meanwhile. Another pass may get them."""
    refusals: int = 0
    left_undone: dict[str, None] = field(default_factory=dict)
    unrecoverable: list[Unrecoverable] = field(default_factory=list)
    unrecoverable_versions: set[str] = field(default_factory=set)


class Rewriter:
    def __init__(
        self, session: Session, rate: int | None, on_progress: Callable[[], None] = lambda: None
    ) -> None:
        """`rate` caps this client. The reshape's own rate, if it has one, may cap it lower."""
        self._session = session
        self._call = session.coordinators.call
        self._own_rate = rate
        self._limiter = RateLimiter(rate)
        self._on_progress = on_progress
        self._to_free: list[str] = []
        self._unfreed_bytes = 0
        self.totals = Totals()

    async def one_pass(self, settling: Settling | None = None) -> Pass:
        """A worker passes `settling`, which ends the pass if nodes are returning."""
        met, after = Pass(), ""
        while met.refusals < MAX_REFUSALS:
            page = await self._call(api.LIST_STALE, api.ListStale(after))
            self._limiter.rate = min(filter(None, (self._own_rate, page.rate)), default=None)
            met.reshaping, met.seen = page.reshaping, met.seen + len(page.versions)
            met.seen += sum(len(plan.versions) for plan in page.packs)
            if settling and (page.versions or page.packs):
                await settling.look()
                if await settling.must_wait():
                    break
            smallest = 0
            for largest, at_once in AT_ONCE_BY_SIZE:
                versions = [v.version for v in page.versions if smallest <= v.size_bytes < largest]
                await for_each(versions, lambda version: self._attempt(version, met), at_once)
                smallest = largest
            for plan in page.packs:
                await self._attempt_pack(plan, met)
            await self._free()
            if page.next is None:
                break
            after = page.next
        return met

    async def _attempt(self, version: str, met: Pass) -> None:
        if met.refusals >= MAX_REFUSALS or version in met.unrecoverable_versions:
            return
        try:
            begun = await self._call(
                api.BEGIN_REWRITE, api.BeginRewrite(version, ids.random_hex(16))
            )
            if begun.busy or (begun.task and not await self._rewrite(begun.task, met)):
                met.busy += int(version not in met.unrecoverable_versions)
        except (LeaseExpired, NotFound):  # Another client has taken it over, or it was deleted.
            met.busy += 1
        except WriteRefused as error:
            met.refusals += 1
            met.left_undone[str(error)] = None

    async def _attempt_pack(self, plan: PackPlan, met: Pass) -> None:
        if met.refusals >= MAX_REFUSALS or met.unrecoverable_versions.issuperset(plan.versions):
            return
        try:
            done = await repack(self._session, plan, self._limiter)
        except WriteRefused as error:
            met.refusals += 1
            met.left_undone[str(error)] = None
            return
        met.rewritten, met.busy = met.rewritten + done.objects, met.busy + int(done.busy)
        met.refusals = 0 if done.objects else met.refusals
        met.unrecoverable_versions.update(done.unreadable)
        met.unrecoverable = [*met.unrecoverable, *done.unreadable.values()][:MAX_NAMED_OBJECTS]
        self.totals.objects += done.objects
        self.totals.bytes_read += done.bytes_read
        self.totals.bytes_written += done.bytes_written
        self._to_free += done.to_free
        await self._free()
        self._on_progress()

    async def _rewrite(self, task: api.RewriteTask, met: Pass) -> bool:
        """Returns whether the version was switched to the new blob."""
        manifest, blob = task.source.manifest, task.upload.version
        name = BeginUpload(manifest.bucket, manifest.key)
        writer = PartWriter(
            self._session,
            name,
            task.upload,
            require_full=True,
            verify=True,
            hide_name=bool(manifest.encryption),
        )
        try:
            async with aborted_on_failure(self._session, blob), aclosing(self._read(task)) as data:
                part, last = await writer.write(0, Source(data, manifest.content_bytes))
                request = api.SwitchRewrite(manifest.version, blob, part, last)
                outcome = await self._call(api.SWITCH_REWRITE, request)
        except DataUnavailable as error:
            met.unrecoverable_versions.add(manifest.version)
            if len(met.unrecoverable) < MAX_NAMED_OBJECTS:
                met.unrecoverable.append(Unrecoverable(manifest.bucket, manifest.key, str(error)))
            return False
        finally:
            self.totals.bytes_written += writer.stored_bytes
        if outcome.switched:
            met.rewritten, met.refusals = met.rewritten + 1, 0
            self.totals.objects += 1
        self._to_free += outcome.to_free
        self._unfreed_bytes += manifest.content_bytes
        if len(self._to_free) >= FREE_AT_BLOBS or self._unfreed_bytes >= FREE_AT_BYTES:
            await self._free()
        self._on_progress()
        return outcome.switched

    async def _read(self, task: api.RewriteTask) -> AsyncGenerator[memoryview, None]:
        """Yields the version's bytes, no faster than the rate allows reading and writing them."""
        source, upload = task.source, task.upload
        manifest = source.manifest
        small = manifest.content_bytes < upload.small_below_bytes
        target = (upload.small if small else upload.coded).profile
        reader = ExtentReader(
            self._session, manifest.key, manifest.content, source.profiles, source.location
        )
        async with aclosing(reader.views(range(manifest.content_bytes))) as views:
            async for view in views:
                await self._limiter.admit(len(view) + target.stored_bytes(len(view)))
                self.totals.bytes_read += len(view)
                self._on_progress()
                yield view

    async def _free(self) -> None:
        blobs, self._to_free, self._unfreed_bytes = tuple(self._to_free), [], 0
        more = bool(blobs)
        while more:
            freed = await self._call(api.FREE_BLOBS, api.FreeBlobs(blobs))
            self.totals.bytes_freed += freed.size_bytes
            more = freed.more
