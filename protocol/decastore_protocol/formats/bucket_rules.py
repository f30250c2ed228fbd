"""The settings of a bucket that the coordinator enforces at each put and delete.

A coordinator reads no object's bytes, so these are an attribute in the manifest of the bucket's
settings. They are therefore in its seals, and come back with it after a loss of the catalog.
"""

from collections.abc import Mapping
from typing import Literal, get_args

import msgspec

from decastore_protocol.errors import Conflict, InvalidRequest
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.locks import Retention, RetentionMode

Versioning = Literal["enabled", "suspended"]

DAY_S = 86_400
MAX_RETENTION_YEARS = 100
MAX_RETENTION_DAYS = 365 * MAX_RETENTION_YEARS

_ATTRIBUTE = "rules"


class DefaultRetention(Record, frozen=True):
    """The retention that a bucket gives each new version. It has `days` or `years`, not both."""

    mode: RetentionMode
    """An admin may set `governance` aside. Nobody may set `compliance` aside."""
    days: int = 0
    """From 1 to 36,500."""
    years: int = 0
    """From 1 to 100."""

    def __post_init__(self) -> None:
        in_range = 0 <= self.days <= MAX_RETENTION_DAYS and 0 <= self.years <= MAX_RETENTION_YEARS
        if bool(self.days) == bool(self.years) or not in_range:
            raise InvalidRequest(
                f"Give a retention in days or in years, from 1 day to {MAX_RETENTION_YEARS} years."
            )
        if self.mode not in get_args(RetentionMode):
            raise InvalidRequest(
                f"A retention's mode is governance or compliance, not {self.mode!r}."
            )

    def starting_at(self, time: float) -> Retention:
        """Years get the most leap days that they could have, so they never end early."""
        days = self.days + 365 * self.years + -(-self.years // 4)
        return Retention(self.mode, time + days * DAY_S)


class BucketRules(Record, frozen=True):
    versioning: Versioning | None = None
    """None until it is first set. After that it can be suspended, but not removed."""
    lock: bool = False
    """Versions can be locked. It needs versioning enabled, and cannot be turned off."""
    retention: DefaultRetention | None = None
    encrypt: bool = False
    """New objects are encrypted, whether or not the put asks for it."""
    expires: bool = False
    """The settings have lifecycle rules."""

    def as_attributes(self) -> dict[str, str]:
        return {_ATTRIBUTE: msgspec.json.encode(self).decode()} if self != BucketRules() else {}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, str]) -> "BucketRules":
        try:
            return msgspec.json.decode(attributes.get(_ATTRIBUTE, "{}"), type=cls)
        except msgspec.DecodeError as error:
            raise InvalidRequest(f"The bucket's settings are not valid: {error}.") from None

    def check_change_to(self, new: "BucketRules") -> None:
        """Raises Conflict unless a bucket with these rules may be given the `new` ones."""
        if self.lock and not new.lock:
            raise Conflict(
                "Object lock cannot be turned off. Its default retention can be removed."
            )
        if new.lock and new.versioning != "enabled":
            raise Conflict("A bucket with object lock must have versioning enabled.")
        if self.versioning and not new.versioning:
            raise Conflict("Versioning cannot be removed from a bucket. You can suspend it.")
        if new.retention and not new.lock:
            raise Conflict("A default retention needs object lock. Turn that on too.")
