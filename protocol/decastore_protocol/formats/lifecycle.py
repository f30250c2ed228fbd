"""Lifecycle rules, and when they expire a version. These are pure functions.

As in S3, an age in days is reached at the first midnight UTC after that many whole days.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta

from decastore_protocol.errors import CorruptData, InvalidRequest
from decastore_protocol.formats.bucket_rules import DAY_S
from decastore_protocol.formats.encoding import Record, convert
from decastore_protocol.formats.locks import LATEST_TIME
from decastore_protocol.formats.records import TAG_PREFIX, Manifest, Size
from decastore_protocol.limits import MAX_KEY_BYTES
from decastore_protocol.phrases import quoted

MAX_RULES = 1000
MAX_RULE_ID_CHARACTERS = 255
MAX_KEPT_VERSIONS = 100

Days = Annotated[int, Meta(ge=1, lt=2**31)]


class LifecycleRule(Record, frozen=True, kw_only=True):
    """What to expire in a bucket, and when. A version must pass all of the rule's filters."""

    id: Annotated[str, Meta(min_length=1, max_length=MAX_RULE_ID_CHARACTERS)]
    """The rule's name within its bucket."""
    enabled: bool = True
    """A rule that is not enabled is kept, and does nothing."""
    prefix: Annotated[str, Meta(max_length=MAX_KEY_BYTES)] = ""
    """Selects the keys that begin with it."""
    tags: dict[str, str] = {}
    """Selects the versions that have all these tags."""
    larger_than: Size | None = None
    """Selects the versions of more bytes than this."""
    smaller_than: Size | None = None
    """Selects the versions of fewer bytes than this."""
    expire_days: Days | None = None
    """Deletes the current version at this age. With versioning, that adds a delete marker."""
    expire_at: Annotated[float, Meta(ge=0, le=LATEST_TIME)] | None = None
    """The same, from this time on, whatever the version's age."""
    expire_markers: bool = False
    """Removes a delete marker that has no version behind it."""
    noncurrent_days: Days | None = None
    """Removes a version this long after a later one took its place."""
    keep_noncurrent: Annotated[int, Meta(ge=1, le=MAX_KEPT_VERSIONS)] | None = None
    """Spares this many of a key's latest noncurrent versions from that."""
    abort_multipart_days: Days | None = None
    """Aborts a multipart upload this long after it began."""
    legacy_prefix: bool = False
    """An S3 client gave the prefix outside a filter, and expects it back in that place."""

    def selects(self, manifest: Manifest) -> bool:
        size, attributes = manifest.size_bytes, manifest.attributes
        return (
            self.enabled
            and manifest.key.startswith(self.prefix)
            and all(attributes.get(TAG_PREFIX + name) == v for name, v in self.tags.items())
            and (self.larger_than is None or size > self.larger_than)
            and (self.smaller_than is None or size < self.smaller_than)
        )


Expiry = tuple[float, str]
"""A time, and the id of the rule that sets it."""


def check_rules(rules: Sequence[LifecycleRule]) -> None:
    """Raises InvalidRequest unless a bucket can have these rules."""
    if len(rules) > MAX_RULES:
        raise InvalidRequest(f"A bucket has at most {MAX_RULES} lifecycle rules.")
    if len({rule.id for rule in rules}) < len(rules):
        raise InvalidRequest("Two lifecycle rules have the same id. Give each its own.")
    for rule in rules:
        try:
            fault = _fault_in(convert(rule, LifecycleRule))
        except CorruptData as error:
            raise InvalidRequest(f"Lifecycle rule {quoted(rule.id[:80])}: {error}") from None
        if fault:
            raise InvalidRequest(f"Lifecycle rule {quoted(rule.id)} {fault}.")


def _fault_in(rule: LifecycleRule) -> str | None:
    expirations = [rule.expire_days, rule.expire_at is not None, rule.expire_markers]
    by_size = rule.larger_than is not None or rule.smaller_than is not None
    if sum(map(bool, expirations)) > 1:
        return "has more than one of an age, a date and the expiry of markers. Keep one"
    if rule.keep_noncurrent and not rule.noncurrent_days:
        return "keeps some noncurrent versions, and gives no age for the others"
    if not (any(expirations) or rule.noncurrent_days or rule.abort_multipart_days):
        return "expires nothing. Give it an age or a date"
    if (rule.tags or by_size) and (rule.expire_markers or rule.abort_multipart_days):
        return "filters by tag or size, which markers and open uploads lack. Make two rules of it"
    if rule.smaller_than is not None and rule.smaller_than <= (rule.larger_than or 0):
        return "has a filter that no size can pass"
    return None


def current_expiry(rules: Iterable[LifecycleRule], manifest: Manifest) -> Expiry | None:
    """When a key's newest version expires. A delete marker does only if it is alone."""
    times: list[Expiry] = []
    for rule in (each for each in rules if each.selects(manifest)):
        if rule.expire_days:
            times.append((_after(manifest.committed_at, rule.expire_days), rule.id))
        elif rule.expire_at is not None:
            times.append((rule.expire_at, rule.id))
        elif rule.expire_markers and manifest.marker:
            times.append((manifest.committed_at, rule.id))
    return min(times, default=None)


def noncurrent_expiry(
    rules: Iterable[LifecycleRule], manifest: Manifest, since: float, newer: int
) -> Expiry | None:
    """`since` is when the next version was committed, and `newer` counts noncurrent ones."""
    times = (
        (_after(since, rule.noncurrent_days), rule.id)
        for rule in rules
        if rule.noncurrent_days and rule.selects(manifest) and newer >= (rule.keep_noncurrent or 0)
    )
    return min(times, default=None)


def multipart_expiry(rules: Iterable[LifecycleRule], key: str, began_at: float) -> Expiry | None:
    times = (
        (_after(began_at, rule.abort_multipart_days), rule.id)
        for rule in rules
        if rule.enabled and rule.abort_multipart_days and key.startswith(rule.prefix)
    )
    return min(times, default=None)


def _after(time: float, days: int) -> float:
    return float(math.ceil(time / DAY_S + days) * DAY_S)
