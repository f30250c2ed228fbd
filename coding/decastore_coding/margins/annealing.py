"""Simulated annealing on the node of each chunk.

A move exchanges the nodes of two chunks, so no load changes. The cost of a layout is a penalty for
each loss that the decoder does not survive, which grows with the chunks left stuck, plus whatever
the caller charges for each node and each cluster. A move that raises the cost by d is accepted
with probability exp(-d / temperature).

Three things make this fast. The rise that a move is allowed is drawn before the move is judged, so
most moves are rejected on their cheap costs, or at the first loss that they make fatal. Only the
losses that contain just one of the two nodes are decoded again. And while a loss is fatal, half of
the moves begin with one of its stuck chunks.

Effort is counted in moves and decodes, never in seconds, so a seed fixes the result.
"""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import log

from decastore_coding.codes import ProductCode
from decastore_coding.margins.losses import Loss, clusters_of, masks_of
from decastore_coding.masks import positions_of

FATAL_COST = 1.0
STUCK_CHUNK_COST = 0.01
FOCUSED_SHARE = 0.5  # of the moves, while some loss is fatal
IN_LINE_SHARE = 0.5  # of the moves between clusters; an exchange in a line keeps pairs together


@dataclass(frozen=True)
class Rules:
    """What a search may change, and what it pays for besides fatal losses."""

    movable: Sequence[int]
    node_cost: Callable[[int, int], float]
    """The cost of a node, given its number and the mask of its positions."""
    cluster_cost: Callable[[int], float] | None = None
    """The cost of a cluster, given its mask. Without one, every chunk stays in its cluster."""


class Annealer:
    """A layout, with the stopping set of every watched loss kept up to date."""

    def __init__(
        self,
        code: ProductCode,
        holders: Sequence[int],
        node_colors: Sequence[int],
        rules: Rules,
        rng: random.Random,
    ) -> None:
        self.code, self.node_colors, self.rules, self.rng = code, node_colors, rules, rng
        self.holders = list(holders)
        self.masks = masks_of(holders, len(node_colors))
        self.work = 0
        """The moves tried and the losses decoded so far."""
        self.stuck: dict[int, int] = {}
        """The stopping set of each fatal loss, by the loss's number in the order of watching."""
        self._erased: list[int] = []
        self._losses_with: list[set[int]] = [set() for _ in node_colors]
        clusters = clusters_of(node_colors)
        self._cluster_masks = [sum(self.masks[node] for node in each) for each in clusters]
        self._node_costs = [rules.node_cost(node, mask) for node, mask in enumerate(self.masks)]
        self._cluster_costs = list(map(rules.cluster_cost or _free, self._cluster_masks))
        self._movable = sum(1 << position for position in rules.movable)
        self._movable_by_color = [positions_of(m & self._movable) for m in self._cluster_masks]

    @property
    def soft_cost(self) -> float:
        """The cost without the penalties for fatal losses."""
        return sum(self._node_costs) + sum(self._cluster_costs)

    def watch(self, losses: Iterable[Loss]) -> None:
        """Adds losses that the layout should survive."""
        for loss in losses:
            number = len(self._erased)
            self._erased.append(sum(self.masks[node] for node in loss))
            for node in loss:
                self._losses_with[node].add(number)
            if stuck := self.code.peel(self._erased[number]):
                self.stuck[number] = stuck

    def step(self, temperature: float) -> bool:
        """Tries one move, and returns whether it was accepted."""
        self.work += 1
        p = self._first_chunk()
        q = self._second_chunk(p)
        if self.holders[p] == self.holders[q]:
            return False
        return self._exchange(p, q, -temperature * log(1 - self.rng.random()))

    def _first_chunk(self) -> int:
        draw = self.rng.random
        choices = self.rules.movable
        if self.stuck and draw() < FOCUSED_SHARE:
            stuck = list(self.stuck.values())[int(draw() * len(self.stuck))]
            choices = positions_of(stuck & self._movable) or choices
        return choices[int(draw() * len(choices))]

    def _second_chunk(self, p: int) -> int:
        draw, code = self.rng.random, self.code
        choices: Sequence[int]
        if self.rules.cluster_cost is None:
            choices = self._movable_by_color[self.node_colors[self.holders[p]]]
        elif draw() >= IN_LINE_SHARE:
            choices = self.rules.movable
        elif draw() < 0.5:
            choices = range(p - p % code.n2, p - p % code.n2 + code.n2)
        else:
            choices = range(p % code.n2, code.length, code.n2)
        return choices[int(draw() * len(choices))]

    def _exchange(self, p: int, q: int, allowance: float) -> bool:
        """Exchanges the nodes of two chunks, unless the cost would rise by over `allowance`."""
        a, b, both = self.holders[p], self.holders[q], 1 << p | 1 << q
        cost_a = self.rules.node_cost(a, self.masks[a] ^ both)
        cost_b = self.rules.node_cost(b, self.masks[b] ^ both)
        allowance += self._node_costs[a] + self._node_costs[b] - cost_a - cost_b
        colors = {self.node_colors[a]} ^ {self.node_colors[b]}
        allowance += sum(self._cluster_costs[color] for color in colors)
        if allowance < 0 and not self.stuck:
            return False
        changed = self._losses_with[a] ^ self._losses_with[b]
        were_fatal = [number for number in self.stuck if number in changed]
        allowance += sum(_penalty(self.stuck[number]) for number in were_fatal)
        if allowance < 0:
            return False
        cluster_cost = self.rules.cluster_cost or _free
        cluster_costs = {c: cluster_cost(self._cluster_masks[c] ^ both) for c in colors}
        allowance -= sum(cluster_costs.values())
        stuck = self._decode([*were_fatal, *changed.difference(were_fatal)], both, allowance)
        if stuck is None:
            return False
        self.holders[p], self.holders[q] = b, a
        for node, cost in ((a, cost_a), (b, cost_b)):
            self.masks[node] ^= both
            self._node_costs[node] = cost
        for color, cost in cluster_costs.items():
            self._cluster_masks[color] ^= both
            self._cluster_costs[color] = cost
        for number in changed:
            self._erased[number] ^= both
        for number in were_fatal:
            del self.stuck[number]
        self.stuck.update(sorted(stuck.items()))
        return True

    def _decode(self, numbers: list[int], both: int, allowance: float) -> dict[int, int] | None:
        """The stopping sets of these losses after a move. None once they cost over `allowance`."""
        peel, erased, found = self.code.peel, self._erased, {}
        for number in numbers:
            if allowance < 0:
                break
            self.work += 1
            if stuck := peel(erased[number] ^ both):
                found[number] = stuck
                allowance -= _penalty(stuck)
        return found if allowance >= 0 else None


def decoding_weight(code: ProductCode) -> float:
    """Roughly how long one decode takes, where that of 12,10x12,10 or a smaller code is 1."""
    parities = code.n1 - code.k1 + code.n2 - code.k2
    return max(1.0, (code.length + 400) * (parities + 4) / ((144 + 400) * 8))


def _penalty(stuck: int) -> float:
    return FATAL_COST + STUCK_CHUNK_COST * stuck.bit_count()


def _free(mask: int) -> float:
    return 0.0
