"""Sends requests to etcd through its JSON gateway, choosing the member and signing in.

An authentication token can outlive the etcd cluster that issued it, and a new cluster does not
simply refuse it. The token names a position in the old cluster's log, and etcd waits until its own
log is that long, so the request hangs. Or, while its authentication is still off, etcd ignores the
token. The token is therefore dropped when every member has failed in turn, and when the revision
goes back.
"""

import asyncio
import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from decastore_coordinator.catalog.etcd_errors import Refused, refusal, silence
from decastore_protocol.errors import NoAnswer, Unreachable
from decastore_protocol.limits import MIB
from decastore_protocol.net.transport import Transport

__all__ = ["EtcdGateway", "Refused"]

log = logging.getLogger(__name__)

Message = dict[str, Any]

STALL_S = 2.5
MAX_REPLY_BYTES = 512 * MIB

# A member with no leader then refuses at once, where it would otherwise wait for one.
_NEEDS_LEADER = {"Grpc-Metadata-hasleader": "true"}
_ANSWERED_WITHOUT_A_LEADER = ("/v3/maintenance/status", "/v3/cluster/member/list")
_ANSWERED_WITHOUT_A_HEADER = ("/v3/maintenance/defragment", "/v3/maintenance/alarm")
_SIGN_IN_AGAIN = (
    "invalid auth token",
    "user name is empty",
    "permission denied",
    "revision of auth store is old",
)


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
        self.urls = urls
        self._preferred = 0
        self._failures_in_a_row = 0
        self._revision = 0
        self._login = login
        self._enable_auth = enable_auth
        self._token = ""
        self._signing_in = asyncio.Lock()

    @property
    def preferred_url(self) -> str:
        """The member that gets the next request. It changes when that member fails."""
        return self.urls[self._preferred]

    async def read(self, path: str, request: Message) -> Message:
        """Sends a request that is safe to repeat, trying each member in turn."""
        for _ in self.urls[1:]:
            with suppress(Unreachable):
                return await self.write(path, request)
        return await self.write(path, request)

    async def write(self, path: str, request: Message) -> Message:
        """Sends a request to one member only, since it may not be safe to repeat.

        If this raises Unreachable, the request may have been applied, or may still be applied
        later.
        """
        index, revision_before = self._preferred, self._revision
        url = self.urls[index]
        try:
            if self._enable_auth and not self._token:
                await self._sign_in(url, "")
            answer = await self.ask_member(url, path, request)
        except Unreachable:
            if self._preferred == index:
                self._preferred = (index + 1) % len(self.urls)
                self._failures_in_a_row += 1
                if self._failures_in_a_row >= len(self.urls):
                    self._token, self._failures_in_a_row = "", 0
            raise
        self._failures_in_a_row = 0
        if path in ("/v3/kv/range", "/v3/kv/txn"):  # Only these are linearizable.
            revision = int(answer["header"]["revision"])
            if revision < revision_before:
                self._token, self._revision = "", revision
            self._revision = max(self._revision, revision)
        return answer

    async def ask_member(
        self, url: str, path: str, request: Message, stall_s: float = STALL_S
    ) -> Message:
        """Asks one member, which need not be in the settings, and signs in if it wants that."""
        if not self._may_see_credentials(url):
            return await self._post(url, path, request, "", stall_s)
        token = self._token
        try:
            return await self._post(url, path, request, token, stall_s)
        except Refused as error:
            if self._login is None or not any(words in str(error) for words in _SIGN_IN_AGAIN):
                raise
        await self._sign_in(url, token)
        return await self._post(url, path, request, self._token, stall_s)

    async def metrics(self, url: str) -> str:
        """A member's metrics in Prometheus's text format; empty if it does not serve them."""
        status, body = await self._exchange(url, "/metrics", {}, b"", STALL_S)
        return body.decode(errors="replace") if status == 200 else ""

    async def secure(self) -> None:
        """If asked to, give a new cluster its root user and turn its authentication on."""
        if self._enable_auth and self._login:
            self._token = ""
            await self.read("/v3/maintenance/status", {})

    def _may_see_credentials(self, url: str) -> bool:
        """If the settings use only TLS, no password goes to a member that advertises plain HTTP."""
        return url.lower().startswith("https:") or any(
            known.lower().startswith("http:") for known in self.urls
        )

    async def _sign_in(self, url: str, stale_token: str) -> None:
        # The timeout keeps a queue of requests from each waiting in turn for one silent member.
        try:
            async with asyncio.timeout(2 * STALL_S), self._signing_in:
                if self._login and self._token in (stale_token, ""):
                    self._token = await self._new_token(url, *self._login)
        except TimeoutError:
            raise silence(url, NoAnswer(f"{url} did not answer a sign-in in time.")) from None

    async def _new_token(self, url: str, user: str, password: str) -> str:
        """Signs in. Returns "" if etcd's authentication is off and we are not to turn it on."""
        login = {"name": user, "password": password}
        try:
            return str((await self._post(url, "/v3/auth/authenticate", login))["token"])
        except Refused as error:
            if "authentication is not enabled" not in str(error):
                raise
        if not self._enable_auth:
            return ""
        log.info("Turning on the authentication of etcd at %s", url)
        for path, request in (
            ("/v3/auth/user/add", login),
            ("/v3/auth/role/add", {"name": "root"}),
            ("/v3/auth/user/grant", {"user": user, "role": "root"}),
            ("/v3/auth/enable", {}),
        ):
            try:
                await self._post(url, path, request)
            except Refused as error:
                # Another coordinator may be some steps ahead, or have finished.
                if not any(words in str(error) for words in ("already exists", *_SIGN_IN_AGAIN)):
                    raise
        return str((await self._post(url, "/v3/auth/authenticate", login))["token"])

    async def _post(
        self, url: str, path: str, request: Message, token: str = "", stall_s: float = STALL_S
    ) -> Message:
        headers = {"Authorization": token} if token else {}
        if path not in _ANSWERED_WITHOUT_A_LEADER:
            headers |= _NEEDS_LEADER
        status, body = await self._exchange(
            url, path, headers, json.dumps(request).encode(), stall_s
        )
        if status == 200:
            with suppress(ValueError):
                answer = json.loads(body)
                if isinstance(answer, dict) and (
                    "header" in answer or path in _ANSWERED_WITHOUT_A_HEADER
                ):
                    return answer
        raise refusal(url, status, body)

    async def _exchange(
        self, url: str, path: str, headers: dict[str, str], body: bytes, stall_s: float
    ) -> tuple[int, bytes]:
        try:
            async with self.transport.post(url + path, headers, [body], stall_s) as reply:
                return reply.status, bytes(await reply.body.whole(MAX_REPLY_BYTES))
        except NoAnswer as error:
            raise silence(url, error) from None
