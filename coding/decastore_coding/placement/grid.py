"""A colored stripe as a matrix of units, and a decoder that tries many losses at once.

A *unit* is what is placed whole: a super-symbol, or one chunk. A *slot* is a node known only by
its number, and a *layout* is an array that gives the slot of each unit.

The search needs millions of decodes, so they are bit-sliced: each unit carries one bit for each
set of lost slots, and one pass of word operations peels all of those sets together.

For example, with three slots the sets of two lost slots are {0,1}, {0,2} and {1,2}, and each gets
one bit, written here from left to right. A unit on slot 0 is erased in the first two, so its word
is 110; on slot 1 it is 101, and on slot 2 it is 011. `loss_sets` makes these words, and `_overfull`
goes on with the example.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from decastore_coding.codes import Code, RepetitionCode
from decastore_coding.margins.goals import Margin
from decastore_coding.tolerance import tolerated_losses

Ints = NDArray[np.int64]
Bits = NDArray[np.uint64]
Holder = TypeVar("Holder")

WORD_BITS = 64
CACHED_GRIDS = 32
CACHED_LOSS_SETS = 16


@dataclass(frozen=True, eq=False)
class Grid:
    """The units of a stripe in row-major order, and how many of them a line can fill."""

    code: Code
    units: tuple[tuple[int, ...], ...]
    colors: Ints
    shape: tuple[int, int]
    column_fills: int
    row_fills: int

    def units_of(self, color: int) -> Ints:
        return np.flatnonzero(self.colors == color)

    def by_position(self, holders: Sequence[Holder]) -> tuple[Holder, ...]:
        """Turn the holder of each unit into the holder of each position."""
        table = {p: holder for unit, holder in zip(self.units, holders, strict=True) for p in unit}
        return tuple(table[position] for position in range(self.code.length))

    def tolerance(self, layout: Ints) -> int:
        """The largest number of slots that can be lost, whichever they are."""
        held: dict[int, set[int]] = {}
        for unit, slot in zip(self.units, layout.tolist(), strict=True):
            held.setdefault(slot, set()).update(unit)
        return tolerated_losses(self.code, [frozenset(group) for group in held.values()])

    def stuck(self, layouts: Ints, losses: Bits) -> Bits:
        """Decode every layout under every loss: a bit stays set where a unit is not recovered.

        `layouts` is indexed [unit, layout], `losses` [slot, word], the result [unit, layout, word].

        Each pass keeps a unit's bit only where its column, and then its row, has too many erasures
        to fill. A loss is fatal if its bit stays set in any unit.
        """
        result = losses[layouts]
        erased = result.reshape(*self.shape, -1)
        before = None
        while True:
            erased &= _overfull(erased, self.column_fills)
            rows = _overfull(erased.swapaxes(0, 1), self.row_fills)
            erased &= rows[:, np.newaxis]
            # If the same rows are stuck as in the last pass, the columns have nothing new to fill.
            if before is not None and np.array_equal(rows, before):
                return result
            before = rows


def _overfull(erased: Bits, fills: int) -> Bits:
    """Marks the lines along the first axis that have more than `fills` erasures.

    It counts in unary, for every bit at once: `more_than[i]` has the bits of the losses in which
    more than i of the cells so far are erased. A cell raises each count by one where its own bit is
    set. For `fills` = 1 and a line with two units on slot 0 and one on slot 1:

        cell   more_than[0]   more_than[1]
        110    110            000
        110    110            110
        101    111            110

    So this line cannot be filled after the loss of {0,1} or {0,2}, and can after that of {1,2}.
    """
    more_than = np.zeros((fills + 1, *erased.shape[1:]), np.uint64)
    lower, upper, first = more_than[:-1], more_than[1:], more_than[0]
    for cell in erased:
        upper |= lower & cell
        first |= cell
    overfull: Bits = more_than[fills]
    return overfull


@lru_cache(maxsize=CACHED_LOSS_SETS)
def loss_sets(slots: int, size: int) -> Bits:
    """Gives every set of `size` slots one bit. Row s has the bits of the sets that contain s.

    The rows are padded with zeros to whole words. A padding bit is a loss of nothing, never fatal.
    """
    members = np.fromiter(chain.from_iterable(combinations(range(slots), size)), np.int16)
    sets = len(members) // size
    lost = np.zeros((slots, -(-sets // WORD_BITS) * WORD_BITS), bool)
    lost[members.reshape(sets, size).T, np.arange(sets)] = True
    return np.packbits(lost, axis=1).view(np.uint64)


@lru_cache(maxsize=CACHED_GRIDS)
def grid_of(code: Code, colors: tuple[int, ...], spread: bool) -> Grid:
    """The grid of super-symbols, or of single chunks if `spread` or the colors divide them."""
    if len(colors) != code.length:
        raise ValueError(f"The code has {code.length} positions, but {len(colors)} have a color.")
    units: tuple[tuple[int, ...], ...] = tuple((position,) for position in range(code.length))
    if isinstance(code, RepetitionCode):
        shape, fills = (1, code.length), (0, code.length - 1)
    elif spread or divides_super_symbols(code, colors):
        shape, fills = (code.n1, code.n2), (code.n1 - code.k1, code.n2 - code.k2)
    else:
        units = tuple(sorted(code.super_symbols, key=min))
        shape, fills = code.compact_shape, (1, 1)
    return Grid(code, units, np.array([colors[unit[0]] for unit in units]), shape, *fills)


def divides_super_symbols(code: Code, labels: Sequence[Holder]) -> bool:
    """Whether the positions of some super-symbol differ in their colors, or in their nodes."""
    return any(len({labels[p] for p in block}) > 1 for block in code.super_symbols)


def check_margin(code: Code, colors: tuple[int, ...], margin: Margin) -> None:
    """Refuse a margin that was designed for another code."""
    if not len(colors) == len(margin.slots) == code.length:
        raise ValueError(
            f"The code has {code.length} positions, but {len(colors)} have a color "
            f"and {len(margin.slots)} a slot."
        )


def check_clusters(colors: tuple[int, ...], nodes: tuple[tuple[str, ...], ...]) -> None:
    """Refuse a color that has no cluster, and a node that is listed twice."""
    for color in set(colors):
        if not 0 <= color < len(nodes):
            raise ValueError(f"Color {color} has no cluster: {len(nodes)} clusters were given.")
    listed = list(chain.from_iterable(nodes))
    if len(set(listed)) < len(listed):
        raise ValueError("A node is listed twice. Each node belongs to one cluster.")
