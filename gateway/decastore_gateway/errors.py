"""S3's errors, and the translation of the store's errors into them."""

from collections.abc import Mapping

from decastore_protocol import errors

_STATUS = {
    "NotModified": 304,
    "AccessDenied": 403,
    "InvalidAccessKeyId": 403,
    "RequestTimeTooSkewed": 403,
    "SignatureDoesNotMatch": 403,
    "NoSuchBucket": 404,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "BucketNotEmpty": 409,
    "MissingContentLength": 411,
    "PreconditionFailed": 412,
    "InvalidRange": 416,
    "InternalError": 500,
    "NotImplemented": 501,
    "ServiceUnavailable": 503,
    "InsufficientStorage": 507,
}
"""The HTTP status of each error code. Every other code has status 400."""

_CODES = (
    (errors.NoSuchBucket, "NoSuchBucket"),
    (errors.NotFound, "NoSuchKey"),
    (errors.PreconditionFailed, "PreconditionFailed"),
    (errors.LeaseExpired, "NoSuchUpload"),
    (errors.InvalidRange, "InvalidRange"),
    (errors.InvalidRequest, "InvalidArgument"),
    (errors.NoSpace, "InsufficientStorage"),
    (
        errors.Unreachable | errors.DataUnavailable | errors.WriteRefused | errors.Conflict,
        "ServiceUnavailable",
    ),
)


class S3Error(Exception):
    def __init__(self, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.status = _STATUS.get(code, 400)
        self.headers = headers or {}

    @classmethod
    def of(cls, error: "S3Error | errors.DecastoreError") -> "S3Error":
        if isinstance(error, S3Error):
            return error
        codes = (code for kind, code in _CODES if isinstance(error, kind))
        return cls(next(codes, "InternalError"), str(error))


def unsupported(what: str) -> S3Error:
    return S3Error("NotImplemented", f"decastore does not support {what}.")
