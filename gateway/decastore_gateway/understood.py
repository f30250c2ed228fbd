"""Refuses a request with an x-amz- header that the gateway would not act on.

So a header that asks for something, such as encryption or a lock, is never silently dropped.
"""

from collections.abc import Mapping

from decastore_gateway import checksums
from decastore_gateway.errors import unsupported
from decastore_gateway.headers import META_PREFIX

_UNDERSTOOD = {
    *("date", "content-sha256", "decoded-content-length", "trailer", "user-agent", "api-version"),
    *("checksum-mode", "checksum-type", "checksum-algorithm", "sdk-checksum-algorithm", "te"),
    *("metadata-directive", "tagging-directive", "mp-object-size", "copy-source"),
    *("copy-source-range", "expected-bucket-owner", "source-expected-bucket-owner"),
    *("object-attributes", "max-parts", "part-number-marker"),
    *(f"checksum-{name}" for name in checksums.ALGORITHMS),
    *(
        f"copy-source-if-{name}"
        for name in ("match", "none-match", "modified-since", "unmodified-since")
    ),
}
_LABELS = ("acl", "tagging")
_HINTS = {
    "optional-object-attributes",  # For the state of a restore from an archive, and there is none.
    "request-payer",  # Nobody is charged.
    "bypass-governance-retention",  # Nothing is ever retained.
    "confirm-remove-self-bucket-access",  # No policy can take access away.
}
_DEFAULTS = {
    "acl": ("private", "bucket-owner-full-control"),
    "storage-class": ("STANDARD",),
    "tagging": ("",),
    "bucket-object-lock-enabled": ("false", "False"),
    "object-ownership": ("BucketOwnerEnforced",),
}
"""The values with which a header asks for nothing."""


def require_understood(headers: Mapping[str, str], *, labelled: bool) -> None:
    """With `labelled`, the operation takes an ACL and tags."""
    for header, value in headers.items():
        header = header.lower()
        name = header.removeprefix("x-amz-")
        is_handled = (
            name in _UNDERSTOOD or (labelled and name in _LABELS) or header.startswith(META_PREFIX)
        )
        asks = name != header and name not in _HINTS and value not in _DEFAULTS.get(name, ())
        if asks and not is_handled:
            raise unsupported(
                f"the header {header[:80]}" + (f": {value[:80]} here" if name in _LABELS else "")
            )
