"""The table to move existing data to, when nodes leave, are replaced or join."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import chain, count
from types import MappingProxyType

import numpy as np

from decastore_coding.codes import Code, ProductCode
from decastore_coding.margins.goals import Margin
from decastore_coding.placement.balancing import balanced
from decastore_coding.placement.chunk_loads import NOWHERE
from decastore_coding.placement.grid import (
    Grid,
    Ints,
    check_clusters,
    check_margin,
    divides_super_symbols,
    grid_of,
)
from decastore_coding.placement.margin_keeping import MarginPlacer
from decastore_coding.placement.search import Freedom, search
from decastore_coding.placement.tuning import slot_counts, tuned_layout

CACHED_TABLES = 512
NO_REPLACEMENTS: Mapping[str, str] = MappingProxyType({})


def reassign(
    code: Code,
    colors: tuple[int, ...],
    table: tuple[str, ...],
    nodes: tuple[tuple[str, ...], ...],
    spread: bool,
    *,
    pinned: frozenset[str] = frozenset(),
    replacements: Mapping[str, str] = NO_REPLACEMENTS,
    balance: bool = False,
    margin: Margin | None = None,
) -> tuple[str, ...]:
    """The table that data stored under `table` should move to.

    `nodes[c]` may keep and receive chunks of color c, in order of preference for receiving.
    `pinned` nodes keep what they hold and receive nothing. Any other node leaves: its positions
    all go to its entry in `replacements`, or else to another node, provided that the receiver
    holds nothing in this table. Failing that they are shared out for the best tolerance, and then
    for evenness. In a cluster with no node to receive them, they stay.

    With `balance`, as few more units move as the search can manage, to even the table out and
    reach the tolerance of `tuned_tables`. Balancing never lowers the tolerance, and its result
    comes back unchanged.

    With a `margin`, single chunks are placed whatever `spread` says, and keeping the margin comes
    before all else. Only `balance` moves the chunks of nodes that stay, so it may find a margin
    that sharing out cannot. It always restores the margin once the designed number of nodes can
    receive in every cluster and none is pinned. Evenness comes next, so with a margin, balancing
    can lower the tolerance of lone nodes if the search finds no even layout that keeps it. Copies
    have no margin, and ignore it.
    """
    check_clusters(colors, nodes)
    if len(table) != code.length:
        raise ValueError(f"The code has {code.length} positions, but the table has {len(table)}.")
    receivers = tuple(tuple(node for node in cluster if node not in pinned) for cluster in nodes)
    clusters = {node: color for color, cluster in enumerate(nodes) for node in cluster}
    leaving: dict[str, int] = {}
    for node, color in zip(table, colors, strict=True):
        if clusters.setdefault(node, color) != color:
            raise ValueError(
                f"Node {node} is in cluster {clusters[node]}, but holds color {color}."
            )
        if node not in pinned and receivers[color] and node not in receivers[color]:
            leaving[node] = color
    successors = _successors(leaving, receivers, replacements, set(table))
    table = tuple(successors.get(node, node) for node in table)
    orphaned = frozenset(leaving.keys() - successors.keys())
    if not orphaned and not balance:
        return table
    if margin is not None and isinstance(code, ProductCode):
        check_margin(code, colors, margin)
        return _rearranged_with_margin(code, colors, table, receivers, margin, orphaned, balance)
    return _rearranged(code, colors, table, receivers, spread, orphaned, balance)


def _successors(
    leaving: Mapping[str, int],
    receivers: tuple[tuple[str, ...], ...],
    replacements: Mapping[str, str],
    holders: set[str],
) -> dict[str, str]:
    """Matches leaving nodes with nodes that hold nothing, preferring their named replacements."""
    blank = [[node for node in cluster if node not in holders] for cluster in receivers]
    successors = {}
    for node, color in leaving.items():
        if node in replacements and replacements[node] in blank[color]:
            successors[node] = replacements[node]
            blank[color].remove(replacements[node])
    for node, color in leaving.items():
        if node not in successors and blank[color]:
            successors[node] = blank[color].pop(0)
    return successors


@lru_cache(maxsize=CACHED_TABLES)
def _rearranged(
    code: Code,
    colors: tuple[int, ...],
    table: tuple[str, ...],
    receivers: tuple[tuple[str, ...], ...],
    spread: bool,
    orphaned: frozenset[str],
    balance: bool,
) -> tuple[str, ...]:
    """Share out what the `orphaned` nodes hold, and then balance if asked."""
    grid = grid_of(code, colors, spread or divides_super_symbols(code, table))
    holders = [table[unit[0]] for unit in grid.units]
    receivers = _within_reach(grid, holders, receivers)
    receiving = list(chain.from_iterable(receivers))
    names = receiving + sorted(set(holders) - set(receiving) - orphaned)
    slot_colors = np.full(len(names), -1)
    slot_colors[: len(receiving)] = [c for c, cluster in enumerate(receivers) for _ in cluster]
    slots = {name: slot for slot, name in enumerate(names)}
    layout = origin = np.array([slots.get(holder, -1) for holder in holders])
    if orphaned:
        layout = _shared_out(grid, origin, slot_colors)
    if balance:
        sizes = [
            len({*cluster, *(names[slot] for slot in layout[grid.units_of(color)])})
            for color, cluster in enumerate(receivers)
        ]
        whole = grid_of(code, colors, spread)
        tuned = whole.by_position(
            tuned_layout(code, colors, slot_counts(whole, sizes), spread).tolist()
        )
        model = np.array([tuned[unit[0]] for unit in grid.units])
        layout = balanced(grid, layout, origin, slot_colors, model)
    return grid.by_position([names[slot] for slot in layout])


@lru_cache(maxsize=CACHED_TABLES)
def _rearranged_with_margin(
    code: ProductCode,
    colors: tuple[int, ...],
    table: tuple[str, ...],
    receivers: tuple[tuple[str, ...], ...],
    margin: Margin,
    orphaned: frozenset[str],
    balance: bool,
) -> tuple[str, ...]:
    """As `_rearranged`, for a stripe with a margin."""
    receivers = _within_reach(grid_of(code, colors, spread=True), list(table), receivers)
    homes = {node: color for color, cluster in enumerate(receivers) for node in cluster}
    fixed = sorted(set(table) - homes.keys() - orphaned)
    homes |= {node: colors[table.index(node)] for node in fixed}
    numbers = {name: number for number, name in enumerate(homes)}
    placer = MarginPlacer(
        code, colors, margin, tuple(homes.values()), frozenset(numbers[node] for node in fixed)
    )
    layout = origin = tuple(numbers.get(node, NOWHERE) for node in table)
    if orphaned:
        layout = placer.shared_out(origin)
    if balance:
        layout = placer.balanced(layout, origin)
    names = list(homes)
    return tuple(names[number] for number in layout)


def _within_reach(
    grid: Grid, holders: list[str], receivers: tuple[tuple[str, ...], ...]
) -> tuple[tuple[str, ...], ...]:
    """Drop the least preferred blank nodes of a cluster that has more nodes than units."""
    kept = []
    for color, cluster in enumerate(receivers):
        held = [holders[unit] for unit in grid.units_of(color)]
        blank = [node for node in cluster if node not in held]
        room = sum(node in cluster for node in held) - (len(cluster) - len(blank))
        kept.append(tuple(node for node in cluster if node not in blank[room:]))
    return tuple(kept)


def _shared_out(grid: Grid, origin: Ints, slot_colors: Ints) -> Ints:
    """Place the units whose slot is -1, and move no other."""
    orphans = np.flatnonzero(origin < 0)
    even = origin.copy()
    loads = np.bincount(origin[origin >= 0], minlength=len(slot_colors))
    for unit in orphans:
        slots = np.flatnonzero(slot_colors == grid.colors[unit])
        even[unit] = slots[loads[slots].argmin()]
        loads[even[unit]] += 1
    freedom = Freedom(orphans, slot_colors, np.zeros_like(loads), np.full_like(loads, len(origin)))
    layout = even
    for size in count(grid.tolerance(even) + 1):
        outcome = search(grid, freedom, even, size)
        if not outcome.survives:
            break
        layout = outcome.layout
    return layout
