"""S3's XML documents: written from nested tuples, and parsed with entities and DTDs refused."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import TypeVar
from xml.etree.ElementTree import Element, ParseError

from aiohttp import web
from defusedxml.ElementTree import fromstring

from decastore_gateway.errors import S3Error, unsupported

T = TypeVar("T")

Field = tuple[str, "str | int | bool | Sequence[Field] | None"]
"""An element's name and its content. An element whose content is None is left out.

Attributes may follow the name, after a space.
"""

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'

_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_NEEDS_ESCAPE = re.compile("[&<>\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def document(
    root: str,
    content: str | Sequence[Field],
    status: int = 200,
    headers: Mapping[str, str] | None = None,
) -> web.Response:
    inner = _escaped(content) if isinstance(content, str) else "".join(_elements(content))
    namespace = "" if root == "Error" else _NAMESPACE
    body = DECLARATION + f"<{root}{namespace}>{inner}</{root}>".encode()
    return web.Response(status=status, headers=headers, body=body, content_type="application/xml")


def timestamp(seconds_since_epoch: float) -> str:
    """Formats a time for XML, in whole seconds so that it agrees with the Last-Modified header."""
    return datetime.fromtimestamp(int(seconds_since_epoch), UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")


def precise_timestamp(seconds_since_epoch: float) -> str:
    """Rounds up to a millisecond, so that a deadline which is read and sent back is no earlier."""
    time = datetime.fromtimestamp(seconds_since_epoch, UTC)
    time += timedelta(microseconds=-time.microsecond % 1000)
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_time(text: str) -> float | None:
    """Parses ISO 8601, in UTC unless it says otherwise. Returns None for anything else."""
    try:
        time = datetime.fromisoformat(text.strip())
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def parse(data: bytes, root: str) -> Element:
    """Parses a request's XML document, and strips the namespaces from all element names."""
    try:
        parsed: Element = fromstring(data, forbid_dtd=True)
    except (ParseError, ValueError, LookupError):
        raise malformed("it is not well-formed") from None
    for element in parsed.iter():
        element.tag = element.tag.rpartition("}")[2]
    if parsed.tag != root:
        raise malformed(f"its root must be {root}")
    return parsed


def children(parent: Element, *names: str, repeated: str = "") -> dict[str, Element]:
    """Returns the children that have these names. Raises if one comes twice, or any other comes.

    Any number of children called `repeated` are allowed too, and are left out.
    """
    if (parent.text or "").strip():
        raise malformed(f"{parent.tag} takes elements, and no text")
    found: dict[str, Element] = {}
    for child in (each for each in parent if each.tag != repeated):
        if child.tag in found:
            raise malformed(f"{parent.tag} has {child.tag} twice")
        if child.tag not in names:
            raise malformed(f"{parent.tag} cannot have {child.tag[:80]}")
        found[child.tag] = child
    return found


def refuse(parent: Element, *names: str) -> None:
    """Raises NotImplemented for children that S3 defines, and that would have no effect here."""
    for name in names:
        if parent.find(name) is not None:
            raise unsupported(f"{name} in a {parent.tag}, so nothing was changed")


def choice(found: Mapping[str, Element], name: str, meanings: Mapping[str, T]) -> T:
    """What the text of a required child means."""
    if name not in found or (text := (found[name].text or "").strip()) not in meanings:
        raise malformed(f"{name} must be {' or '.join(meanings)}")
    return meanings[text]


def integer(found: Mapping[str, Element], name: str) -> int | None:
    """The number in an optional child."""
    if name not in found:
        return None
    if not re.fullmatch("-?[0-9]{1,19}", text := (found[name].text or "").strip()):
        raise malformed(f"{name} must be a whole number")
    return int(text)


def malformed(why: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML cannot be used: {why}.")


def _elements(fields: Sequence[Field]) -> Iterator[str]:
    for tag, content in fields:
        name = tag.partition(" ")[0]
        if isinstance(content, int):
            yield f"<{tag}>{str(content).lower()}</{name}>"
        elif isinstance(content, str):
            yield f"<{tag}>{_escaped(content)}</{name}>"
        elif content is not None:
            yield f"<{tag}>{''.join(_elements(content))}</{name}>"


def _escaped(text: str) -> str:
    named = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    return _NEEDS_ESCAPE.sub(lambda found: named.get(found[0]) or f"&#{ord(found[0])};", text)
