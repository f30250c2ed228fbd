"""Prints results on stdout, as text or as one JSON document, and everything else on stderr."""

import io
import sys
from collections.abc import Callable
from dataclasses import dataclass

import click

from decastore_protocol.phrases import printable


@dataclass
class _Mode:
    json: bool = False
    document_begun: bool = False


mode = _Mode()

json_option = click.option(
    "--json", is_flag=True, expose_value=False, help="Print one JSON document on stdout."
)
"""Only declares the flag.

`main` finds it in argv, so that even a usage error is printed as JSON.
"""


def prepare(*, json: bool) -> None:
    mode.json = json
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def result(document: object, for_people: str | Callable[[], object]) -> None:
    """Prints `document` with --json.

    Otherwise it prints `for_people`, or calls it to do the printing.
    """
    if mode.json:
        mode.document_begun = True
        print(as_json(document, indent=2), flush=True)
    elif isinstance(for_people, str):
        say(for_people)
    else:
        for_people()


def say(text: str) -> None:
    """Prints text for people: on stdout, or on stderr when stdout is reserved for JSON."""
    print(_safe(text), file=sys.stderr if mode.json else sys.stdout, flush=True)


def warn(text: str) -> None:
    print(_safe(text), file=sys.stderr, flush=True)


def as_json(document: object, indent: int | None = None) -> str:
    import json

    return json.dumps(document, indent=indent, default=_plain)


def fields(record: object) -> dict[str, object]:
    """Returns every field of a dataclass or a record, including those that encoding would omit."""
    names = getattr(record, "__struct_fields__", None) or getattr(
        record, "__dataclass_fields__", ()
    )
    if not names:
        raise TypeError(f"{type(record).__name__} has no fields")
    return {name: getattr(record, name) for name in names}


def _plain(value: object) -> object:
    return sorted(value) if isinstance(value, frozenset) else fields(value)


def _safe(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
