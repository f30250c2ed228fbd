"""Parses a request's bucket, key and query. A key is never normalized as a path would be."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote

from multidict import CIMultiDict, CIMultiDictProxy

from decastore_gateway.checksums import ALGORITHMS, HEADER_PREFIX
from decastore_gateway.errors import S3Error
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_KEY_BYTES, check_bucket

Headers = CIMultiDictProxy[str]

SIGNATURE_V4_PARAMETERS = frozenset(
    f"X-Amz-{name}"
    for name in (
        "Algorithm",
        "Credential",
        "Date",
        "Expires",
        "SignedHeaders",
        "Signature",
        "Content-Sha256",
    )
)
_CONTENT_OPTIONS = ("content-md5", "content-type")
"""botocore puts these in a URL of Signature V2 too."""
_CHECKSUM_OPTIONS = ("x-amz-sdk-checksum-algorithm", *(HEADER_PREFIX + name for name in ALGORITHMS))


def is_option(parameter: str) -> bool:
    """Whether a parameter of the query stands for a header, which a plain link cannot have."""
    is_amz = parameter.lower().startswith("x-amz-") and parameter not in SIGNATURE_V4_PARAMETERS
    return is_amz or parameter in _CONTENT_OPTIONS


@dataclass(frozen=True)
class Address:
    raw_path: str
    parameters: Sequence[tuple[str, str]]
    bucket: str
    key: str
    bucket_in_host: bool

    @classmethod
    def parse(cls, host: str, target: str, domains: Sequence[str]) -> "Address":
        raw_path, _, query = target.partition("?")
        try:
            path = unquote(raw_path, errors="strict").removeprefix("/")
            parameters = parse_qsl(query, keep_blank_values=True, errors="strict")
            target.encode()
        except UnicodeError:
            raise S3Error("InvalidURI", "The URL is not valid UTF-8.") from None
        name = host.lower().partition(":")[0]
        hosted = (
            name.removesuffix(f".{domain}") for domain in domains if name.endswith(f".{domain}")
        )
        if name not in domains and (bucket := min(hosted, key=len, default="")):
            key, in_host = path, True
        else:
            in_host = False
            bucket, _, key = path.partition("/")
        if key and not bucket:
            raise S3Error("InvalidURI", "The URL names no bucket.")
        if len(key.encode()) > MAX_KEY_BYTES:
            raise S3Error("KeyTooLongError", f"A key takes at most {MAX_KEY_BYTES} bytes.")
        return cls(raw_path, parameters, bucket, key, in_host)

    def require_valid_bucket(self) -> None:
        try:
            if self.bucket:
                check_bucket(self.bucket)
        except InvalidRequest as error:
            raise S3Error("InvalidBucketName", str(error)) from None

    def with_options(self, headers: Headers, *, checksums: bool = False) -> Headers:
        """Adds the query's options to the headers, where no header of that name was sent.

        Checksums are left out unless asked for. Some SDKs sign that of an empty body into every
        URL, since they make it before the body is known.
        """
        options = [
            (name.lower(), value)
            for name, value in self.parameters
            if is_option(name) and name not in headers
            if checksums or name.lower() not in _CHECKSUM_OPTIONS
        ]
        return CIMultiDictProxy(CIMultiDict([*headers.items(), *options])) if options else headers
