"""A bucket's settings, which a store of format 2 keeps as an object that no user can name.

They are the content of the object whose key is the bucket's name, in SETTINGS_BUCKET. So they are
replicated, repaired, reshaped and recovered as any object is, and an old backup of the catalog
cannot bring back a policy that was removed.
"""

from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.lifecycle import LifecycleRule

SETTINGS_BUCKET = "_settings"
"""No user's bucket begins with an underscore."""


class CorsRule(Record, frozen=True):
    origins: tuple[str, ...]
    methods: tuple[str, ...]
    headers: tuple[str, ...] = ()
    """The headers that a request may have."""
    exposed: tuple[str, ...] = ()
    """The headers of the reply that a page may read."""
    max_age_s: int | None = None
    id: str | None = None


class BucketSettings(Record, frozen=True):
    cors: tuple[CorsRule, ...] = ()
    policy: str = ""
    """The JSON document as it was given, after it has been checked."""
    tags: dict[str, str] = {}
    lifecycle: tuple[LifecycleRule, ...] = ()
    rules: BucketRules = BucketRules()
    """These are stored in the object's manifest, and not in its content."""


def owning_bucket(bucket: str, key: str) -> str:
    """The bucket that an object belongs to. That of a bucket's settings is the bucket itself."""
    return key if bucket == SETTINGS_BUCKET else bucket
