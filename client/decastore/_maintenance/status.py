"""Asks for the status, from a coordinator of any release."""

from decastore._session import Session
from decastore_protocol.api.coordinator import STATUS, GetStatus
from decastore_protocol.api.maintenance import FULL_STATUS
from decastore_protocol.api.status import Status, from_v1
from decastore_protocol.errors import UnknownRoute, Unreachable

_SIGNS_OF_NO_QUORUM = (
    "The catalog is out of reach: etcd",
    "no leader",
    "etcdserver: request timed",
)
"""Phrases in the errors of coordinators of any release that mean that etcd is not serving."""


async def fetch_status(session: Session) -> Status:
    try:
        try:
            return await session.coordinators.call(FULL_STATUS, GetStatus())
        except UnknownRoute:
            return from_v1(await session.coordinators.call(STATUS, GetStatus()))
    except Unreachable as error:
        if not any(words in str(error) for words in _SIGNS_OF_NO_QUORUM):
            raise
        raise Unreachable(
            "A coordinator is running, but etcd has no quorum or is out of its reach. Nothing can "
            "be read or written until more than half of etcd's members are up and in touch. "
            f"Start those that have stopped.\n{str(error).splitlines()[0]}"
        ) from None
