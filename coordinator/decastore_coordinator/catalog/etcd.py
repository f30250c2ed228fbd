"""The engine for several coordinators: the catalog under one prefix of an etcd cluster."""

from base64 import b64decode, b64encode
from collections.abc import AsyncGenerator, Sequence
from typing import Any

from decastore_coordinator.catalog.engine import (
    SNAPSHOT_PAGE_ENTRIES,
    Change,
    EngineHealth,
    Entry,
    Replica,
    check_read_size,
)
from decastore_coordinator.catalog.etcd_errors import OVER_QUOTA, QUOTA_REMEDY
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_coordinator.catalog.etcd_members import MemberProbe, member_warnings
from decastore_coordinator.catalog.etcd_space import EtcdSpace
from decastore_protocol.errors import NoSpace, Unreachable

MAX_RECLAIMS_PER_COMMIT = 4
"""A commit makes room more than once, since other writers may use the room up first."""

_PAST_ANY_KEY = b"\xff"


class EtcdEngine:
    def __init__(self, gateway: EtcdGateway, prefix: str, quota_bytes: int) -> None:
        self._gateway = gateway
        self._prefix = prefix.encode()
        self._probe = MemberProbe(gateway)
        self._space = EtcdSpace(gateway, self._probe, self._prefix, quota_bytes)

    async def get(self, key: bytes) -> Entry | None:
        entries, _ = await self._range({"key": self._key(key)})
        return entries[0] if entries else None

    async def get_many(self, keys: Sequence[bytes]) -> list[Entry | None]:
        check_read_size(keys)
        if not keys:
            return []
        request = {"success": [{"request_range": {"key": self._key(key)}} for key in keys]}
        answer = await self._gateway.read("/v3/kv/txn", request)
        found = (self._entries(each["response_range"]) for each in answer["responses"])
        return [entries[0] if entries else None for entries in found]

    async def scan(self, start: bytes, end: bytes, limit: int) -> list[Entry]:
        return (await self._range(self._span(start, end, limit)))[0]

    async def commit(self, change: Change) -> bool:
        operations: list[dict[str, Any]] = [
            {"request_delete_range": {"key": self._key(key)}}
            if value is None
            else {"request_put": {"key": self._key(key), "value": b64encode(value).decode()}}
            for key, value in change.writes.items()
        ]
        request = {
            "compare": [
                {
                    "key": self._key(key),
                    "target": "MOD",
                    "result": "EQUAL",
                    "mod_revision": revision,
                }
                for key, revision in change.expected.items()
            ],
            # With no operation at all, a member would compare against its own copy, however old.
            "success": operations
            or [{"request_range": {"key": self._key(b""), "count_only": True}}],
        }
        if not operations:
            return bool((await self._gateway.read("/v3/kv/txn", request)).get("succeeded"))
        self._space.count_write(sum(len(k) + len(v or b"") for k, v in change.writes.items()))
        try:
            return await self._write(request)
        except NoSpace:
            return await self._write_after_making_room(request)

    async def snapshot(self) -> AsyncGenerator[list[Entry], None]:
        """Reads every page at the revision of the first, and keeps that from being compacted."""
        page, revision = await self._range(self._span(b"", _PAST_ANY_KEY, SNAPSHOT_PAGE_ENTRIES))
        with self._space.keeping_history(revision):
            while page:
                yield page
                span = self._span(page[-1].key + b"\0", _PAST_ANY_KEY, SNAPSHOT_PAGE_ENTRIES)
                page, _ = await self._range(span | {"revision": revision})

    async def require_room(self) -> None:
        await self._space.require_room()

    async def health(self) -> EngineHealth:
        """Learners have no vote, so they are named in a warning and not among the replicas."""
        members = await self._probe.members()
        return EngineHealth(
            replicas=tuple(
                Replica(member.name, member.url, member.has_leader, member.version)
                for member in members
                if not member.is_learner
            ),
            warnings=(*member_warnings(members), *await self._space.warnings(members)),
        )

    async def close(self) -> None:
        await self._space.close()
        await self._gateway.transport.close()

    async def _write(self, request: dict[str, Any]) -> bool:
        return bool((await self._gateway.write("/v3/kv/txn", request)).get("succeeded"))

    async def _write_after_making_room(self, request: dict[str, Any]) -> bool:
        """Frees space in etcd, and repeats a write that was refused for lack of it.

        etcd can apply the write that crosses its quota and still report it as refused. So if the
        expectations no longer hold, the first attempt may be what changed them. The outcome is then
        unknown, as after a lost reply, and the client repeats its call.
        """
        for _ in range(MAX_RECLAIMS_PER_COMMIT):
            obstacle = await self._space.reclaim(over_quota=True)
            try:
                if await self._write(request):
                    return True
            except NoSpace:
                if obstacle:
                    break
            else:
                raise Unreachable("etcd reached its space quota during a change. Try again.")
        raise NoSpace(" ".join(filter(None, (OVER_QUOTA, obstacle, QUOTA_REMEDY))))

    async def _range(self, request: dict[str, Any]) -> tuple[list[Entry], int]:
        """Returns the entries and the revision that they were read at.

        The read is linearizable, which is etcd's default.
        """
        answer = await self._gateway.read("/v3/kv/range", request)
        return self._entries(answer), int(answer["header"]["revision"])

    def _entries(self, answer: dict[str, Any]) -> list[Entry]:
        """The entries in the answer to a range. The gateway leaves out fields that are empty."""
        return [
            Entry(
                b64decode(found["key"]).removeprefix(self._prefix),
                b64decode(found.get("value", "")),
                int(found["mod_revision"]),
            )
            for found in answer.get("kvs", ())
        ]

    def _span(self, start: bytes, end: bytes, limit: int) -> dict[str, Any]:
        return {"key": self._key(start), "range_end": self._key(end), "limit": limit}

    def _key(self, key: bytes) -> str:
        return b64encode(self._prefix + key).decode()
