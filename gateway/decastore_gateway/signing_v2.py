"""Verifies AWS Signature Version 2, in a header or in a presigned URL. It does no I/O.

It is older and weaker than V4: it covers neither the host nor the body, and of the query only the
parameters that select an operation. But boto3, the aws command, s3cmd, s3fs and django-storages all
presign with it by default.
"""

import hmac
import re
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from urllib.parse import quote, unquote

from decastore_gateway.addressing import Address, Headers, is_option
from decastore_gateway.errors import S3Error
from decastore_gateway.signing import MAX_SKEW_S, mismatch
from decastore_protocol.grants import same_secret

PARAMETERS = frozenset({"AWSAccessKeyId", "Expires", "Signature"})

_SUBRESOURCES = frozenset(
    {"acl", "cors", "delete", "location", "partNumber", "policy", "tagging", "uploadId"}
    | {"uploads", "versionId", "versioning", "versions"}
    | {"encryption", "legal-hold", "lifecycle", "object-lock", "retention"}
)
"""Every parameter that makes a request change something else must be here, or it is not signed."""


@dataclass(frozen=True)
class SignedFieldsV2:
    """The fields of a request's signature. They are not to be trusted until `verify` has passed."""

    key_id: str
    signature: str
    time: str
    """The line of the signed text that limits how long the request is valid."""

    @classmethod
    def of(cls, address: Address, headers: Headers, now: float) -> "SignedFieldsV2":
        query = dict(address.parameters)
        if "AWSAccessKeyId" in query:
            expires = query.get("Expires", "")
            if not re.fullmatch("[0-9]{1,12}", expires) or now > int(expires):
                raise S3Error("AccessDenied", "The URL has expired, or has no valid Expires.")
            return cls(query["AWSAccessKeyId"], query.get("Signature", ""), expires)
        key_id, colon, signature = headers["Authorization"].removeprefix("AWS ").partition(":")
        if not colon:
            raise S3Error("InvalidArgument", "The header must be Authorization: AWS KEY:SIGNATURE.")
        if abs(now - _time_of(headers.get("x-amz-date", headers.get("Date", "")))) > MAX_SKEW_S:
            raise S3Error("RequestTimeTooSkewed", "The client's clock is over 15 minutes off.")
        return cls(key_id, signature, "" if "x-amz-date" in headers else headers["Date"])

    def verify(self, method: str, address: Address, sent: Headers, secret: str) -> None:
        signed = (name + value for name, value in address.parameters if _is_signed(name))
        if any("\n" in text for text in signed):  # It could pass for other lines of the text.
            raise S3Error("InvalidArgument", "A parameter that is signed has a line break.")
        headers = address.with_options(sent, checksums=True)
        names = sorted({name.lower() for name in headers if name.lower().startswith("x-amz-")})
        lines = [
            method,
            ",".join(headers.getall("Content-MD5", ())),
            ",".join(headers.getall("Content-Type", ())),
            self.time,
            *(f"{name}:{','.join(v.strip() for v in headers.getall(name))}" for name in names),
        ]
        texts = ("\n".join([*lines, resource]) for resource in _resources(address))
        if not any(same_secret(self.signature, signature_of(text, secret)) for text in texts):
            raise mismatch()


def signature_of(text: str, secret: str) -> str:
    digest = hmac.digest(secret.encode(), text.encode(errors="surrogateescape"), "sha1")
    return b64encode(digest).decode()


def _is_subresource(parameter: str) -> bool:
    return parameter in _SUBRESOURCES or parameter.startswith("response-")


def _is_signed(parameter: str) -> bool:
    return _is_subresource(parameter) or is_option(parameter)


def _resources(address: Address) -> Iterator[str]:
    """Yields the forms in which clients sign the path and the sub-resources."""
    signed = [
        (name, f"{name}={value}" if value else name)
        for name, value in address.parameters
        if _is_subresource(name)
    ]
    query = "&".join(text for _, text in sorted(signed, key=lambda each: each[0]))
    path = f"/{address.bucket}{address.raw_path}" if address.bucket_in_host else address.raw_path
    paths = [path, quote(unquote(path))]
    if address.bucket and not address.key:
        paths += [f"/{address.bucket}", f"/{address.bucket}/"]
    for each in paths:
        yield f"{each}?{query}" if query else each


def _time_of(text: str) -> float:
    try:
        if parsed := parsedate_tz(text):
            return mktime_tz(parsed)
    except (ValueError, OverflowError, IndexError):
        pass
    raise S3Error("AccessDenied", "The request needs a valid Date or x-amz-date.")
