"""Calls to the store's coordinators, with retries and failover.

A call goes first to the coordinator that answered last, and then to each of the others in turn,
until one answers or the time allowed for retries is over. Sending a request again is safe because
every route is made to be repeated.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext

from decastore_protocol.api.coordinator import EXTEND_UPLOAD, PING, Permission
from decastore_protocol.api.maintenance import TAKE_CHORE
from decastore_protocol.api.repair import RENEW
from decastore_protocol.config.settings import parse_url
from decastore_protocol.errors import NoAnswer, SettingsError, Unreachable
from decastore_protocol.net.admission import using_reserve
from decastore_protocol.net.body import Body
from decastore_protocol.net.shortages import LocalShortage
from decastore_protocol.net.transport import A, Call, Nothing, Q, Transport, accepted, ask, bearer
from decastore_protocol.runtime.tasks import cancel_all

STALL_S = 20.0
DOWNLOAD_STALL_S = 300.0
PATIENCE_S = 20.0
FIRST_CONTACT_PATIENCE_S = 1.0
"""Replaces PATIENCE_S until a coordinator has answered once.

Before that, a wrong URL or a stopped store is more likely than a restart, so the caller should hear
of it soon.
"""
RETRY_PAUSE_S = 0.25
DOUBT_AFTER_S = 1.5
"""With several coordinators, one that has not answered after this long is pinged.

If the ping gets no answer in the same time, the call moves on to the next coordinator.
"""

_URGENT_PATHS = (EXTEND_UPLOAD.path, RENEW.path, TAKE_CHORE.path)
"""The calls that renew a lease, which would run out if they waited behind many others."""


class Coordinators:
    def __init__(self, transport: Transport, urls: Sequence[str], token: str) -> None:
        if not urls:
            raise SettingsError("A client needs the URL of a coordinator. Set coordinators.")
        if not (token and token.isascii() and token.isprintable()):
            raise SettingsError("The token is empty or has stray characters. Copy it again.")
        self._transport = transport
        self._urls = [parse_url(url) for url in urls]
        self._token = token
        self._headers = bearer(token)
        self._preferred = 0
        self._ever_answered = False

    @property
    def url(self) -> str:
        """The URL of the coordinator that answered last."""
        return self._urls[self._preferred]

    def one_by_one(self) -> list["Coordinators"]:
        """One for each coordinator, whose calls go to no other."""
        return [Coordinators(self._transport, [url], self._token) for url in self._urls]

    async def call(self, call: Call[Q, A, Permission], question: Q) -> A:
        clock = asyncio.get_running_loop().time
        started_at = clock()
        failures: dict[str, Unreachable] = {}
        while True:
            first = self._preferred
            for step in range(len(self._urls)):
                index = (first + step) % len(self._urls)
                url = self._urls[index]
                try:
                    with using_reserve() if call.path in _URGENT_PATHS else nullcontext():
                        answer = await self._ask(url, call, question)
                except LocalShortage as error:
                    raise Unreachable(error.strerror) from error
                except Unreachable as error:
                    self._ever_answered |= not isinstance(error, NoAnswer)
                    failures[url] = error
                else:
                    self._preferred, self._ever_answered = index, True
                    return answer
            patience_s = PATIENCE_S if self._ever_answered else FIRST_CONTACT_PATIENCE_S
            if clock() - started_at >= patience_s:
                raise _unreachable(list(failures.values()))
            await asyncio.sleep(RETRY_PAUSE_S)

    @asynccontextmanager
    async def download(self, path: str) -> AsyncIterator[Body]:
        """Streams a long reply. It is not retried, so a ping first finds a live coordinator."""
        await self.call(PING, Nothing())
        async with self._transport.post(
            self.url + path, self._headers, [], DOWNLOAD_STALL_S
        ) as reply:
            yield await accepted(reply, self.url)

    async def _ask(self, url: str, call: Call[Q, A, Permission], question: Q) -> A:
        asking = ask(self._transport, url, call, question, self._headers, STALL_S)
        if len(self._urls) == 1:
            return await asking
        answer = asyncio.ensure_future(asking)
        try:
            while not (await asyncio.wait([answer], timeout=DOUBT_AFTER_S))[0]:
                try:
                    with using_reserve():
                        await ask(
                            self._transport, url, PING, Nothing(), self._headers, DOUBT_AFTER_S
                        )
                except Unreachable:
                    if not answer.done():
                        raise
            return answer.result()
        finally:
            await cancel_all([answer])


def _unreachable(failures: list[Unreachable]) -> Unreachable:
    """A coordinator that answered has given its own reason and remedy, and needs no starting."""
    message = f"The store is unreachable. {' '.join(dict.fromkeys(map(str, failures)))}"
    if any(isinstance(failure, NoAnswer) for failure in failures):
        message += "\nCheck that a coordinator is running, and that the settings name it."
    return Unreachable(message)
