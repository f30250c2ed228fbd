"""The calling side: how a request is sent, and how its reply becomes a record or an error."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import msgspec

from decastore_protocol.errors import CorruptData, NoAnswer, UnknownRoute, error_class
from decastore_protocol.formats.encoding import Bytes, Record, convert, decode, encode
from decastore_protocol.limits import MAX_REPLY_BYTES
from decastore_protocol.net.body import Body

Q = TypeVar("Q", bound=Record)
A = TypeVar("A", bound=Record)
Need = TypeVar("Need")


@dataclass(frozen=True)
class Call(Generic[Q, A, Need]):
    """One POST route: its request (`question`), its reply (`answer`) and the permission
    it needs.
    """

    path: str
    question: type[Q]
    answer: type[A]
    needs: Need
    older: "Call[Any, Any, Need] | None" = None
    """The route to use instead on a server that lacks this one, if the question fits it."""


class Nothing(Record, frozen=True):
    """An empty request or reply."""


@dataclass(frozen=True)
class Reply:
    status: int
    body: Body


class Transport(Protocol):
    def post(
        self, url: str, headers: Mapping[str, str], body: Sequence[Bytes], stall_s: float
    ) -> AbstractAsyncContextManager[Reply]:
        """Send a request, which must be safe to send twice.

        Raises NoAnswer if the connection fails or nothing moves for `stall_s`, and
        LocalShortage if this machine lacks the means to connect. Waiting for a free connection
        does not count towards `stall_s`.
        """

    async def close(self) -> None: ...


class _Refusal(msgspec.Struct):
    error: str
    message: str


async def accepted(reply: Reply, url: str) -> Body:
    """The body of a successful reply. A refusal is raised as the error that the server raised."""
    if reply.status == 200:
        return reply.body
    try:
        refusal = msgspec.json.decode(await reply.body.whole(MAX_REPLY_BYTES), type=_Refusal)
    except (msgspec.DecodeError, ValueError):
        raise NoAnswer(
            f"{url} answered with HTTP status {reply.status}, and not as decastore does."
        ) from None
    if refusal.message.startswith(UnknownRoute.MESSAGE_START):
        raise UnknownRoute(refusal.message)
    raise error_class(refusal.error)(refusal.message)


async def ask(
    transport: Transport,
    url: str,
    call: Call[Q, A, Need],
    question: Q,
    headers: Mapping[str, str],
    stall_s: float,
) -> A:
    try:
        async with transport.post(url + call.path, headers, [encode(question)], stall_s) as reply:
            body = await accepted(reply, url)
            return decode(await body.whole(MAX_REPLY_BYTES), call.answer)
    except UnknownRoute as unknown:
        if call.older is None:
            raise
        try:
            older_question = convert(question, call.older.question)
        except CorruptData:
            raise unknown from None
    answer = await ask(transport, url, call.older, older_question, headers, stall_s)
    return convert(answer, call.answer)


def bearer(credential: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {credential}"}
