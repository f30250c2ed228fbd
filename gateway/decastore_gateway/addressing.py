"""Parses a request's bucket, key and query. A key is never normalized as a path would be."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote

from decastore_gateway.errors import S3Error
from decastore_protocol.limits import MAX_KEY_BYTES


@dataclass(frozen=True)
class Address:
    raw_path: str
    parameters: Sequence[tuple[str, str]]
    bucket: str
    key: str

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
            key = path
        else:
            bucket, _, key = path.partition("/")
        if key and not bucket:
            raise S3Error("InvalidURI", "The URL names no bucket.")
        if len(key.encode()) > MAX_KEY_BYTES:
            raise S3Error("KeyTooLongError", f"A key takes at most {MAX_KEY_BYTES} bytes.")
        return cls(raw_path, parameters, bucket, key)
