"""What a kernel runs: matrix products over the chunks of one stripe."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Product:
    """chunks[targets] = matrix x chunks[sources], with a row of the matrix for each target."""

    matrix: bytes
    sources: tuple[int, ...]
    targets: tuple[int, ...]


class Program:
    """Products to run in order, with what can be worked out before any chunk is seen."""

    def __init__(self, products: Iterable[Product]) -> None:
        self.products = tuple(products)
        self.operands = tuple(p for each in self.products for p in each.sources + each.targets)
        self.positions = tuple(sorted(set(self.operands)))
        self.targets = tuple(p for each in self.products for p in each.targets)

    def checked_size_bytes(self, chunks: Sequence[memoryview]) -> int:
        """The size of the chunks in use. Raises ValueError if running on them is unsafe."""
        if not self.positions:
            return 0
        if len(chunks) <= self.positions[-1]:
            raise ValueError(f"{len(chunks)} chunks are too few: pass one for every position")
        sizes = {chunks[position].nbytes for position in self.positions}
        if len(sizes) > 1:
            raise ValueError(f"chunks have {min(sizes)} to {max(sizes)} bytes: pad them equally")
        for position in self.positions:
            if not chunks[position].c_contiguous:
                raise ValueError(f"chunk {position} is strided: pass a contiguous view")
        for position in self.targets:
            if chunks[position].readonly:
                raise ValueError(f"chunk {position} is read-only: pass a view of a bytearray")
        return sizes.pop()


class Kernel(Protocol):
    """Bulk GF(256) arithmetic. Safe to share between threads."""

    name: str

    def run(self, program: Program, chunks: Sequence[memoryview]) -> None:
        """Overwrite the program's targets in place. Chunks must not overlap."""
