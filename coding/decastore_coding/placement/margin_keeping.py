"""Placing single chunks within their clusters so that a stripe keeps its margin.

The colors are fixed here, and only the node of each chunk is chosen. Layouts are compared by the
fatal losses of the margin, then by evenness, then by whether some three nodes are fatal, and last
by the chunks that move. The candidates are the designed layout, renumbered to match where the data
is, and what annealing makes of an even layout. The first restores the margin whenever there are
enough nodes, and the second usually moves fewer chunks.
"""

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from decastore_coding.codes import ProductCode
from decastore_coding.margins.annealing import Annealer, Rules, decoding_weight
from decastore_coding.margins.goals import Margin
from decastore_coding.margins.losses import (
    MAX_FATAL_TRIPLES,
    Loss,
    clusters_of,
    fatal_losses,
    fatal_triples,
    margin_losses,
    masks_of,
)
from decastore_coding.margins.repair_costs import RepairCosts
from decastore_coding.placement.chunk_loads import NOWHERE, Holders, evened, filled, halved

SEED = 2015
# Moves plus decodes. A put may be waiting for a detour, so it gets far less.
DETOUR_WORK = 12_000
SEARCH_WORK = 100_000
HOT, COLD = 0.25, 0.04
MOVE_COST = 0.25  # for each chunk that leaves the node that has it
LINE_COST = 0.25  # for each line that a node's repair reads
CHECKPOINTS = 10


@dataclass(frozen=True)
class MarginPlacer:
    """Chooses layouts for one set of nodes, which are numbered across all clusters.

    A layout gives the node of each position. Nodes in `fixed` keep what they hold and receive
    nothing.
    """

    code: ProductCode
    colors: tuple[int, ...]
    margin: Margin
    node_colors: tuple[int, ...]
    fixed: frozenset[int] = frozenset()

    def fresh(self) -> Holders:
        """A layout for new data. With the designed numbers of nodes, it is the designed one."""
        designed = self._designed((NOWHERE,) * self.code.length)
        start = evened(filled(designed, self.colors, self._receivers), self._receivers)
        if start == designed:
            return designed
        found = self._annealed(start, self._movable(start), None, SEARCH_WORK)
        return found if NOWHERE in designed else min(found, designed, key=self._rank)

    def shared_out(self, origin: Holders) -> Holders:
        """Places the chunks that are NOWHERE, and moves no other."""
        orphans = [position for position, node in enumerate(origin) if node == NOWHERE]
        start = filled(origin, self.colors, self._receivers)
        even = self._annealed(start, orphans, None, DETOUR_WORK)
        if not self._fatal(even) or self.margin.survive != "cluster+node":
            return even
        uneven = self._filled_safely(origin)
        return even if uneven is None else uneven

    def balanced(self, layout: Holders, origin: Holders) -> Holders:
        """Improves `layout` until no candidate is better, counting moves from `origin`."""
        while True:
            rank = self._rank(layout)
            better = [each for each in self._candidates(layout, origin) if self._rank(each) < rank]
            if not better and layout == origin:
                return layout
            layout = origin = min(
                better, key=lambda each: (self._rank(each), _moves(origin, each)), default=layout
            )

    def _candidates(self, layout: Holders, origin: Holders) -> Iterator[Holders]:
        even = evened(layout, self._receivers)
        if even == layout and not self._fatal(layout) and not self._triples(layout):
            return
        designed = self._designed(layout)
        if NOWHERE not in designed:
            yield halved(designed, self._receivers)
        yield halved(layout, self._receivers)
        yield self._annealed(even, self._movable(even), origin, SEARCH_WORK)

    @cached_property
    def _losses(self) -> list[Loss]:
        return margin_losses(self.node_colors, self.margin.survive)

    @cached_property
    def _receivers(self) -> list[list[int]]:
        """For each cluster, the nodes that may be given chunks."""
        clusters = clusters_of(self.node_colors)
        return [[node for node in cluster if node not in self.fixed] for cluster in clusters]

    def _movable(self, layout: Holders) -> list[int]:
        return [position for position, node in enumerate(layout) if node not in self.fixed]

    def _fatal(self, layout: Holders) -> int:
        return len(fatal_losses(self.code, masks_of(layout, len(self.node_colors)), self._losses))

    def _triples(self, layout: Holders) -> list[Loss]:
        return fatal_triples(self.code, masks_of(layout, len(self.node_colors)), self.node_colors)

    def _rank(self, layout: Holders) -> tuple[int, int, bool]:
        """Lower is better. The second figure, the sum of the squared loads, is least when even."""
        unevenness = sum(load**2 for load in Counter(layout).values())
        return self._fatal(layout), unevenness, bool(self._triples(layout))

    def _designed(self, near: Holders) -> Holders:
        """The designed layout, with each slot on the node that has most of its chunks in `near`.

        Chunks on fixed nodes stay there. A slot for which no node is left is NOWHERE.
        """
        slots = list(zip(self.colors, self.margin.slots, strict=True))
        nodes: dict[tuple[int, int], int] = {}
        for (slot, node), _ in Counter(zip(slots, near, strict=True)).most_common():
            if node != NOWHERE and slot not in nodes and node not in nodes.values():
                nodes[slot] = node
        for color, number in sorted(set(slots) - nodes.keys()):
            unused = (node for node in self._receivers[color] if node not in nodes.values())
            nodes[color, number] = next(unused, NOWHERE)
        return tuple(
            now if now in self.fixed or nodes[slot] in self.fixed else nodes[slot]
            for slot, now in zip(slots, near, strict=True)
        )

    def _filled_safely(self, layout: Holders) -> Holders | None:
        """As `filled`, but skips a node if the chunk would make it fatal. None if all would be."""
        clusters = masks_of(self.colors, len(self._receivers))
        masks = masks_of(layout, len(self.node_colors) + 1)  # the last one collects NOWHERE
        holders = list(layout)
        for position in (p for p, node in enumerate(layout) if node == NOWHERE):
            color = self.colors[position]
            others = [mask | 1 << position for c, mask in enumerate(clusters) if c != color]
            for node in sorted(self._receivers[color], key=lambda each: masks[each].bit_count()):
                if not any(self.code.peel(other | masks[node]) for other in others):
                    masks[node] |= 1 << position
                    holders[position] = node
                    break
            else:
                return None
        return None if self._fatal(tuple(holders)) else tuple(holders)

    def _annealed(
        self, start: Holders, movable: Sequence[int], origin: Holders | None, work: int
    ) -> Holders:
        """The best layout met while exchanging `movable` chunks within their clusters.

        Besides fatal losses, it avoids moves from `origin` or, with none, reads in a repair.
        """
        movable = [p for p in movable if len(self._receivers[self.colors[p]]) > 1]
        if not movable:
            return start
        walk = Annealer(
            self.code, start, self.node_colors, self._rules(movable, origin), random.Random(SEED)
        )
        walk.watch(self._losses)
        work = int(work / decoding_weight(self.code))
        kept, best = [start], (len(walk.stuck), walk.soft_cost)
        for checkpoint in range(1, 2 * CHECKPOINTS + 1):
            temperature = max(COLD, HOT + (COLD - HOT) * checkpoint / CHECKPOINTS)
            while walk.work < work * checkpoint // CHECKPOINTS:
                if walk.step(temperature) and (len(walk.stuck), walk.soft_cost) < best:
                    kept[-1], best = tuple(walk.holders), (len(walk.stuck), walk.soft_cost)
            if best[0] == 0 and 0 < len(triples := self._triples(kept[-1])) <= MAX_FATAL_TRIPLES:
                walk.watch(triples)
                kept, best = [*kept, kept[-1]], (len(triples), 0.0)
            # Only a walk that has the margin, and is still after three nodes, runs overtime.
            if checkpoint >= CHECKPOINTS and (best[0] == 0 or len(kept) == 1):
                break
        return min(kept, key=self._rank)

    def _rules(self, movable: Sequence[int], origin: Holders | None) -> Rules:
        if origin is None:
            costs = RepairCosts(self.code)
            return Rules(movable, lambda node, mask: LINE_COST * costs.lines_read(mask))
        held = masks_of(origin, len(self.node_colors) + 1)  # the last one collects NOWHERE
        return Rules(movable, lambda node, mask: MOVE_COST * (mask & ~held[node]).bit_count())


def _moves(origin: Holders, layout: Holders) -> int:
    return sum(before != after for before, after in zip(origin, layout, strict=True))
