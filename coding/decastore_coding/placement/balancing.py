"""Even out a stored layout and restore its tolerance, moving few units."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from decastore_coding.placement.grid import Grid, Ints
from decastore_coding.placement.search import Freedom, search


def balanced(grid: Grid, layout: Ints, origin: Ints, slot_colors: Ints, model: Ints) -> Ints:
    """A layout that is even and survives as much as `model`, or as near to that as is found.

    Moves are counted from `origin`, where the data is now. Units on a slot whose color is -1 stay
    there. The result survives no less than `layout`, and balancing it again changes nothing.
    """
    goal = grid.tolerance(model)
    # Each round gains evenness or tolerance, so the loop ends, at a layout that it cannot improve.
    while True:
        freedom = _freedom(grid, layout, origin, slot_colors)
        better = _improved(grid, freedom, layout, model, goal)
        if better is None and np.array_equal(layout, origin):
            return layout
        layout = origin = layout if better is None else better


def _freedom(grid: Grid, layout: Ints, origin: Ints, slot_colors: Ints) -> Freedom:
    """Lets each receiving slot hold its cluster's mean number of units, rounded up or down."""
    fewest = np.bincount(layout, minlength=len(slot_colors))
    most = fewest.copy()
    for color in set(slot_colors.tolist()) - {-1}:
        slots = slot_colors == color
        units, count = fewest[slots].sum(), slots.sum()
        fewest[slots], most[slots] = units // count, -(-units // count)
    return Freedom(np.flatnonzero(slot_colors[layout] >= 0), slot_colors, fewest, most, origin)


def _improved(grid: Grid, freedom: Freedom, layout: Ints, model: Ints, goal: int) -> Ints | None:
    """An even layout that is better than `layout`, if one is found."""
    tolerance = grid.tolerance(layout)
    even = _evened(freedom, layout)
    acceptable = tolerance + 1 if np.array_equal(even, layout) else tolerance
    for size in range(max(goal, tolerance), acceptable - 1, -1):
        for candidate in _candidates(grid, freedom, even, model, size):
            if grid.tolerance(candidate) >= size:
                return candidate
    return None


def _candidates(grid: Grid, freedom: Freedom, even: Ints, model: Ints, size: int) -> Iterator[Ints]:
    """Even layouts that may survive `size` lost slots, those with the fewest moves first."""
    yield even
    if size and len(freedom.movable):
        yield search(grid, freedom, even, size).layout
        if (copy := _modeled(freedom, even, model)) is not None:
            yield copy


def _evened(freedom: Freedom, layout: Ints) -> Ints:
    """Move units from the fullest slot of a cluster to the emptiest until they differ by one."""
    layout = layout.copy()
    loads = np.bincount(layout, minlength=len(freedom.slot_colors))
    at_home = layout == freedom.origin
    for color in set(freedom.slot_colors.tolist()) - {-1}:
        slots = np.flatnonzero(freedom.slot_colors == color)
        while np.ptp(loads[slots]) > 1:
            source, target = slots[loads[slots].argmax()], slots[loads[slots].argmin()]
            units = np.flatnonzero(layout == source)
            layout[units[at_home[units].argmin()]] = target
            loads[source] -= 1
            loads[target] += 1
    return layout


def _modeled(freedom: Freedom, layout: Ints, model: Ints) -> Ints | None:
    """Renumbers the slots of `model` to match `layout` where possible.

    None if `freedom` forbids it.
    """
    renumbered: dict[int, int] = {}
    overlaps = Counter(zip(model.tolist(), layout.tolist(), strict=True))
    for (theirs, ours), _ in overlaps.most_common():
        if theirs not in renumbered and ours not in renumbered.values():
            renumbered[theirs] = ours
    for theirs, ours in overlaps:
        if theirs not in renumbered:
            cluster = np.flatnonzero(freedom.slot_colors == freedom.slot_colors[ours]).tolist()
            if not (unused := set(cluster) - set(renumbered.values())):
                return None
            renumbered[theirs] = min(unused)
    copy = np.array([renumbered[slot] for slot in model.tolist()])
    fixed = (freedom.slot_colors[layout] < 0) | (freedom.slot_colors[copy] < 0)
    loads = np.bincount(copy, minlength=len(freedom.slot_colors))
    even = ((freedom.fewest <= loads) & (loads <= freedom.most)).all()
    return copy if even and np.array_equal(copy[fixed], layout[fixed]) else None
