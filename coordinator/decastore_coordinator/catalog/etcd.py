"""The engine for several coordinators: the catalog under one prefix of an etcd cluster."""

import asyncio
import math
from base64 import b64decode, b64encode
from collections.abc import AsyncGenerator
from contextlib import suppress
from typing import Any

from decastore_coordinator.catalog.engine import SNAPSHOT_PAGE_ENTRIES, Change, EngineHealth, Entry
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_protocol.errors import NoSpace, Unreachable

FULL_FRACTION = 0.9
"""Past its quota etcd takes no write at all, and a delete is one. So new objects stop sooner."""
SIZE_CACHE_S = 5.0

_PAST_ANY_KEY = b"\xff"


class EtcdEngine:
    def __init__(self, gateway: EtcdGateway, prefix: str, quota_bytes: int) -> None:
        self._gateway = gateway
        self._prefix = prefix.encode()
        self._quota_bytes = quota_bytes
        self._used_bytes = 0
        self._measured_at = -math.inf

    async def get(self, key: bytes) -> Entry | None:
        entries, _ = await self._range({"key": self._key(key)})
        return entries[0] if entries else None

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
        send = self._gateway.write if operations else self._gateway.read
        return bool((await send("/v3/kv/txn", request)).get("succeeded"))

    async def snapshot(self) -> AsyncGenerator[list[Entry], None]:
        """Every page is read at the revision of the first."""
        page, revision = await self._range(self._span(b"", _PAST_ANY_KEY, SNAPSHOT_PAGE_ENTRIES))
        while page:
            yield page
            span = self._span(page[-1].key + b"\0", _PAST_ANY_KEY, SNAPSHOT_PAGE_ENTRIES)
            page, _ = await self._range(span | {"revision": revision})

    async def require_room(self) -> None:
        now = asyncio.get_running_loop().time()
        if now - self._measured_at > SIZE_CACHE_S:
            self._measured_at = now
            with suppress(Unreachable):  # Later releases of etcd tell only their root user.
                status = await self._gateway.read("/v3/maintenance/status", {})
                self._used_bytes = int(status.get("dbSizeInUse", 0))
        if self._used_bytes > FULL_FRACTION * self._quota_bytes:
            raise NoSpace(
                "etcd is nearly at its space quota, so the catalog takes no new object. Reading "
                "and deleting still work. Compact etcd, or raise its quota and etcd_quota."
            )

    async def health(self) -> EngineHealth:
        return EngineHealth()

    async def close(self) -> None:
        await self._gateway.transport.close()

    async def _range(self, request: dict[str, Any]) -> tuple[list[Entry], int]:
        """Linearizable, which is etcd's default. The gateway leaves out fields that are empty."""
        answer = await self._gateway.read("/v3/kv/range", request)
        entries = [
            Entry(
                b64decode(found["key"]).removeprefix(self._prefix),
                b64decode(found.get("value", "")),
                int(found["mod_revision"]),
            )
            for found in answer.get("kvs", ())
        ]
        return entries, int(answer["header"]["revision"])

    def _span(self, start: bytes, end: bytes, limit: int) -> dict[str, Any]:
        return {"key": self._key(start), "range_end": self._key(end), "limit": limit}

    def _key(self, key: bytes) -> str:
        return b64encode(self._prefix + key).decode()
