"""S3's XML documents: written from nested tuples, and parsed with entities and DTDs refused."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from aiohttp import web
from defusedxml.ElementTree import fromstring

from decastore_gateway.errors import S3Error

Field = tuple[str, "str | int | bool | Sequence[Field] | None"]
"""An element's name and its content. An element whose content is None is left out."""

OWNER: list[Field] = [("ID", "decastore"), ("DisplayName", "decastore")]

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
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{inner}</{root}>'
    return web.Response(
        status=status, headers=headers, body=text.encode(), content_type="application/xml"
    )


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
    for name, content in fields:
        if isinstance(content, int):
            yield f"<{name}>{str(content).lower()}</{name}>"
        elif isinstance(content, str):
            yield f"<{name}>{_escaped(content)}</{name}>"
        elif content is not None:
            yield f"<{name}>{''.join(_elements(content))}</{name}>"


def _escaped(text: str) -> str:
    named = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    return _NEEDS_ESCAPE.sub(lambda found: named.get(found[0]) or f"&#{ord(found[0])};", text)
