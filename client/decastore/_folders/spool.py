"""A list of what a sync will delete, which moves to a temporary file when it grows long."""

import json
from collections.abc import AsyncGenerator
from tempfile import SpooledTemporaryFile
from typing import Generic, Self, TypeVar, cast

from decastore_protocol.limits import MIB

T = TypeVar("T", bound=tuple[str | int, ...])

IN_MEMORY_BYTES = 4 * MIB


class Spool(Generic[T]):
    """Holds flat tuples of text and numbers. Add them all first, and then read them once."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self.count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def add(self, item: T) -> None:
        self._file.write(json.dumps(item).encode() + b"\n")
        self.count += 1

    async def items(self) -> AsyncGenerator[T, None]:
        self._file.seek(0)
        for line in self._file:
            yield cast(T, tuple(json.loads(line)))
