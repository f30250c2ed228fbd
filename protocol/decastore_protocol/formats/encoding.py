"""The one place where MessagePack becomes typed, validated records, and back."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

import msgspec

from decastore_protocol.errors import CorruptData
from decastore_protocol.limits import MAX_BATCH_BYTES, MAX_BATCH_OBJECTS

Bytes = bytes | bytearray | memoryview


class Record(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """Base of everything stored or sent.

    Unknown fields are refused, so an older program cannot drop what a newer one wrote, and input
    can nest no deeper than the record that it is read into. Defaults are left out, so a new
    optional field changes nothing until it is used.
    """


R = TypeVar("R", bound=Record)

_encoder = msgspec.msgpack.Encoder()


def encode(record: Record) -> bytes:
    return _encoder.encode(record)


def decode(data: Bytes, kind: type[R]) -> R:
    """Parse exactly one record. Raises CorruptData, and nothing else, on any other input."""
    try:
        record: R = _decoder(kind)(data)
    except (msgspec.DecodeError, ValueError, OverflowError) as error:
        raise CorruptData(f"Not a valid {kind.__name__} record: {str(error)[:200]}.") from None
    return record


def convert(record: Record, kind: type[R]) -> R:
    """The record as a reader of `kind` would get it. Raises CorruptData if it does not fit."""
    return decode(encode(record), kind)


def in_requests(records: Iterable[R]) -> Iterator[tuple[R, ...]]:
    """Splits records into runs that each fit in one request."""
    run: list[R] = []
    run_bytes = 0
    for record in records:
        size_bytes = len(encode(record))
        if run and (len(run) == MAX_BATCH_OBJECTS or run_bytes + size_bytes > MAX_BATCH_BYTES):
            yield tuple(run)
            run, run_bytes = [], 0
        run.append(record)
        run_bytes += size_bytes
    if run:
        yield tuple(run)


@cache
def _decoder(kind: type[Record]) -> Callable[[Bytes], Any]:
    return msgspec.msgpack.Decoder(kind).decode
