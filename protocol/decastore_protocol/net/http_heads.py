"""Writes and parses the heads of HTTP/1.1 messages. It does no I/O.

A head is all that precedes the blank line. The parsers accept only what has one meaning, so that a
proxy cannot see a message end elsewhere than they do: they refuse bare line feeds, folded headers,
blanks before a colon, any transfer coding but `chunked`, and more than one statement of a length.
"""

import re
import time
from collections.abc import Iterable, Mapping
from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple

from multidict import CIMultiDict

from decastore_protocol.limits import KIB

MAX_HEAD_BYTES = 64 * KIB
MAX_HEADERS = 256

_FIELDS = r"((?:\r\n[-!#$%&'*+.^_`|~0-9A-Za-z]+:[\t -~\x80-\xff]*)*)"
_REQUEST = re.compile(
    r"(?:\r\n)?([A-Z]{1,16}) (?:https?://[!-.0-~]+)?(/[!-~]*) HTTP/1\.([01])" + _FIELDS
)
_REPLY = re.compile(r"HTTP/1\.([01]) ([1-5][0-9][0-9])(?: [\t -~\x80-\xff]*)?" + _FIELDS)
_FRAMING = re.compile(r"\r\n(content-length|transfer-encoding|connection):([^\r]*)")
_LENGTH = re.compile(r"[0-9]{1,18}")
_PHRASES = {status.value: status.phrase for status in HTTPStatus}


class Framing(NamedTuple):
    length_bytes: int | None
    """None if the body is chunked, or ends with the connection."""
    is_chunked: bool
    keeps_alive: bool


class RequestHead(NamedTuple):
    method: str
    target: str
    headers: Mapping[str, str]
    framing: Framing
    knows_chunks: bool
    """False for a client of HTTP/1.0."""


class ReplyHead(NamedTuple):
    status: int
    framing: Framing


def request_head(host: str, path: str, headers: Mapping[str, str], length_bytes: int) -> bytes:
    own = {"Host": host, "Content-Type": "application/octet-stream"}
    fields = {**own, **headers, "Content-Length": str(length_bytes)}
    return _head(f"POST {path} HTTP/1.1", fields.items())


def reply_head(status: int, headers: Mapping[str, str]) -> bytes:
    return _head(f"HTTP/1.1 {status} {_PHRASES.get(status, '')}", headers.items())


@lru_cache(maxsize=256)
def http_date(second: int) -> str:
    """A time since the epoch, in the form `Sun, 06 Nov 1994 08:49:37 GMT`."""
    # Unlike strftime, asctime uses English names whatever the locale.
    weekday, month, day, clock, year = time.asctime(time.gmtime(second)).split()
    return f"{weekday}, {day:0>2} {month} {year} {clock} GMT"


def parse_request_head(head: bytes) -> RequestHead | None:
    """None if it is malformed, or its framing is ambiguous."""
    if not (match := _REQUEST.fullmatch(head.decode("latin-1"))):
        return None
    method, target, minor, fields = match.groups()
    lines, framing = fields.split("\r\n")[1:], _framing(fields, minor)
    if framing is None or len(lines) > MAX_HEADERS:
        return None
    if framing.length_bytes is None and not framing.is_chunked:
        framing = Framing(0, False, framing.keeps_alive)
    headers = CIMultiDict[str]()
    for line in lines:
        name, _, value = line.partition(":")
        headers.add(name, value.strip(" \t"))
    return RequestHead(method, target, headers, framing, minor == "1")


def parse_reply_head(head: bytes) -> ReplyHead | None:
    """None if it is malformed, or its framing is ambiguous."""
    match = _REPLY.fullmatch(head.decode("latin-1"))
    if not (match and (framing := _framing(match[3], match[1]))):
        return None
    if (status := int(match[2])) in (204, 304):  # These never have a body.
        framing = Framing(0, False, framing.keeps_alive)
    return ReplyHead(status, framing)


def _framing(fields: str, minor_version: str) -> Framing | None:
    length_bytes, is_chunked, keeps_alive = None, False, minor_version == "1"
    for name, value in _FRAMING.findall(fields.lower()):
        value = value.strip(" \t")
        if name == "connection":
            keeps_alive &= "close" not in value
        elif length_bytes is not None or is_chunked:
            return None
        elif name == "content-length" and _LENGTH.fullmatch(value):
            length_bytes = int(value)
        elif name == "transfer-encoding" and value == "chunked" and minor_version == "1":
            is_chunked = True
        else:
            return None
    return Framing(length_bytes, is_chunked, keeps_alive)


def _head(first_line: str, fields: Iterable[tuple[str, str]]) -> bytes:
    lines = [first_line, *map(": ".join, fields)]
    if not "".join(lines).isprintable():
        raise ValueError("A path or a header has a control character.")
    return "\r\n".join([*lines, "\r\n"]).encode()
