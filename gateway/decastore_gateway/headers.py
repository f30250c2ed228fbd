"""Converts between HTTP headers and a manifest's fields, and evaluates conditional headers."""

import re
from base64 import b64encode
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from urllib.parse import quote

from decastore_gateway.addressing import Headers
from decastore_gateway.errors import S3Error
from decastore_protocol.api.coordinator import Condition
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.records import ETAG, Manifest, entity_tag
from decastore_protocol.limits import check_metadata
from decastore_protocol.net.http_heads import http_date

CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)

META_PREFIX = "x-amz-meta-"

_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
"""The characters that no header can carry. A tab and all of Unicode can be sent as they came."""


def metadata_in(headers: Headers) -> dict[str, str]:
    names = dict.fromkeys(name.lower() for name in headers if name.lower().startswith(META_PREFIX))
    metadata = {name.removeprefix(META_PREFIX): ",".join(headers.getall(name)) for name in names}
    return within_limits(metadata)


def content_headers_in(headers: Headers) -> dict[str, str]:
    found = {name: ",".join(headers.getall(name)) for name in CONTENT_HEADERS if name in headers}
    # aws-chunked tells how this request was framed, and nothing about the object.
    encodings = [
        each
        for each in found.pop("content-encoding", "").split(",")
        if each.strip() != "aws-chunked"
    ]
    if encoding := ",".join(encodings).strip():
        found["content-encoding"] = encoding
    return within_limits(found)


def etag_of(manifest: Manifest) -> str:
    return entity_tag(manifest.version, manifest.attributes.get(ETAG))


def survival(survives: Survival | None) -> dict[str, str]:
    """The header that tells a writer which loss its object survives."""
    return {"x-decastore-survives": survives} if survives else {}


def validators(manifest: Manifest) -> dict[str, str]:
    modified = http_date(int(manifest.committed_at))
    return {"ETag": f'"{etag_of(manifest)}"', "Last-Modified": modified}


def describing(manifest: Manifest, overrides: Mapping[str, str]) -> dict[str, str]:
    """Returns the headers of a GET or HEAD reply.

    Metadata that was not stored through S3 may have characters that a header cannot carry as is.
    """
    stored = {"content-type": "binary/octet-stream"} | manifest.attributes
    values = {name: overrides.get(f"response-{name}", stored.get(name)) for name in CONTENT_HEADERS}
    headers = {
        name.title(): _CONTROL.sub(lambda found: quote(found[0]), v)
        for name, v in values.items()
        if v is not None
    }
    fit = {name: value for name, value in manifest.metadata.items() if _TOKEN.fullmatch(name)}
    for name, value in fit.items():
        plain = value.isascii() and value.isprintable()
        headers[META_PREFIX + name.lower()] = (
            value if plain else f"=?UTF-8?B?{b64encode(value.encode()).decode()}?="
        )
    if unfit := len(manifest.metadata) - len(fit):
        headers["x-amz-missing-meta"] = str(unfit)
    return headers | validators(manifest) | {"Accept-Ranges": "bytes"}


def write_condition(headers: Headers) -> Condition:
    return Condition(_tags(headers.get("If-Match")), _tags(headers.get("If-None-Match")))


def require_conditions(headers: Headers, manifest: Manifest, prefix: str = "") -> None:
    """Raises unless the conditional headers hold.

    As in RFC 9110, an ETag test overrides a date test.
    """
    own, modified = {"*", etag_of(manifest)}, int(manifest.committed_at)
    match, none_match = (
        _tags(headers.get(f"{prefix}if-{name}")) for name in ("match", "none-match")
    )
    not_after, after = (_time(headers.get(f"{prefix}if-{un}modified-since")) for un in ("un", ""))
    changed = own.isdisjoint(match) if match else not_after is not None and modified > not_after
    unchanged = (
        own.intersection(none_match) if none_match else after is not None and modified <= after
    )
    if changed or (unchanged and prefix):
        raise S3Error("PreconditionFailed", "A condition of the request does not hold.")
    if unchanged:
        raise S3Error("NotModified", "", validators(manifest))


def within_limits(values: dict[str, str]) -> dict[str, str]:
    try:
        check_metadata(values)
    except InvalidRequest as error:
        raise S3Error(
            "MetadataTooLarge" if "at most" in str(error) else "InvalidArgument", str(error)
        ) from None
    return values


def _tags(header: str | None) -> tuple[str, ...]:
    tags = header.split(",") if header is not None else ()
    return tuple(
        tag.strip().removeprefix("W/").strip('"').encode(errors="replace").decode() for tag in tags
    )


def _time(header: str | None) -> float | None:
    """Parses an HTTP date. Returns None for an invalid one, so that its condition is ignored."""
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(header).timestamp() if header else None
    return None
