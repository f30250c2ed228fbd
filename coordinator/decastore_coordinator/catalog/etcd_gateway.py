"""Requests to etcd through its JSON gateway: which member, as whom, and what went wrong."""

import asyncio
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from decastore_protocol.errors import DecastoreError, NoAnswer, NoSpace, Unreachable
from decastore_protocol.limits import MIB
from decastore_protocol.net.transport import Transport

STALL_S = 2.5
MAX_REPLY_BYTES = 512 * MIB

# A member with no leader then refuses at once, where it would otherwise wait for one.
_HEADERS = {"Grpc-Metadata-hasleader": "true"}
_SIGN_IN_AGAIN = (
    "invalid auth token",
    "user name is empty",
    "permission denied",
    "revision of auth store is old",
)


class Refused(Unreachable):
    """etcd answered, and said no."""


class EtcdGateway:
    def __init__(
        self,
        transport: Transport,
        urls: Sequence[str],
        login: tuple[str, str] | None,
        *,
        enable_auth: bool = False,
    ) -> None:
        self.transport = transport
        self._urls = urls
        self._preferred = 0
        self._login = login
        self._enable_auth = enable_auth
        self._token = ""
        self._signing_in = asyncio.Lock()

    async def read(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        """Tries each member in turn."""
        for _ in self._urls[1:]:
            with suppress(Unreachable):
                return await self.write(path, request)
        return await self.write(path, request)

    async def write(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        """Tries one member. After Unreachable the request may have been applied, or yet be."""
        index, token = self._preferred, self._token
        url = self._urls[index]
        try:
            try:
                return await self._post(url, path, request, token)
            except Refused as refusal:
                if self._login is None or not any(
                    words in str(refusal) for words in _SIGN_IN_AGAIN
                ):
                    raise
            await self._sign_in(url, token)
            return await self._post(url, path, request, self._token)
        except Unreachable:
            if self._preferred == index:
                self._preferred = (index + 1) % len(self._urls)
            raise

    async def secure(self) -> None:
        """If asked to, give a new cluster its root user and turn its authentication on."""
        if not (self._enable_auth and self._login):
            return
        user, password = self._login
        for path, request in (
            ("/v3/auth/user/add", {"name": user, "password": password}),
            ("/v3/auth/role/add", {"name": "root"}),
            ("/v3/auth/user/grant", {"user": user, "role": "root"}),
            ("/v3/auth/enable", {}),
        ):
            try:
                await self.read(path, request)
            except Refused as refusal:
                if "already exists" not in str(refusal):
                    raise

    async def _sign_in(self, url: str, stale_token: str) -> None:
        async with self._signing_in:
            if self._login and self._token == stale_token:
                request = dict(zip(("name", "password"), self._login, strict=True))
                self._token = (await self._post(url, "/v3/auth/authenticate", request, ""))["token"]

    async def _post(
        self, url: str, path: str, request: dict[str, Any], token: str
    ) -> dict[str, Any]:
        headers = _HEADERS | ({"Authorization": token} if token else {})
        body = [json.dumps(request).encode()]
        try:
            async with self.transport.post(url + path, headers, body, STALL_S) as reply:
                answer: dict[str, Any] = json.loads(await reply.body.whole(MAX_REPLY_BYTES))
        except NoAnswer as error:
            raise Unreachable(f"The catalog is out of reach: etcd at {error}") from None
        except ValueError:
            raise Unreachable(f"{url} does not answer as etcd 3.4 or later does.") from None
        if reply.status != 200:
            raise _translated(url, str(answer.get("message")))
        return answer


def _translated(url: str, message: str) -> DecastoreError:
    if "database space exceeded" in message:
        return NoSpace(
            "etcd is over its space quota, and takes no change. Compact and defragment it, then "
            "run: etcdctl alarm disarm"
        )
    if "has been compacted" in message:
        message += ". Give etcd a longer --auto-compaction-retention"
    return Refused(f"The catalog cannot be used: etcd at {url} says: {message}.")
