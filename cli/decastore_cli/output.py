"""Where words go. Results go to stdout, for people or as one JSON document; the rest to stderr."""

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
"""Only declares the flag. `main` looks for it, so that even a usage error is told in JSON."""


def prepare(*, json: bool) -> None:
    mode.json = json
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def result(document: object, for_people: str | Callable[[], object]) -> None:
    """Print a command's result, which for people is a text or a function that prints."""
    if mode.json:
        mode.document_begun = True
        print(as_json(document, indent=2), flush=True)
    elif isinstance(for_people, str):
        say(for_people)
    else:
        for_people()


def say(text: str) -> None:
    """For people, and so on stderr when stdout is kept for JSON."""
    print(_safe(text), file=sys.stderr if mode.json else sys.stdout, flush=True)


def warn(text: str) -> None:
    print(_safe(text), file=sys.stderr, flush=True)


def as_json(document: object, indent: int | None = None) -> str:
    import json

    return json.dumps(document, indent=indent, default=_plain)


def fields(record: object) -> dict[str, object]:
    """Every field of a dataclass or a record, also those that the wire leaves out."""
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
