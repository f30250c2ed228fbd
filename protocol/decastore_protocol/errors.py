"""Every failure that is reported to a caller, split by whose fault it is.

An error crosses the wire as its `code` and message and is raised again as the same class.
"""

from typing import ClassVar


class DecastoreError(Exception):
    """Base of all decastore errors. The message names the cause and the next step."""

    code: ClassVar[str] = "failed"
    http_status: ClassVar[int] = 500


class InvalidRequest(DecastoreError):
    """The caller asked for something that can never work."""

    code = "invalid-request"
    http_status = 400


class InvalidRange(InvalidRequest):
    """The byte range lies outside the object."""

    code = "invalid-range"
    http_status = 416


class SettingsError(InvalidRequest):
    """A settings file, a flag or a data folder is not usable as given."""

    code = "settings"


class NotFound(DecastoreError):
    """There is no such object, bucket, node or shard."""

    code = "not-found"
    http_status = 404


class NoSuchBucket(NotFound):
    """The bucket does not exist, and the caller did not want it made."""

    code = "no-such-bucket"


class UnknownRoute(NotFound):
    """The server has no such route, usually because it is of an older release.

    On the wire it is a plain `not-found`, and is recognised by how its message begins.
    """

    MESSAGE_START = "This server has no such route."


class AccessDenied(DecastoreError):
    """The token or grant is missing, wrong, expired or too weak."""

    code = "access-denied"
    http_status = 403


class ObjectLocked(DecastoreError):
    """The version has a retention or a legal hold that forbids the change."""

    code = "object-locked"
    http_status = 403


class Conflict(DecastoreError):
    """The request contradicts the present state of the store."""

    code = "conflict"
    http_status = 409


class PreconditionFailed(Conflict):
    """The key is not in the state that a conditional write asked for."""

    code = "precondition-failed"


class NeedsUpgrade(Conflict):
    """The request needs format 2, and the store is of format 1."""

    code = "needs-upgrade"

    @classmethod
    def to(cls, purpose: str) -> "NeedsUpgrade":
        return cls(
            f"The store is of format 1, and needs format 2 to {purpose}. Nothing was changed. Once "
            "all its servers are of this release, run: decastore upgrade"
        )


class WrongKey(DecastoreError):
    """The coordinator does not have the store key that the store is encrypted with."""

    code = "wrong-key"
    http_status = 409


class CustomerKeyNeeded(InvalidRequest):
    """The object is encrypted with a key that its owner keeps, and none was given."""

    code = "customer-key-needed"


class WrongCustomerKey(InvalidRequest):
    """The object is encrypted with another key than the one that was given."""

    code = "wrong-customer-key"


class LeaseExpired(Conflict):
    """An upload or a repair outlived its lease, and nothing was committed."""

    code = "lease-expired"


class CorruptData(DecastoreError):
    """Bytes do not parse, or do not match their checksum."""

    code = "corrupt-data"
    http_status = 422


class UnknownFormat(DecastoreError):
    """The data is intact but was written in a format that this release does not know."""

    code = "unknown-format"
    http_status = 422


class NoSpace(DecastoreError):
    """A disk is full."""

    code = "no-space"
    http_status = 507


class Unreachable(DecastoreError):
    """A server did not answer, or cannot serve now. This says nothing about what it holds."""

    code = "unreachable"
    http_status = 503


class NoAnswer(Unreachable):
    """The connection to a server failed or stalled, as opposed to the server refusing the
    request.
    """


class DataUnavailable(DecastoreError):
    """Too much of an object is out of reach to decode it now. The object is kept."""

    code = "data-unavailable"
    http_status = 503


class WriteRefused(DecastoreError):
    """Too few nodes can take the data for it to be safe. Nothing was committed."""

    code = "write-refused"
    http_status = 503


def error_class(code: str) -> type[DecastoreError]:
    """The class that a wire code stands for; the base class for a code from a later release."""
    pending: list[type[DecastoreError]] = [DecastoreError]
    while pending:
        candidate = pending.pop()
        if candidate.code == code:
            return candidate
        pending.extend(candidate.__subclasses__())
    return DecastoreError
