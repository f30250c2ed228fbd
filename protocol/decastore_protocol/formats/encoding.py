"""The one place where MessagePack becomes typed, validated records, and back."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import msgspec

from decastore_protocol.errors import CorruptData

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


@cache
def _decoder(kind: type[Record]) -> Callable[[Bytes], Any]:
    return msgspec.msgpack.Decoder(kind).decode
