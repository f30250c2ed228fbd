"""Calls to the store's coordinators, repeated and moved to another when one does not serve."""

import asyncio
from collections.abc import Sequence

from decastore_protocol.coordinator_api import Permission
from decastore_protocol.errors import NoAnswer, SettingsError, Unreachable
from decastore_protocol.net.transport import A, Call, Q, Transport, ask, bearer
from decastore_protocol.settings import parse_url

STALL_S = 20.0
PATIENCE_S = 20.0
FIRST_CONTACT_PATIENCE_S = 1.0
"""A store that has never answered is more likely misnamed or stopped than restarting."""
RETRY_PAUSE_S = 0.25


class Coordinators:
    def __init__(self, transport: Transport, urls: Sequence[str], token: str) -> None:
        if not urls:
            raise SettingsError("A client needs the URL of a coordinator. Set coordinators.")
        if not (token and token.isascii() and token.isprintable()):
            raise SettingsError("The token is empty or has stray characters. Copy it again.")
        self._transport = transport
        self._urls = [parse_url(url) for url in urls]
        self._headers = bearer(token)
        self._preferred = 0
        self._ever_answered = False

    @property
    def url(self) -> str:
        """Of the one that answered last."""
        return self._urls[self._preferred]

    async def call(self, call: Call[Q, A, Permission], question: Q) -> A:
        clock = asyncio.get_running_loop().time
        started_at = clock()
        failures: dict[str, str] = {}
        while True:
            first = self._preferred
            for step in range(len(self._urls)):
                index = (first + step) % len(self._urls)
                url = self._urls[index]
                try:
                    answer = await ask(self._transport, url, call, question, self._headers, STALL_S)
                except Unreachable as error:
                    self._ever_answered |= not isinstance(error, NoAnswer)
                    failures[url] = str(error)
                else:
                    self._preferred, self._ever_answered = index, True
                    return answer
            patience_s = PATIENCE_S if self._ever_answered else FIRST_CONTACT_PATIENCE_S
            if clock() - started_at >= patience_s:
                raise Unreachable(
                    f"The store is unreachable. {' '.join(dict.fromkeys(failures.values()))}\n"
                    "Check that a coordinator is running, and that the settings name it."
                )
            await asyncio.sleep(RETRY_PAUSE_S)
