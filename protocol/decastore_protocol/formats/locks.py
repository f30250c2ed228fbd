"""Object lock: what keeps a version from being deleted, and how a put asks for it.

A *retention* lasts until a time. In governance mode an admin may set it aside, and in compliance
mode nobody may. A *legal hold* has no end, and lasts until an admin lifts it.
"""

from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.encoding import Record

RetentionMode = Literal["governance", "compliance"]

LATEST_TIME = 253_402_300_799.0
"""The end of the year 9999, which is the last that a date can show."""

_ATTRIBUTE = "lock"


class Retention(Record, frozen=True):
    """Keeps a version from being deleted until a time."""

    mode: RetentionMode
    """An admin may set `governance` aside. Nobody may set `compliance` aside."""
    until: Annotated[float, Meta(ge=0, le=LATEST_TIME)]
    """In seconds since the epoch."""

    def holds(self, now: float, *, bypass: bool = False) -> bool:
        """Whether it is in force at that time. `bypass` sets governance mode aside."""
        return self.until > now and not (bypass and self.mode == "governance")


class LockRequest(Record, frozen=True):
    """The lock that a new version is to have from its commit.

    It travels as one of the attributes, which puts, packs, copies and multipart uploads all carry.
    The coordinator takes it out of them.
    """

    retention: Retention | None = None
    legal_hold: bool | None = None

    def as_attributes(self) -> dict[str, str]:
        return {_ATTRIBUTE: msgspec.json.encode(self).decode()} if self != LockRequest() else {}

    @classmethod
    def split_from(cls, attributes: Mapping[str, str]) -> tuple["LockRequest", dict[str, str]]:
        """Returns the request, and the other attributes."""
        others = dict(attributes)
        try:
            return msgspec.json.decode(others.pop(_ATTRIBUTE, "{}"), type=cls), others
        except msgspec.DecodeError as error:
            raise InvalidRequest(f"The lock is not valid: {error}.") from None
