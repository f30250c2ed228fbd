"""Verifies AWS Signature Version 4, in a header or in a presigned URL. It does no I/O.

The gateway rebuilds the canonical request, signs it with a key derived from the caller's secret,
and compares the signatures. The host and the x-amz- headers must be signed, so that none can be
added on the way, and the signed time limits how long a request can be replayed.
"""

import hashlib
import hmac
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from urllib.parse import quote, unquote

from decastore_gateway.addressing import Address, Headers
from decastore_gateway.errors import S3Error, unsupported
from decastore_protocol.grants import same_secret

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
MAX_SKEW_S = 15 * 60
MAX_PRESIGNED_S = 7 * 86400
MAX_CACHED = 256

_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_EMPTY_SHA256 = hashlib.sha256().hexdigest()
_BLANKS = re.compile(r"[ \t]+")
_CREDENTIAL = re.compile(r"([!-.0-~]{1,128})/([0-9]{8}/[!-.0-~]*/([a-z0-9-]+)/aws4_request)")


class Chain:
    """The signatures of a request's chunks, each of which covers the one before."""

    def __init__(self, key: bytes, time_and_scope: str, seed: str) -> None:
        self._key, self._time_and_scope, self._previous = key, time_and_scope, seed

    def require_chunk(self, sha256: str, signature: str) -> None:
        self._require("PAYLOAD", f"{_EMPTY_SHA256}\n{sha256}", signature)

    def require_trailer(self, canonical: bytes, signature: str) -> None:
        self._require("TRAILER", hashlib.sha256(canonical).hexdigest(), signature)

    def _require(self, kind: str, hashes: str, signature: str) -> None:
        text = f"{ALGORITHM}-{kind}\n{self._time_and_scope}\n{self._previous}\n{hashes}"
        self._previous = _sign(self._key, text).hex()
        if not same_secret(signature, self._previous):
            raise mismatch()


@dataclass(frozen=True)
class SignedFields:
    """The fields of a request's signature. They are not to be trusted until `verify` has passed."""

    key_id: str
    scope: str
    time: str
    signed_headers: list[str]
    signature: str
    payload: str
    """The SHA-256 of the body, or the name of another way to protect it."""

    @classmethod
    def of(cls, address: Address, headers: Headers, now: float) -> "SignedFields":
        query = dict(address.parameters)
        scheme, _, rest = headers.get("Authorization", "").partition(" ")
        if presigned := "X-Amz-Algorithm" in query:
            scheme = query["X-Amz-Algorithm"]
            given = {name.removeprefix("X-Amz-"): value for name, value in query.items()}
        else:
            given = dict(field.strip().partition("=")[::2] for field in rest.split(","))
            given["Date"] = headers.get("x-amz-date") or _from_http_date(headers.get("Date", ""))
        if scheme != ALGORITHM:
            raise unsupported(f"this kind of signature. Use {ALGORITHM}")
        credential = _CREDENTIAL.fullmatch(given.get("Credential", ""))
        if not (credential and given.get("SignedHeaders") and given.get("Signature")):
            code = (
                "AuthorizationQueryParametersError" if presigned else "AuthorizationHeaderMalformed"
            )
            raise S3Error(code, "The signature needs a Credential, SignedHeaders and a Signature.")
        if credential[3] != "s3":
            raise unsupported(f"the service {credential[3]}")
        time = given.get("Date", "")
        _require_timely(time, given.get("Expires", "") if presigned else None, now)
        payload = headers.get("x-amz-content-sha256") or (
            presigned and given.get("Content-Sha256", UNSIGNED_PAYLOAD)
        )
        if not payload or not credential[2].startswith(time[:8]):
            raise S3Error(
                "InvalidRequest", "Give x-amz-content-sha256, and a scope of the request's day."
            )
        return cls(
            credential[1],
            credential[2],
            time,
            given["SignedHeaders"].split(";"),
            given["Signature"],
            payload,
        )

    def verify(self, method: str, address: Address, headers: Headers, secret: str) -> Chain:
        present = {name.lower() for name in headers}
        meaningful = {name for name in present if name.startswith("x-amz-")} - {
            "x-amz-content-sha256"
        }
        if unsigned := (meaningful | {"host"}).difference(self.signed_headers):
            raise S3Error("AccessDenied", f"The header {min(unsigned)} is not signed.")
        key, time_and_scope = _signing_key(secret, self.scope), f"{self.time}\n{self.scope}"
        for canonical in self._canonical_requests(method, address, headers):
            digest = hashlib.sha256(canonical.encode(errors="surrogateescape")).hexdigest()
            if same_secret(
                self.signature, _sign(key, f"{ALGORITHM}\n{time_and_scope}\n{digest}").hex()
            ):
                return Chain(key, time_and_scope, self.signature)
        raise S3Error(
            "SignatureDoesNotMatch",
            "The signature is wrong. Check the secret key. If a proxy is in between, it must pass "
            f"on the Host header and the path unchanged; this gateway got {headers.get('Host')}.",
        )

    def _canonical_requests(self, method: str, address: Address, headers: Headers) -> Iterator[str]:
        """Yields two canonical forms, since clients sign either the re-encoded path or the raw
        one.
        """
        pairs = (
            (quote(n, ""), quote(v, "")) for n, v in address.parameters if n != "X-Amz-Signature"
        )
        query = "&".join(f"{name}={value}" for name, value in sorted(pairs))
        lines = "".join(
            f"{name}:{','.join(_BLANKS.sub(' ', v.strip()) for v in headers.getall(name, ()))}\n"
            for name in self.signed_headers
        )
        for path in (quote(unquote(address.raw_path)), address.raw_path):
            yield "\n".join(
                [method, path, query, lines, ";".join(self.signed_headers), self.payload]
            )


def form_signature(credential: str, policy: str, secret: str) -> str:
    """The signature of a POST form's policy."""
    return _sign(_signing_key(secret, parse_credential(credential)[1]), policy).hex()


def parse_credential(credential: str) -> tuple[str, str]:
    """Returns the id of the key, and the scope."""
    match = _CREDENTIAL.fullmatch(credential)
    if not match or match[3] != "s3":
        raise S3Error("InvalidArgument", "A credential is KEY/DATE/REGION/s3/aws4_request.")
    return match[1], match[2]


@lru_cache(MAX_CACHED)
def _signing_key(secret: str, scope: str) -> bytes:
    """Only the arithmetic is cached. The caller has looked the secret up for this request."""
    key = f"AWS4{secret}".encode()
    for step in scope.split("/"):
        key = _sign(key, step)
    return key


def _require_timely(time: str, expires: str | None, now: float) -> None:
    try:
        age_s = now - _seconds_of(time)
    except ValueError:
        raise S3Error("AccessDenied", "The request needs a valid x-amz-date.") from None
    if expires is None:
        if abs(age_s) > MAX_SKEW_S:
            raise S3Error("RequestTimeTooSkewed", "The client's clock is over 15 minutes off.")
    elif not re.fullmatch("-?[0-9]{1,9}", expires) or int(expires) > MAX_PRESIGNED_S:
        raise S3Error(
            "AuthorizationQueryParametersError", "X-Amz-Expires is at most a week, in seconds."
        )
    elif not -MAX_SKEW_S <= age_s <= int(expires):
        raise S3Error("AccessDenied", "The URL has expired, or is not yet valid.")


@lru_cache(MAX_CACHED)
def _seconds_of(time: str) -> float:
    return datetime.strptime(time, _TIME_FORMAT).replace(tzinfo=UTC).timestamp()


def _from_http_date(text: str) -> str:
    try:
        return parsedate_to_datetime(text).strftime(_TIME_FORMAT)
    except (ValueError, OverflowError):
        return ""


def _sign(key: bytes, text: str) -> bytes:
    return hmac.digest(key, text.encode(), "sha256")


def mismatch() -> S3Error:
    return S3Error("SignatureDoesNotMatch", "The signature is wrong. Check the secret key.")
