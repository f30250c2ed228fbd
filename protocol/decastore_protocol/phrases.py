"""Helpers that format names, counts and times for messages."""

import time
from collections.abc import Iterable

_MOST_NAMED = 8


def printable(text: str) -> str:
    """Escapes the characters that are not printable, so that `text` cannot control a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(key: str) -> str:
    return f'"{printable(key)}"'


def listed(names: Iterable[str]) -> str:
    """`red`, `red and blue`, `red, green and blue`; a long list is cut."""
    items = list(names)
    if len(items) > _MOST_NAMED:
        items[_MOST_NAMED:] = [f"{len(items) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def counted(count: int, noun: str) -> str:
    """`1 node`, `2 nodes`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named_are(noun: str, names: Iterable[str]) -> str:
    """`Cluster red is`, `Clusters red and blue are`."""
    items = list(names)
    return f"{noun} {items[0]} is" if len(items) == 1 else f"{noun}s {listed(items)} are"


def utc_time(seconds_since_epoch: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds_since_epoch))


def local_time(seconds_since_epoch: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds_since_epoch))
