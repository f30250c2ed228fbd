"""Turning a set of chunks to read into the earliest schedule of row and column decodings.

Every set of positions here is a bitmask.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from decastore_coding.codes import ProductCode

MAX_CACHED_CODES = 64


class Line(NamedTuple):
    """A row or a column, as the mask `cells`.

    Any `needs` of its cells determine the `spare` others.
    """

    cells: int
    spare: int
    needs: int
    kind: Literal["row", "column"]
    number: int


@dataclass(frozen=True)
class DecodeGoal:
    """What to plan: rebuild `goal` without reading `missing`.

    The chunks in `free` cost no read, because they are in memory or must be fetched anyway.
    """

    code: ProductCode
    missing: int
    goal: int
    free: int


class Decoding(NamedTuple):
    """One use of a line: in `iteration`, it computes the cells `targets` from `sources`."""

    iteration: int
    line: Line
    sources: int
    targets: int


@dataclass(frozen=True)
class Schedule:
    reads: int
    decodings: tuple[Decoding, ...]

    @property
    def cost(self) -> tuple[int, int, int]:
        """The key by which schedules are compared: reads, then iterations, then chunks computed."""
        rebuilt = sum(decoding.targets.bit_count() for decoding in self.decodings)
        return self.reads.bit_count(), self.decodings[-1].iteration, rebuilt


@lru_cache(MAX_CACHED_CODES)
def lines_of(code: ProductCode) -> tuple[Line, ...]:
    """Returns the rows, and then the columns.

    Each is row 0 or column 0, shifted. In a 3 x 3 stripe, row 0 is 0b000_000_111, and a shift by 3
    gives row 1, 0b000_111_000. Column 0 is 0b001_001_001, and a shift by 1 gives column 1,
    0b010_010_010.
    """
    n1, k1, n2, k2 = code.n1, code.k1, code.n2, code.k2
    top, left = (1 << n2) - 1, sum(1 << (row * n2) for row in range(n1))
    rows = (Line(top << (i * n2), n2 - k2, k2, "row", i) for i in range(n1))
    columns = (Line(left << i, n1 - k1, k1, "column", i) for i in range(n2))
    return *rows, *columns


def lowest(mask: int, count: int) -> int:
    """Keeps the `count` lowest set bits of a mask, or all of them if it has no more than that.

    It clears the highest bit until few enough are left: `lowest(0b101101, 2)` is 0b000101.
    """
    for _ in range(mask.bit_count() - count):
        mask ^= 1 << (mask.bit_length() - 1)
    return mask


def schedule(task: DecodeGoal, readable: int) -> Schedule:
    """Reaches the goal in the fewest iterations, reading only from `readable`, which must suffice.

    It first decodes every line as early as possible, and then walks that list backwards, keeping
    only the decodings that produce a needed cell. Each takes its sources first from cells that cost
    nothing more, and those sources become needed in turn.
    """
    needed, rebuilt, decodings = task.goal, 0, []
    for iteration, line, known, filled in reversed(_decode_eagerly(task, readable)):
        rebuilt |= filled
        if not filled & needed:
            continue
        sources = 0
        for preferred in (task.free, needed & readable, readable, needed, known):
            short = line.needs - sources.bit_count()
            if not short:
                break
            sources |= lowest(known & preferred & ~sources, short)
        decodings.append(Decoding(iteration, line, sources, filled & needed))
        needed |= sources
    return Schedule(needed & ~rebuilt & ~task.free, tuple(reversed(decodings)))


def _decode_eagerly(task: DecodeGoal, readable: int) -> list[Decoding]:
    """Decode every line as soon as it can be, until the goal is known."""
    unknown = ((1 << task.code.length) - 1) & ~(readable | task.free)
    decodings = []
    lines = lines_of(task.code)
    for iteration in range(1, len(lines) + 1):
        before = unknown
        for line in lines:
            filled = line.cells & unknown
            if filled and (line.cells & before).bit_count() <= line.spare:
                decodings.append(Decoding(iteration, line, line.cells & ~before, filled))
                unknown ^= filled
        if not unknown & task.goal:
            return decodings
    raise ValueError("the readable chunks do not reach the goal")
