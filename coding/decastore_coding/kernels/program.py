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
    """Matrix products to run in order, with their operands indexed once for use on many stripes."""

    def __init__(self, products: Iterable[Product]) -> None:
        self.products = tuple(products)
        operands = [p for each in self.products for p in each.sources + each.targets]
        self.positions = tuple(sorted(set(operands)))
        slot_of = {position: slot for slot, position in enumerate(self.positions)}
        # Each product's sources and then its targets, as indexes into `positions`.
        self.operand_slots = tuple(slot_of[position] for position in operands)
        self._targets = tuple(p for each in self.products for p in each.targets)

    def checked_views(self, chunks: Sequence[memoryview]) -> list[memoryview]:
        """The chunk at each of `positions`. Raises ValueError if running on them is unsafe."""
        views = [chunks[position] for position in self.positions]
        sizes = {view.nbytes for view in views}
        if len(sizes) > 1:
            raise ValueError(f"chunks have {min(sizes)} to {max(sizes)} bytes: pad them equally")
        if not all([view.c_contiguous for view in views]):  # noqa: C419 (a list is faster)
            raise ValueError("a chunk is strided: pass contiguous views")
        for position in self._targets:
            if chunks[position].readonly:
                raise ValueError(f"chunk {position} is read-only: pass a view of a bytearray")
        return views


class Kernel(Protocol):
    """Bulk GF(256) arithmetic. Safe to share between threads."""

    name: str

    def run(self, program: Program, chunks: Sequence[memoryview]) -> None:
        """Overwrite the program's targets in place. Chunks must not overlap."""
