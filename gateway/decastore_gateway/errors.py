"""S3's errors, and the translation of the store's errors into them."""

from collections.abc import Mapping

from decastore_protocol import errors
from decastore_protocol.net.shortages import LocalShortage

_STATUS = {
    "NotModified": 304,
    "AccessDenied": 403,
    "AccessForbidden": 403,
    "InvalidAccessKeyId": 403,
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "NoSuchBucket": 404,
    "NoSuchBucketPolicy": 404,
    "NoSuchCORSConfiguration": 404,
    "NoSuchKey": 404,
    "NoSuchLifecycleConfiguration": 404,
    "NoSuchObjectLockConfiguration": 404,
    "NoSuchTagSet": 404,
    "NoSuchUpload": 404,
    "NoSuchVersion": 404,
    "ObjectLockConfigurationNotFoundError": 404,
    "ServerSideEncryptionConfigurationNotFoundError": 404,
    "MethodNotAllowed": 405,
    "BucketAlreadyOwnedByYou": 409,
    "BucketNotEmpty": 409,
    "InvalidBucketState": 409,
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "ServiceUnavailable": 503,
    "SlowDown": 503,
    "InsufficientStorage": 507,
}
"""The HTTP status of each error code. Every other code has status 400."""

_CODES = (
    (errors.NoSuchBucket, "NoSuchBucket"),
    (errors.NotFound, "NoSuchKey"),
    (errors.ObjectLocked, "AccessDenied"),
    (errors.PreconditionFailed, "PreconditionFailed"),
    (errors.LeaseExpired, "NoSuchUpload"),
    (errors.InvalidRange, "InvalidRange"),
    (errors.CustomerKeyNeeded | errors.WrongCustomerKey, "InvalidRequest"),
    (errors.InvalidRequest, "InvalidArgument"),
    (errors.NeedsUpgrade, "InvalidRequest"),
    (errors.NoSpace, "InsufficientStorage"),
    (
        errors.Unreachable | errors.DataUnavailable | errors.WriteRefused | errors.Conflict,
        "ServiceUnavailable",
    ),
)


class S3Error(Exception):
    def __init__(
        self,
        code: str,
        message: str,
        headers: Mapping[str, str] | None = None,
        details: Mapping[str, str] | None = None,
    ) -> None:
        """`details` are further elements of the error's document."""
        super().__init__(message)
        self.code = code
        self.status = _STATUS.get(code, 400)
        self.headers = headers or {}
        self.details = details or {}

    @classmethod
    def of(cls, error: "S3Error | errors.DecastoreError | LocalShortage") -> "S3Error":
        if isinstance(error, S3Error):
            return error
        if isinstance(error, LocalShortage):
            return slow_down(str(error.strerror))
        codes = (code for kind, code in _CODES if isinstance(error, kind))
        return cls(next(codes, "InternalError"), str(error))


FAILURES = (S3Error, errors.DecastoreError, LocalShortage)
"""The exceptions that end a request with an error reply."""


def slow_down(cause: str) -> S3Error:
    return S3Error("SlowDown", f"{cause} Try again, with fewer requests at once.")


def unsupported(what: str) -> S3Error:
    return S3Error("NotImplemented", f"decastore does not support {what}.")
