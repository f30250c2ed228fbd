"""Tabu search for a layout in which no set of lost slots of a given size is fatal.

Effort is counted in steps and word operations, never in seconds, so that the same question has
the same answer on every machine.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import NDArray

from decastore_coding.placement.grid import WORD_BITS, Bits, Grid, Ints, loss_sets

SEED = 2015
MAX_LOSS_WORDS = 1 << 19  # units x words of loss sets that judging one layout may take
BATCH_WORDS = 1 << 16  # the moves tried in one step should fit the processor's cache
MIN_BATCH, MAX_BATCH = 4, 64
MAX_WORK = 120_000_000  # word operations of one decoding pass, summed over a search
LINE_WORK = 2_000  # the interpreter's cost for one line, in word operations
TABU_STEPS = 2

# Steps without a gain after which a search ends: PATIENCE_STEPS when one fatal set is left, and
# fewer the more there are, because success is then less plausible.
PATIENCE_STEPS = 160
MIN_PATIENCE_STEPS = 10
POLISH_STEPS = 32  # when none is left, and only moves or unevenness can still be saved

# A cost is three counts packed into one integer, so that they compare in order: the fatal sets of
# one slot fewer than asked for, the fatal sets of the size asked for, and below FATAL_COST the
# unevenness or the number of moves. Three fatal sets and five moves cost 3 * FATAL_COST + 5.
FATAL_COST = 1 << 20
SMALLER_FATAL_COST = 1 << 42


@dataclass(frozen=True, eq=False)
class Freedom:
    """What a search may change.

    Units in `movable` go to slots of their color, where `slot_colors` is -1 for a slot that
    receives nothing. Each slot's load stays between `fewest` and `most`. Between layouts that
    survive as much, the one nearest to `origin` wins or, without one, the most even.
    """

    movable: Ints
    slot_colors: Ints
    fewest: Ints
    most: Ints
    origin: Ints | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best layout a search met, and whether it survives every loss of the size asked for."""

    layout: Ints
    survives: bool


def search(grid: Grid, freedom: Freedom, start: Ints, size: int) -> Outcome:
    """Reduce the fatal sets of `size` slots, for as long as that makes progress.

    `start` must be as even, or as near to the origin, as `freedom` allows: a layout that matches
    it there and has no fatal set ends the search. Where the sets are too many to try, `start`
    comes back, and is not claimed to survive.
    """
    slots = len(freedom.slot_colors)
    if size > slots or comb(slots + 1, size) * len(grid.units) > MAX_LOSS_WORDS * WORD_BITS:
        return Outcome(start, survives=False)
    return _TabuSearch(grid, freedom, size).run(start)


def _patience(cost: int) -> int:
    fatal_sets = cost // FATAL_COST
    return max(PATIENCE_STEPS // fatal_sets, MIN_PATIENCE_STEPS) if fatal_sets else POLISH_STEPS


class _TabuSearch:
    def __init__(self, grid: Grid, freedom: Freedom, size: int) -> None:
        self.grid = grid
        self.freedom = freedom
        self.slots = len(freedom.slot_colors)
        self.words = loss_sets(self.slots, size).shape[1]
        self.losses = np.hstack([loss_sets(self.slots, n) for n in (size, size - 1) if n > 0])
        # RandomState, unlike Generator, promises the same stream in every numpy release.
        self.random = np.random.RandomState(SEED)
        layout_words = len(grid.units) * self.losses.shape[1]
        self.batch = min(max(BATCH_WORDS // layout_words, MIN_BATCH), MAX_BATCH)
        counters = grid.column_fills + grid.row_fills + 2
        step_work = self.batch * layout_words * counters + LINE_WORK * sum(grid.shape)
        self.max_steps = MAX_WORK // step_work

    def run(self, start: Ints) -> Outcome:
        costs, stuck = self._evaluate(start[:, np.newaxis])
        layout, best, best_cost = start, start, int(costs[0])
        perfect_cost = best_cost % FATAL_COST
        suspects = self._units_to_move(start, stuck[:, 0])
        tabu_until = np.zeros(len(start), np.int64)
        last_gain = 0
        for step in range(self.max_steps):
            if best_cost <= perfect_cost or step - last_gain >= _patience(best_cost):
                break
            layouts = self._neighbors(layout, suspects)
            if not layouts.size:
                continue
            costs, stuck = self._evaluate(layouts)
            changed = layouts != layout[:, np.newaxis]
            tabu = changed[tabu_until > step].any(axis=0) & (costs >= best_cost)
            choice = np.lexsort((costs, tabu))[0]
            layout = layouts[:, choice]
            tabu_until[changed[:, choice]] = step + 1 + TABU_STEPS
            suspects = self._units_to_move(layout, stuck[:, choice])
            if costs[choice] < best_cost:
                best, best_cost, last_gain = layout.copy(), int(costs[choice]), step
        return Outcome(best, survives=best_cost < FATAL_COST)

    def _evaluate(self, layouts: Ints) -> tuple[Ints, Bits]:
        """The cost of each layout (a column), and the units that its fatal sets leave stuck."""
        stuck = self.grid.stuck(layouts, self.losses)
        fatal = np.bitwise_count(np.bitwise_or.reduce(stuck, axis=0)).astype(np.int64)
        costs = fatal[:, : self.words].sum(axis=1) * FATAL_COST
        costs += fatal[:, self.words :].sum(axis=1) * SMALLER_FATAL_COST
        if self.freedom.origin is not None:
            return costs + (layouts != self.freedom.origin[:, np.newaxis]).sum(axis=0), stuck
        count = layouts.shape[1]
        loads = np.bincount(
            (layouts + np.arange(count) * self.slots).ravel(), minlength=count * self.slots
        )
        unevenness = (loads.reshape(count, self.slots) ** 2).sum(axis=1)
        return costs + np.minimum(unevenness, FATAL_COST - 1), stuck

    def _units_to_move(self, layout: Ints, stuck: Bits) -> Ints:
        """Draw a batch of movable units, favoring those that add most to the cost."""
        blame = np.bitwise_count(stuck).sum(axis=1, dtype=np.int64)
        if self.freedom.origin is not None and not blame.any():
            blame += layout != self.freedom.origin
        weights = blame[self.freedom.movable] * len(layout) + 1
        return self.random.choice(self.freedom.movable, self.batch, p=weights / weights.sum())

    def _neighbors(self, layout: Ints, units: Ints) -> Ints:
        """One layout for each unit: it goes to another slot, alone or in exchange for another."""
        freedom, colors = self.freedom, self.grid.colors
        sources = layout[units]
        open_slots = freedom.slot_colors == colors[units, np.newaxis]
        open_slots[np.arange(len(units)), sources] = False
        targets, has_target = self._pick(open_slots)
        partners, has_partner = self._pick(layout[freedom.movable] == targets[:, np.newaxis])
        loads = np.bincount(layout, minlength=self.slots)
        fits = (loads > freedom.fewest)[sources] & (loads < freedom.most)[targets]
        alone = fits & (~has_partner | (self.random.random_sample(len(units)) < 0.5))
        layouts = np.repeat(layout[:, np.newaxis], len(units), axis=1)
        columns = np.arange(len(units))
        layouts[freedom.movable[partners[~alone]], columns[~alone]] = sources[~alone]
        layouts[units, columns] = targets
        return np.compress(has_target & (alone | has_partner), layouts, axis=1)

    def _pick(self, allowed: NDArray[np.bool_]) -> tuple[Ints, NDArray[np.bool_]]:
        """A random allowed column of each row, and whether the row has one."""
        draws = allowed * (1 + self.random.random_sample(allowed.shape))
        return draws.argmax(axis=1), draws.max(axis=1) > 0
