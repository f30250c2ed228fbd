"""Placement tables for new data.

A layout of numbered slots is tuned once for tolerance, and real nodes are then assigned to its
slots.
"""

from collections import Counter
from functools import lru_cache
from itertools import count
from math import gcd, lcm

import numpy as np

from decastore_coding.codes import Code, ProductCode
from decastore_coding.margins.goals import Margin
from decastore_coding.placement.grid import Grid, Ints, check_clusters, check_margin, grid_of
from decastore_coding.placement.margin_keeping import MarginPlacer
from decastore_coding.placement.search import SEED, Freedom, search

CACHED_LAYOUTS = 64


def tuned_tables(
    code: Code,
    colors: tuple[int, ...],
    nodes: tuple[tuple[str, ...], ...],
    spread: bool,
    *,
    margin: Margin | None = None,
) -> tuple[tuple[str, ...], ...]:
    """The tables (the node of each position) that new data may use, given each cluster's nodes.

    All of them survive the same number of lost nodes. Used equally often, they load the nodes of
    a cluster to within one unit in total. There are at most as many as the largest cluster has
    nodes, and only one when that is already even.

    With a `margin`, single chunks are placed whatever `spread` says. The tables keep the margin if
    every cluster has the nodes that it was designed for, or more. With fewer, they have as few
    fatal losses as a search can manage. Copies have no margin, and ignore it.
    """
    grid = grid_of(code, colors, spread)
    check_clusters(colors, nodes)
    for color in set(colors):
        if not nodes[color]:
            raise ValueError(f"Cluster {color} has no node to place chunks on. Start one there.")
    if margin is not None and isinstance(code, ProductCode):
        check_margin(code, colors, margin)
        grid = grid_of(code, colors, spread=True)
        slots = slot_counts(grid, [len(cluster) for cluster in nodes])
        layout = np.array(_margin_layout(code, colors, slots, margin))
    else:
        slots = slot_counts(grid, [len(cluster) for cluster in nodes])
        layout = tuned_layout(code, colors, slots, spread)
    loads = np.split(np.bincount(layout, minlength=sum(slots)), np.cumsum(slots)[:-1])
    clusters = [(cluster, load) for cluster, load in zip(nodes, loads, strict=True) if len(load)]
    period = lcm(*(len(cluster) // gcd(len(cluster), load.sum()) for cluster, load in clusters))
    dealt: Counter[str] = Counter()
    tables = []
    for _ in range(min(period, max(len(cluster) for cluster, _ in clusters))):
        holders = [node for cluster, load in clusters for node in _deal(cluster, load, dealt)]
        tables.append(grid.by_position([holders[slot] for slot in layout]))
    return tuple(tables)


@lru_cache(maxsize=CACHED_LAYOUTS)
def _margin_layout(
    code: ProductCode, colors: tuple[int, ...], slots: tuple[int, ...], margin: Margin
) -> tuple[int, ...]:
    slot_colors = tuple(color for color, count in enumerate(slots) for _ in range(count))
    return MarginPlacer(code, colors, margin, slot_colors).fresh()


def _deal(cluster: tuple[str, ...], loads: Ints, dealt: Counter[str]) -> list[str]:
    """Give the heaviest slots to the nodes that have been dealt the least so far."""
    heaviest_first = np.argsort(-loads, kind="stable").tolist()
    holders = dict(zip(heaviest_first, sorted(cluster, key=dealt.__getitem__), strict=False))
    dealt.update({node: int(loads[slot]) for slot, node in holders.items()})
    return [holders[slot] for slot in range(len(loads))]


def slot_counts(grid: Grid, cluster_sizes: list[int]) -> tuple[int, ...]:
    """How many nodes of each cluster one table uses."""
    return tuple(min(len(grid.units_of(c)), size) for c, size in enumerate(cluster_sizes))


@lru_cache(maxsize=CACHED_LAYOUTS)
def tuned_layout(code: Code, colors: tuple[int, ...], slots: tuple[int, ...], spread: bool) -> Ints:
    """An even, read-only layout that survives as many lost slots as the search can manage.

    Slots are numbered cluster by cluster, and cluster c has `slots[c]` of them.
    """
    grid = grid_of(code, colors, spread)
    slot_colors = np.repeat(np.arange(len(slots)), slots)
    layout = np.zeros(len(grid.units), np.int64)
    random = np.random.RandomState(SEED)
    for color in set(colors):
        units = random.permutation(grid.units_of(color))
        layout[units] = np.resize(np.flatnonzero(slot_colors == color), len(units))
    share = np.bincount(grid.colors)[slot_colors] / np.array(slots)[slot_colors]
    fewest, most = np.floor(share).astype(np.int64), np.ceil(share).astype(np.int64)
    # A cluster with one slot, or with one unit in each, leaves nothing to choose.
    movable = np.flatnonzero((share[layout] > 1) & (np.array(slots)[grid.colors] > 1))
    if len(movable):
        freedom = Freedom(movable, slot_colors, fewest, most)
        for size in count(1):
            outcome = search(grid, freedom, layout, size)
            layout = outcome.layout
            if not outcome.survives:
                break
    layout.flags.writeable = False
    return layout
