"""Resolves host names, each in a thread of its own, so that a lookup that hangs delays no other.

The name of a dead container can take many seconds to fail. In a shared pool of threads, a dead
cluster's names would keep those of the live ones waiting.
"""

import asyncio
import socket
from functools import partial

from aiohttp.abc import AbstractResolver, ResolveResult

from decastore_protocol.net.shortages import is_shortage
from decastore_protocol.runtime.tasks import in_own_thread

LOOKUP_TIMEOUT_S = 2.0

_Question = tuple[str, int, socket.AddressFamily]


class Resolver(AbstractResolver):
    def __init__(self) -> None:
        self._running: dict[_Question, asyncio.Future[None]] = {}
        self._answers: dict[_Question, list[ResolveResult] | OSError] = {}

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        """Looks a name up. If that takes too long, the previous answer is used while it goes on."""
        question = (host, port, family)
        if question not in self._running:
            self._running[question] = asyncio.ensure_future(self._look_up(question))
        await asyncio.wait([self._running[question]], timeout=LOOKUP_TIMEOUT_S)
        answer = self._answers.get(question) or OSError(0, "its name does not resolve in time")
        if isinstance(answer, OSError):
            raise OSError(*answer.args)
        return answer

    async def close(self) -> None:
        for lookup in self._running.values():
            lookup.cancel()

    async def _look_up(self, question: _Question) -> None:
        try:
            self._answers[question] = await in_own_thread(partial(_addresses, *question))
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


def _addresses(host: str, port: int, family: socket.AddressFamily) -> list[ResolveResult]:
    return [
        ResolveResult(
            hostname=host,
            host=str(address[0]),
            port=port,
            family=found_family,
            proto=proto,
            flags=socket.AI_NUMERICHOST,
        )
        for found_family, _, proto, _, address in socket.getaddrinfo(
            host, port, family, socket.SOCK_STREAM
        )
    ]
