"""The limits that more than one program must agree on, and the checks on names."""

import re
from collections.abc import Mapping

from decastore_protocol.errors import InvalidRequest

KIB = 1024
MIB = 1024 * KIB

MAX_KEY_BYTES = 1024
MAX_METADATA_BYTES = 8 * KIB
MAX_METADATA_ENTRIES = 128
MAX_PARTS = 10_000
MAX_PAGE_ITEMS = 1000

MAX_REQUEST_BYTES = 1 * MIB
MAX_REPLY_BYTES = 32 * MIB

MAX_CLUSTERS = 64
COLOR_NAMES = ("red", "green", "blue", "yellow", "purple", "orange", "cyan", "pink")
MAX_STRIPE_CHUNKS = 4096
MAX_CHUNK_BYTES = 256 * KIB
MAX_STRIPE_BYTES = 64 * MIB
MAX_SHARD_HEADER_BYTES = 256 * KIB

# A segment has one catalog index entry for each distinct loss pattern among its stripes.
# Replacing all of them takes 2 x 32 of the 128 operations that a transaction may have.
SEGMENT_STRIPES = 32

PACK_BELOW_BYTES = 1 * MIB
"""Objects under this size share stripes. Alone, each would pay for a file on every node."""
MAX_PACK_BYTES = 16 * MIB
MAX_BATCH_OBJECTS = 1000
"""The most objects in a pack, and in one request that commits, copies or deletes many."""
MAX_BATCH_BYTES = MAX_REQUEST_BYTES - 64 * KIB
"""The most that the items of such a request may take, which leaves room for its other fields."""

HEARTBEAT_INTERVAL_S = 1.0
NODE_DOWN_AFTER_S = 5.0
GRANT_LIFETIME_S = 600.0

_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")
_LABEL = re.compile(r"[^\W_][\w.-]{0,62}")


def check_key(key: str) -> None:
    """Raise InvalidRequest unless `key` can name an object."""
    size_bytes = _utf8_size(key, "key")
    if not 0 < size_bytes <= MAX_KEY_BYTES:
        raise InvalidRequest(
            f"A key takes 1 to {MAX_KEY_BYTES} bytes of UTF-8, and this one has {size_bytes}. "
            "Choose another key."
        )


def check_prefix(prefix: str) -> None:
    """Raise InvalidRequest unless `prefix` is empty or could begin a key."""
    if prefix:
        check_key(prefix)


def check_bucket(bucket: str) -> None:
    """Raise InvalidRequest unless `bucket` can name a bucket."""
    if not _BUCKET.fullmatch(bucket):
        raise InvalidRequest(
            f"{bucket[:80]!r} cannot name a bucket. Use 1 to 63 ASCII letters, digits, dots, "
            "dashes and underscores, starting with a letter or a digit."
        )


def check_metadata(metadata: Mapping[str, str]) -> None:
    """Raise InvalidRequest unless `metadata` fits in a manifest."""
    size_bytes = sum(_utf8_size(name + value, "metadata") for name, value in metadata.items())
    if len(metadata) > MAX_METADATA_ENTRIES or size_bytes > MAX_METADATA_BYTES:
        raise InvalidRequest(
            f"Metadata takes at most {MAX_METADATA_ENTRIES} entries and {MAX_METADATA_BYTES} "
            f"bytes, and this has {len(metadata)} and {size_bytes}. Store the rest as an object."
        )


def default_clusters(count: int) -> tuple[str, ...]:
    """The names that clusters get when only their number is given."""
    return (*COLOR_NAMES, *(f"color{n + 1}" for n in range(len(COLOR_NAMES), count)))[:count]


def canonical_name(name: str) -> str:
    """The name of a cluster or a node as the store keeps it, in lower case: `Red` is `red`."""
    canonical = name.strip().lower()
    if not _LABEL.fullmatch(canonical):
        raise InvalidRequest(
            f"{name[:80]!r} cannot be used as a name. Use 1 to 63 letters, digits, dots, "
            "dashes and underscores, starting with a letter or a digit."
        )
    return canonical


def _utf8_size(text: str, what: str) -> int:
    try:
        return len(text.encode())
    except UnicodeEncodeError:
        raise InvalidRequest(
            f"The {what} {text[:80]!a} is not valid UTF-8. Give it another name."
        ) from None
