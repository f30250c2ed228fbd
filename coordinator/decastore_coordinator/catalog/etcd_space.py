"""Manages etcd's space quota, so that objects can still be deleted from a full catalog.

etcd keeps every old value until it is compacted, and a delete of an object writes records too, so
deleting makes the database larger at first. When the database's file reaches the quota, etcd raises
an alarm and takes no write until the file is defragmented and the alarm disarmed.

So new objects are refused while some of the quota is still free. Before one is refused, the history
is compacted, in case that makes room. When the alarm goes off all the same, the history is
compacted, the members are defragmented one at a time, and the alarm is disarmed.

Compaction drops the history of every key in the cluster, and defragmenting pauses a member. Neither
is done to a cluster that holds keys of others. History that a backup is reading through this
coordinator is kept.
"""

import asyncio
import logging
import math
import re
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from decastore_coordinator.catalog.etcd_errors import Refused
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_coordinator.catalog.etcd_members import EtcdMember, MemberProbe
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError, NoSpace, Unreachable
from decastore_protocol.limits import KIB, MIB
from decastore_protocol.runtime.tasks import cancel_all

log = logging.getLogger(__name__)

FULL_FRACTION = 0.9
"""New objects are refused beyond this part of the quota. The rest is for deletes and repairs."""
MIN_RESERVE_BYTES = 256 * KIB
"""The least that is kept free of a small quota, where a tenth would be only a few pages."""
WARNING_FRACTION = 0.9
"""`status` warns beyond this part of the size at which new objects are refused."""
SIZE_CACHE_S = 5.0
QUOTA_CACHE_S = 60.0
WRITE_AMPLIFICATION = 16
"""A generous guess at how far the database grows for each byte that this coordinator writes. It
allows for etcd's own overhead, and for other coordinators."""
QUICK_DEFRAGMENT_BYTES = 64 * MIB
"""A larger database is defragmented only once it has stopped taking writes anyway."""
RECLAIM_WAIT_S = 10.0
"""How long a request waits for room to be made. The compaction continues after that."""
RECLAIM_STALL_S = 300.0
REST_FACTOR = 5
"""After making room for new objects, etcd is left alone for this many times as long as it took."""

_QUOTA_METRIC = re.compile(r"^etcd_server_quota_backend_bytes (\d[\d.]*(?:e\+\d+)?)$", re.MULTILINE)


class EtcdSpace:
    def __init__(
        self, gateway: EtcdGateway, probe: MemberProbe, prefix: bytes, quota_bytes: int
    ) -> None:
        self._gateway, self._probe, self._prefix = gateway, probe, prefix
        self._configured_quota_bytes = self._quota_bytes = quota_bytes
        self._used_bytes = self._written_bytes = 0
        self._measured_at = self._quota_read_at = self._rest_until = -math.inf
        self._pinned_revisions: list[int] = []
        self._defragmented_at_revision: dict[str, int] = {}
        self._reclaiming: asyncio.Task[str] | None = None

    @property
    def _limit_bytes(self) -> float:
        quota = self._quota_bytes
        return min(FULL_FRACTION * quota, max(quota - MIN_RESERVE_BYTES, quota / 2))

    def count_write(self, size_bytes: int) -> None:
        self._written_bytes += size_bytes

    @contextmanager
    def keeping_history(self, revision: int) -> Iterator[None]:
        self._pinned_revisions.append(revision)
        try:
            yield
        finally:
            self._pinned_revisions.remove(revision)

    async def require_room(self) -> None:
        most_bytes = self._used_bytes + WRITE_AMPLIFICATION * self._written_bytes
        if most_bytes > self._limit_bytes or _now() - self._measured_at > SIZE_CACHE_S:
            await self._measure()
        obstacle = ""
        if self._used_bytes > self._limit_bytes and _now() >= self._rest_until:
            obstacle = await self.reclaim(over_quota=False)
            await self._measure()
        if self._used_bytes > self._limit_bytes:
            raise NoSpace(
                "etcd is nearly at its space quota, so the catalog takes no new object. Reading "
                f"and deleting still work. {obstacle}{' ' if obstacle else ''}Delete objects and "
                "run decastore gc, or raise etcd's --quota-backend-bytes and etcd_quota."
            )

    async def warnings(self, members: Sequence[EtcdMember]) -> list[str]:
        if answering := [member for member in members if member.answered]:
            await self._read_quota(answering[0].url)
        used_bytes = max((member.used_bytes for member in answering), default=0)
        if used_bytes <= WARNING_FRACTION * self._limit_bytes:
            return []
        return [
            f"etcd uses {format_size(used_bytes)} of its quota of {format_size(self._quota_bytes)},"
            f" history included. New objects are refused at {format_size(int(self._limit_bytes))}. "
            "Delete objects and run decastore gc, or raise etcd's --quota-backend-bytes and "
            "etcd_quota."
        ]

    async def reclaim(self, *, over_quota: bool) -> str:
        """Makes what room can be made. Returns a sentence on what stood in the way, if anything.

        All callers share one task, which finishes even if their clients hang up.
        """
        if self._reclaiming is None or self._reclaiming.done():
            self._reclaiming = asyncio.create_task(self._reclaim(over_quota))
        done, _ = await asyncio.wait([self._reclaiming], timeout=RECLAIM_WAIT_S)
        return done.pop().result() if done else "It is being compacted now, so try again soon."

    async def close(self) -> None:
        if self._reclaiming:
            await cancel_all([self._reclaiming])

    async def _measure(self) -> None:
        self._measured_at, self._written_bytes = _now(), 0
        with suppress(Unreachable):  # Some releases of etcd tell only their root user.
            status = await self._gateway.read("/v3/maintenance/status", {})
            self._used_bytes = int(status.get("dbSizeInUse", 0))
            await self._read_quota(self._gateway.preferred_url)

    async def _read_quota(self, url: str) -> None:
        """Reads etcd's real quota from its metrics, and uses it if it is lower than our setting."""
        if _now() - self._quota_read_at < QUOTA_CACHE_S:
            return
        self._quota_read_at = _now()
        with suppress(DecastoreError):
            found = _QUOTA_METRIC.search(await self._gateway.metrics(url))
            if found and (quota_bytes := int(float(found[1]))):
                self._quota_bytes = min(self._configured_quota_bytes, quota_bytes)

    async def _reclaim(self, over_quota: bool) -> str:
        began = _now()
        try:
            if await self._is_shared():
                return "It holds keys of others too, so decastore does not compact it."
            await self._compact_and_defragment(over_quota)
        except DecastoreError as error:
            log.warning("Could not make room in etcd. %s", error)
            if "permission denied" in str(error):
                return "etcd_user lacks the role root, so decastore cannot compact it."
            return "Compacting it failed; the coordinator's log says why."
        finally:
            self._rest_until = _now() + REST_FACTOR * (_now() - began)
            self._measured_at = self._quota_read_at = -math.inf
        if self._pinned_revisions:
            return "A backup is reading its history, so try again after that."
        return ""

    async def _is_shared(self) -> bool:
        """Whether the etcd cluster holds any key outside the catalog's prefix."""
        # As the end of a range, a zero byte means no end. No key of the catalog begins with 0xff.
        for start, end in ((b"\0", self._prefix), (self._prefix + b"\xff", b"\0")):
            span = {"key": b64encode(start).decode(), "range_end": b64encode(end).decode()}
            answer = await self._gateway.read("/v3/kv/range", span | {"count_only": True})
            if int(answer.get("count", 0)):
                return True
        return False

    async def _compact_and_defragment(self, over_quota: bool) -> None:
        gateway = self._gateway
        any_key = {"key": b64encode(self._prefix + b"\0").decode()}
        newest = int((await gateway.read("/v3/kv/range", any_key))["header"]["revision"])
        revision, url = min([newest, *self._pinned_revisions]), gateway.preferred_url
        compaction = {"revision": revision, "physical": True}
        try:
            await gateway.ask_member(url, "/v3/kv/compaction", compaction, RECLAIM_STALL_S)
        except Refused as error:
            if "has been compacted" not in str(error):
                raise
        members = await self._probe.members()
        alarmed = over_quota or any("NOSPACE" in member.alarms for member in members)
        for member in members:
            # A small database shows what compaction freed only once it is defragmented.
            wanted = alarmed or member.file_bytes <= QUICK_DEFRAGMENT_BYTES
            done = self._defragmented_at_revision.get(member.id) == revision
            if wanted and member.has_leader and not done:
                log.info("Defragmenting %s, which is near its space quota", member.name)
                await gateway.ask_member(
                    member.url, "/v3/maintenance/defragment", {}, RECLAIM_STALL_S
                )
                self._defragmented_at_revision[member.id] = revision
        raised = await gateway.read("/v3/maintenance/alarm", {"action": "GET"})
        for alarm in raised.get("alarms", ()):
            if alarm.get("alarm") == "NOSPACE":
                await gateway.read("/v3/maintenance/alarm", alarm | {"action": "DEACTIVATE"})


def _now() -> float:
    return asyncio.get_running_loop().time()
