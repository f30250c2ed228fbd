"""Resolves host names, each in a thread of its own, so that a lookup that hangs delays no other.

The name of a dead container can take many seconds to fail. In a shared pool of threads, a dead
cluster's names would keep those of the live ones waiting.
"""

import asyncio
import math
import socket
from functools import partial
from typing import Any

from decastore_protocol.net.shortages import is_shortage
from decastore_protocol.runtime.tasks import cancel_all, in_own_thread

LOOKUP_TIMEOUT_S = 2.0
FRESH_FOR_S = 1.0  # A container that is replaced comes back at another address.

Address = tuple[int, int, int, str, tuple[Any, ...]]
"""An entry of `socket.getaddrinfo`: family, type, protocol, canonical name and socket address."""

_Question = tuple[str, int]


class Resolver:
    def __init__(self) -> None:
        self._running: dict[_Question, asyncio.Future[None]] = {}
        self._answers: dict[_Question, list[Address] | OSError] = {}
        self._fresh_until: dict[_Question, float] = {}

    async def resolve(self, host: str, port: int = 0) -> list[Address]:
        """Looks a name up. If that takes too long, the previous answer is used while it goes on."""
        question = (host, port)
        if asyncio.get_running_loop().time() >= self._fresh_until.get(question, -math.inf):
            if question not in self._running:
                self._running[question] = asyncio.ensure_future(self._look_up(question))
            await asyncio.wait([self._running[question]], timeout=LOOKUP_TIMEOUT_S)
        answer = self._answers.get(question) or OSError(0, "its name does not resolve in time")
        if isinstance(answer, OSError):
            raise OSError(*answer.args)
        return answer

    async def close(self) -> None:
        await cancel_all(list(self._running.values()))
        self._running.clear()  # A look-up that was cancelled before it began is still there.

    async def _look_up(self, question: _Question) -> None:
        look_up = partial(socket.getaddrinfo, *question, socket.AF_UNSPEC, socket.SOCK_STREAM)
        try:
            self._answers[question] = list(await in_own_thread(look_up))
            self._fresh_until[question] = asyncio.get_running_loop().time() + FRESH_FOR_S
        except (OSError, UnicodeError) as error:
            self._answers[question] = _shortage_behind(error) or OSError(
                0, "its name does not resolve"
            )
        finally:
            del self._running[question]


def _shortage_behind(error: Exception) -> OSError | None:
    """Returns the local shortage that made a lookup fail, if any.

    The C library may report an unknown name when it could not open a socket to ask for it, so this
    tries to open one.
    """
    if isinstance(error, OSError) and not isinstance(error, socket.gaierror) and is_shortage(error):
        return error
    try:
        socket.socket().close()
    except OSError as refusal:
        return refusal if is_shortage(refusal) else None
    return None
