"""Plans a repair that sends the fewest chunks between clusters.

A repair is a set of parity checks that has full rank on the wanted positions. A *helper* cluster
need not send the chunks that those checks involve. It can multiply and add them first, and send
only as many *sums* as the rank of the checks on its own positions. So the aim is a set of checks
whose rank on each helper is low.

A check is free for a helper if, on that helper's positions, it is a combination of those chosen
so far. At first those are the checks that are 0 there: 12,10x12,10 has 44 independent checks and a
cluster 36 positions, so it has 8 for each helper. The search takes, round by round, checks that are
free for as many helpers as it can find. It is repeated with the helpers in other orders.

The bound: without one helper, the others determine only so much of what is wanted, and that helper
must send the rest. For a lost cluster this is the cut-set bound of regenerating codes.
"""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from decastore_coding.codes import Code, ProductCode
from decastore_coding.decoding.elimination import checks_through
from decastore_coding.decoding.plan import plan_ml_decode
from decastore_coding.kernels.field import combination, eliminate, reduce, remainder

MAX_CHECKS = 160
"""The search grows with the cube of this. A code with more gets sums along its rows and columns."""
SEARCH_EFFORT = 24 * 44**2
"""The number of trials, times the square of the code's checks: 24 trials for the default code."""
MAX_TRIALS = 48
MAX_CACHED_PLANS = 256

Method = Literal["rows and columns", "checks that vanish on helpers"]


@dataclass(frozen=True)
class Sums:
    """What a helper cluster sends: `matrix`, with a row for each sum, times the chunks `reads`."""

    color: int
    reads: tuple[int, ...]
    matrix: bytes

    @property
    def count(self) -> int:
        return len(self.matrix) // len(self.reads)


@dataclass(frozen=True)
class CrossingPlan:
    wanted: tuple[int, ...]
    local_reads: tuple[int, ...]
    """The chunks that are read within the cluster of the wanted ones."""
    helpers: tuple[Sums, ...]
    matrix: bytes
    """A row for each wanted chunk, with a column for each local read and then for each sum."""
    method: Method

    @property
    def crossing(self) -> int:
        return sum(helper.count for helper in self.helpers)

    @property
    def reads(self) -> tuple[int, ...]:
        return (*self.local_reads, *(p for helper in self.helpers for p in helper.reads))


@lru_cache(MAX_CACHED_PLANS)
def plan_crossing(
    code: Code, colors: tuple[int, ...], missing: frozenset[int], wanted: frozenset[int]
) -> CrossingPlan:
    """Plans to get `wanted`, which are all of one color, to their cluster.

    `colors` has each position's, and `missing` cannot be read. Rows and columns are taken unless
    the search finds a plan that crosses less, since they read less from the disks. The result
    depends only on the arguments. Raises Undecodable if no decoder can rebuild the chunks.
    """
    goal, helpers = sorted(wanted & missing), _helpers(colors, missing, wanted)
    best = _plan(colors, wanted, _along_lines(code, missing, goal), "rows and columns")
    bound = crossing_bound(code, colors, missing, wanted)
    if bound is None:
        return best
    checks, rng = _usable_checks(code, missing - wanted), random.Random(0)
    for _ in range(min(MAX_TRIALS, max(1, SEARCH_EFFORT // len(checks) ** 2))):
        if best.crossing == bound:
            break
        solved = eliminate(_search(checks, goal, helpers, rng), goal)
        rows = {p: row[:p] + b"\0" + row[p + 1 :] for p, row in solved.items()}
        found = _plan(colors, wanted, rows, "checks that vanish on helpers")
        best = min(best, found, key=_cost)
    return best


@lru_cache(MAX_CACHED_PLANS)
def crossing_bound(
    code: Code, colors: tuple[int, ...], missing: frozenset[int], wanted: frozenset[int]
) -> int | None:
    """No plan for the same arguments sends fewer chunks. None if the code is too large to tell."""
    if code.length - code.dimension > MAX_CHECKS:
        return None
    checks, goal = _usable_checks(code, missing - wanted), sorted(wanted & missing)

    def unknown_without(positions: Iterable[int]) -> int:
        return len(goal) - len(eliminate(reduce(checks, positions)[1], goal))

    helpers = _helpers(colors, missing, wanted)
    from_each = sum(map(unknown_without, helpers))
    return max(from_each, unknown_without(p for helper in helpers for p in helper))


def _cost(plan: CrossingPlan) -> tuple[int, bool, int]:
    return plan.crossing, plan.method != "rows and columns", len(plan.reads)


def _helpers(
    colors: tuple[int, ...], missing: frozenset[int], wanted: frozenset[int]
) -> list[list[int]]:
    """The readable positions of each other cluster."""
    if len(own := {colors[position] for position in wanted}) != 1:
        raise ValueError("the wanted positions must be of one color")
    readable = [p for p in range(len(colors)) if p not in missing]
    return [[p for p in readable if colors[p] == c] for c in sorted(set(colors) - own)]


def _usable_checks(code: Code, unreadable: frozenset[int]) -> list[bytes]:
    """A basis of the parity checks that involve none of these positions."""
    return reduce(_all_checks(code), sorted(unreadable))[1]


@lru_cache(16)
def _all_checks(code: Code) -> tuple[bytes, ...]:
    everywhere = range(code.length)
    if isinstance(code, ProductCode):
        return tuple(eliminate(checks_through(code, everywhere), everywhere).values())
    return tuple(bytes(p in (0, copy) for p in everywhere) for copy in everywhere[1:])


def _search(
    checks: list[bytes], goal: list[int], helpers: list[list[int]], rng: random.Random
) -> list[bytes]:
    """Returns checks that have full rank on `goal`."""
    chosen: list[bytes] = []
    while len(chosen) < len(goal):
        order, space = rng.sample(goal, len(goal)), rng.sample(checks, len(checks))
        for helper in rng.sample(helpers, len(helpers)):
            if _further(free := _free_for(helper, space, chosen), chosen, order):
                space = free
        chosen += _further(space, chosen, order)
    return chosen


def _further(space: list[bytes], chosen: list[bytes], goal: list[int]) -> list[bytes]:
    """As many checks of `space` as add to the rank of the chosen ones on `goal`."""
    known = eliminate(chosen, goal)
    return list(eliminate((remainder(check, known) for check in space), goal).values())


def _free_for(helper: list[int], space: list[bytes], chosen: list[bytes]) -> list[bytes]:
    """A basis of the checks in `space` that would cost this helper no further sum.

    Each check is put beside its remainder. Elimination on the remainders then carries out the same
    steps on the checks, and those whose remainder ends as 0 on the helper are the free ones.
    """
    sent = eliminate(chosen, helper)
    _, free = reduce((remainder(check, sent) + check for check in space), helper)
    return [pair[len(pair) // 2 :] for pair in free]


def _along_lines(code: Code, missing: frozenset[int], goal: list[int]) -> dict[int, bytes]:
    """Each position of the goal as a sum of readable chunks, by row-column decoding."""
    plan = plan_ml_decode(code, missing, frozenset(goal))
    rows = {p: _unit(p, code.length) for p in plan.reads}
    for product in plan.program.products:
        sources, width = [rows[p] for p in product.sources], len(product.sources)
        for index, target in enumerate(product.targets):
            rows[target] = combination(product.matrix[index * width : (index + 1) * width], sources)
    return {position: rows[position] for position in goal}


def _plan(
    colors: tuple[int, ...], wanted: frozenset[int], rebuilt: dict[int, bytes], method: Method
) -> CrossingPlan:
    """Splits sums of readable chunks by cluster. A wanted chunk that is readable is its own sum."""
    rows = [rebuilt.get(p) or _unit(p, len(colors)) for p in sorted(wanted)]
    reads: dict[int, list[int]] = {}
    for position, factors in enumerate(zip(*rows, strict=True)):
        if any(factors):
            reads.setdefault(colors[position], []).append(position)
    columns = reads.pop(colors[min(wanted)], [])
    local_reads, helpers = tuple(columns), []
    for color, positions in sorted(reads.items()):
        # Each sum is 1 at its own pivot and 0 at the others, so a row's factor for it stands there.
        sums = eliminate(rows, positions)
        helpers.append(Sums(color, tuple(positions), _at(sums.values(), positions)))
        columns += sums
    return CrossingPlan(
        tuple(sorted(wanted)), local_reads, tuple(helpers), _at(rows, columns), method
    )


def _at(rows: Iterable[bytes], columns: Sequence[int]) -> bytes:
    return bytes(row[column] for row in rows for column in columns)


def _unit(position: int, length: int) -> bytes:
    return bytes(position) + b"\1" + bytes(length - position - 1)
