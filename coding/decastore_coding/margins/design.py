"""Choosing a code, a coloring and a placement together, so that a stripe has a margin.

When whole super-symbols share a color, a lost cluster leaves lines with no parity to spare, and
one more chunk can be fatal. So single chunks are colored here, by giving each one a node.

The search has two stages. The first pays only for fatal losses, and ends at the first layout
that has none: it decides whether a code will do. The second starts from there and also pays for
the lines that a node's repair reads and the iterations that a cluster's takes. It returns the
cheapest layout with the margin that it met, preferring one that also survives any three nodes.
"""

import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.annealing import Annealer, Rules, decoding_weight
from decastore_coding.margins.feasibility import (
    NoMargin,
    candidate_codes,
    check_margin_possible,
    describe_goal,
    node_loads,
    obstacle,
    priced,
)
from decastore_coding.margins.goals import Margin, MarginLayout, Survive
from decastore_coding.margins.losses import MAX_FATAL_TRIPLES, fatal_triples, margin_losses
from decastore_coding.margins.repair_costs import RepairCosts
from decastore_coding.margins.scaling import block_code, scaled_up, with_loads
from decastore_coding.margins.verification import survives

Progress = Callable[[str], None]

LINE_COST = 0.5  # for each line that a node's repair reads
ITERATION_COST = 0.3  # for each iteration of a cluster's repair beyond FREE_ITERATIONS
LATE_CHUNK_COST = 0.03  # for each chunk that those iterations rebuild
FREE_ITERATIONS = 2

# Work is moves plus decodes, and is scaled down for codes that take longer to decode.
FINDING_RUNS = ((400_000, 0.2, 0.03), (1_200_000, 0.6, 0.1))  # work, first and last temperature
NEAR_MISS_SHARE = 0.2  # of the losses; a run that leaves more of them fatal is the last
POLISHING_WORK_PER_CHUNK = 2_500
MAX_POLISHING_WORK = 600_000
QUICK_SHARE = 0.2  # of the polishing work
POLISHING_TEMPERATURES = (0.2, 0.07)
ROUNDS = 40  # the temperature falls, and the layout is examined, this many times in a run
ROUNDS_PER_REPORT = 5


def design_layout(
    code: ProductCode | None,
    nodes: tuple[int, ...],
    survive: Survive,
    *,
    seed: int = 0,
    progress: Progress | None = None,
    effort: Literal["quick", "full"] = "full",
) -> MarginLayout:
    """A layout that the decoder has verified to survive "cluster+node" or "2-clusters".

    `nodes` is the node count of each cluster. With no code, it takes the cheapest candidate for
    which a layout is found. Colors are balanced to within one chunk, and so are the nodes of a
    cluster. The same arguments give the same layout. Raises `NoMargin` if there is none.

    A "quick" effort gives the same code and margin, with repairs that read a few percent more.
    """
    check_margin_possible(code, nodes, survive)
    if survive == "cluster":
        raise InvalidCode("Surviving one cluster takes no margin. Use design_coloring.")
    share = QUICK_SHARE if effort == "quick" else 1.0
    search = partial(_Search, nodes=nodes, survive=survive, seed=seed, say=progress or _say_nothing)
    if code is not None and (given := search(code)).find():
        return given.polished(share)
    others = (search(each) for each in candidate_codes(nodes, survive) if each != code)
    cheapest = next((each for each in others if each.find()), None)
    if code is None and cheapest is not None:
        return cheapest.polished(share)
    tried = code.label if code else "any code"
    advice = f"Use the code {priced(cheapest.code)}" if cheapest else "Add a cluster"
    raise NoMargin(
        f"The search found no layout of {tried} that survives "
        f"{describe_goal(nodes, survive)}, though one may exist. {advice}."
    )


class _Search:
    """The two stages for one code."""

    def __init__(
        self, code: ProductCode, nodes: tuple[int, ...], survive: Survive, seed: int, say: Progress
    ) -> None:
        self.code, self.nodes, self.survive, self.seed, self.say = code, nodes, survive, seed, say
        self.rng = random.Random(seed)
        loads = node_loads(code, nodes)
        self.node_colors = [color for color, cluster in enumerate(loads) for _ in cluster]
        self.losses = margin_losses(self.node_colors, survive)
        self.loads = [load for cluster in loads for load in cluster]
        self.holders = [node for node, load in enumerate(self.loads) for _ in range(load)]
        self.rng.shuffle(self.holders)

    def find(self) -> bool:
        """Searches for any layout with the margin, and keeps it in `holders`."""
        self.say(f"Searching for a layout of {priced(self.code)}.")
        self._start_from_blocks()
        for run in FINDING_RUNS:
            walk = self._walk(lambda node, mask: 0.0, lambda mask: 0.0)
            for number, temperature, until in self._rounds(*run):
                while walk.stuck and walk.work < until:
                    walk.step(temperature)
                if walk.stuck and number % ROUNDS_PER_REPORT == 0:
                    self.say(f"{self.code}: {len(walk.stuck)} of {len(self.losses)} losses fatal.")
            self.holders = walk.holders
            if not 0 < len(walk.stuck) <= NEAR_MISS_SHARE * len(self.losses):
                break
        return not walk.stuck

    def polished(self, share: float) -> MarginLayout:
        """Lowers the repair costs of the layout that `find` found, and verifies the result."""
        costs = RepairCosts(self.code)
        walk = self._walk(
            lambda node, mask: LINE_COST * costs.lines_read(mask), partial(_lateness, costs)
        )
        best = (self._examine(walk), walk.soft_cost, list(walk.holders))
        work = int(share * min(POLISHING_WORK_PER_CHUNK * self.code.length, MAX_POLISHING_WORK))
        for number, temperature, until in self._rounds(work, *POLISHING_TEMPERATURES):
            while walk.work < until:
                walk.step(temperature)
            if min(walk.stuck, default=len(self.losses)) >= len(self.losses):
                best = min(best, (self._examine(walk), walk.soft_cost, list(walk.holders)))
            if number % ROUNDS_PER_REPORT == 0:
                self.say(f"{self.code} has a layout. Tuning its repairs: {number / ROUNDS:.0%}.")
        return self._verified(best[-1])

    def _start_from_blocks(self) -> None:
        """Replaces the random start of a code with much parity by a small code's layout."""
        blocks = block_code(self.code)
        if blocks == self.code or obstacle(blocks, self.nodes, self.survive):
            return
        small = _Search(blocks, self.nodes, self.survive, self.seed, self.say)
        if small.node_colors == self.node_colors and small.find():
            holders = scaled_up(self.code, small.holders)
            self.holders = with_loads(self.code, holders, self.loads, self.losses, self.rng)

    def _walk(
        self, node_cost: Callable[[int, int], float], cluster_cost: Callable[[int], float]
    ) -> Annealer:
        rules = Rules(range(self.code.length), node_cost, cluster_cost)
        walk = Annealer(self.code, self.holders, self.node_colors, rules, self.rng)
        walk.watch(self.losses)
        return walk

    def _rounds(self, work: int, hot: float, cold: float) -> Iterator[tuple[int, float, int]]:
        """Yields the number of each round, its temperature, and the total work at which it ends."""
        work = int(work / decoding_weight(self.code))
        for number in range(1, ROUNDS + 1):
            yield number, hot + (cold - hot) * number / ROUNDS, work * number // ROUNDS

    def _examine(self, walk: Annealer) -> bool:
        """Whether some three nodes are fatal. If few such sets are, the walk now avoids them."""
        triples = fatal_triples(self.code, walk.masks, self.node_colors)
        if len(triples) <= MAX_FATAL_TRIPLES and not walk.stuck:
            walk.watch(triples)
        return bool(triples)

    def _verified(self, holders: list[int]) -> MarginLayout:
        colors = tuple(self.node_colors[node] for node in holders)
        slots = tuple(node - self.node_colors.index(self.node_colors[node]) for node in holders)
        if not survives(self.code, colors, slots, self.survive):
            raise NoMargin(f"The decoder rejected the layout of {self.code.label}. This is a bug.")
        return MarginLayout(self.code, colors, Margin(self.survive, slots))


def _lateness(costs: RepairCosts, cluster: int) -> float:
    """The cost of the iterations that a cluster's repair takes beyond FREE_ITERATIONS."""
    late = costs.leftovers(cluster)[FREE_ITERATIONS - 1 :]
    return ITERATION_COST * (len(late) - 1) + LATE_CHUNK_COST * late[0] if late else 0.0


def _say_nothing(sentence: str) -> None:
    pass
