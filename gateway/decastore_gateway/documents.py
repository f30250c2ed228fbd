"""S3's XML documents: written from nested tuples, and parsed with entities and DTDs refused."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from aiohttp import web
from defusedxml.ElementTree import fromstring

from decastore_gateway.errors import S3Error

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
