"""Refuses a request with an x-amz- header that the gateway would not act on.

So a header that asks for something, such as a storage class, is never silently dropped.
"""

from collections.abc import Collection, Mapping

from decastore_gateway import checksums, locks, sse
from decastore_gateway.errors import unsupported
from decastore_gateway.headers import META_PREFIX

LABELS = ("x-amz-acl", "x-amz-tagging")
NEW_OBJECT = (
    *LABELS,
    locks.MODE_HEADER,
    locks.UNTIL_HEADER,
    locks.HOLD_HEADER,
    sse.HEADER,
    *sse.CUSTOMER_HEADERS,
)
"""The headers of every operation that makes an object."""

_UNDERSTOOD = {
    *("date", "content-sha256", "decoded-content-length", "trailer", "user-agent", "api-version"),
    *("checksum-mode", "checksum-type", "checksum-algorithm", "sdk-checksum-algorithm", "te"),
    *("metadata-directive", "tagging-directive", "mp-object-size", "copy-source"),
    *("copy-source-range", "expected-bucket-owner", "source-expected-bucket-owner"),
    *("object-attributes", "max-parts", "part-number-marker", "bypass-governance-retention"),
    *(f"checksum-{name}" for name in checksums.ALGORITHMS),
    *(
        f"copy-source-if-{name}"
        for name in ("match", "none-match", "modified-since", "unmodified-since")
    ),
}
_HINTS = {
    "optional-object-attributes",  # For the state of a restore from an archive, and there is none.
    "request-payer",  # Nobody is charged.
    "bucket-object-lock-token",  # Object lock can be turned on without one.
    "transition-default-minimum-object-size",  # No rule can have a transition.
    "confirm-remove-self-bucket-access",  # No policy can take access away.
}
_DEFAULTS = {
    "acl": ("private", "bucket-owner-full-control"),
    "server-side-encryption-bucket-key-enabled": ("false", "False"),
    "storage-class": ("STANDARD",),
    "tagging": ("",),
    "bucket-object-lock-enabled": ("false", "False"),
    "object-ownership": ("BucketOwnerEnforced",),
}
"""The values with which a header asks for nothing."""


def require_understood(headers: Mapping[str, str], also: Collection[str]) -> None:
    """`also` has the headers that this operation takes, and most others do not."""
    for header, value in headers.items():
        header = header.lower()
        name = header.removeprefix("x-amz-")
        is_handled = name in _UNDERSTOOD or header in also or header.startswith(META_PREFIX)
        asks = name != header and name not in _HINTS and value not in _DEFAULTS.get(name, ())
        if asks and not is_handled:
            if name.endswith("kms-key-id"):
                raise unsupported(f"aws:kms, since it has no key service. Use {sse.ALGORITHM}")
            where = f": {value[:80]} here" if header in LABELS else ""
            raise unsupported(f"the header {header[:80]}{where}")
