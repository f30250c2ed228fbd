"""Encoding a stripe, and decode plans that can be printed and costed without a byte of I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

from decastore_coding.codes import Code, ProductCode, RepetitionCode
from decastore_coding.decoding.elimination import solve
from decastore_coding.decoding.fewest_reads import cheapest_schedule
from decastore_coding.decoding.schedule import DecodeGoal, lines_of
from decastore_coding.errors import Undecodable
from decastore_coding.kernels.field import recovery_matrix
from decastore_coding.kernels.program import Product, Program
from decastore_coding.kernels.selection import active_kernel
from decastore_coding.masks import mask_of, positions_of

MAX_CACHED_PLANS = 512
MAX_CACHED_ENCODERS = 64


@dataclass(frozen=True)
class Step:
    """Compute `targets` from `sources`, along the row or column `index`, or by copying, or
    with the `coefficients` that elimination found.

    `iteration` is one more than the latest iteration that rebuilt one of the sources.
    """

    iteration: int
    kind: Literal["row", "column", "copy", "elimination"]
    index: int
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    coefficients: bytes = b""

    def __str__(self) -> str:
        how = f"{self.kind} {self.index}" if self.kind in ("row", "column") else self.kind
        targets, sources = (" ".join(map(str, each)) for each in (self.targets, self.sources))
        return f"iteration {self.iteration}, {how}: {targets} from {sources}"


@dataclass(frozen=True)
class Plan:
    """The chunks to fetch, and the steps that then rebuild the rest."""

    code: Code
    reads: frozenset[int]
    steps: tuple[Step, ...]

    @cached_property
    def rebuilt(self) -> frozenset[int]:
        """Every position computed.

        Besides wanted chunks, these are intermediates: missing ones on the way, and at times a
        readable one whose computation saves a read.
        """
        return frozenset(target for step in self.steps for target in step.targets)

    @property
    def iterations(self) -> int:
        return self.steps[-1].iteration if self.steps else 0

    @property
    def eliminates(self) -> bool:
        """Whether rows and columns alone were not enough."""
        return any(step.kind == "elimination" for step in self.steps)

    def run(self, chunks: Sequence[memoryview]) -> None:
        """Fill the `rebuilt` positions in place.

        `chunks` is indexed by position. Those that the steps name must be of one size and must
        not overlap; only the rebuilt ones need be writable.
        """
        if len(chunks) != self.code.length:
            raise ValueError(
                f"got {len(chunks)} chunks for {self.code.label}: "
                f"pass all {self.code.length}, indexed by position"
            )
        if self.steps:
            active_kernel().run(self.program, chunks)

    def __str__(self) -> str:
        summary = (
            f"{self.code.label}: reads {len(self.reads)}, rebuilds {len(self.rebuilt)}, "
            f"iterations {self.iterations}"
        )
        return "\n  ".join([summary, *map(str, self.steps)])

    @cached_property
    def program(self) -> Program:
        return Program(
            Product(_matrix(self.code, step), step.sources, step.targets) for step in self.steps
        )


def encode(code: Code, chunks: Sequence[memoryview]) -> None:
    """Fill the parity in place. `chunks` is indexed by position and holds the data already."""
    _encoding_plan(code).run(chunks)


def can_decode(code: Code, missing: frozenset[int], wanted: frozenset[int]) -> bool:
    """Whether every wanted position can be read or rebuilt. Cheap: it plans nothing."""
    return not code.peel(mask_of(missing, code.length)) & mask_of(wanted, code.length)


@lru_cache(MAX_CACHED_PLANS)
def plan_decode(
    code: Code, missing: frozenset[int], wanted: frozenset[int], have: frozenset[int] = frozenset()
) -> Plan:
    """Plan to get `wanted` into memory, given that `have` is there and `missing` is unreadable.

    The search seeks the fewest reads, then the fewest iterations, with bounded effort. Raises
    Undecodable if a wanted position lies in the stopping set.
    """
    have_mask, wanted_mask = mask_of(have, code.length), mask_of(wanted, code.length)
    lost = mask_of(missing, code.length) & ~have_mask
    goal, direct = wanted_mask & lost, frozenset(wanted - missing - have)
    if not goal:
        return Plan(code, direct, ())
    if (stuck := code.peel(lost)) & goal:
        raise Undecodable(positions_of(stuck))
    if isinstance(code, RepetitionCode):
        source = min(have or direct or set(range(code.length)) - missing)
        copy = Step(1, "copy", source, (source,), positions_of(goal))
        return Plan(code, direct | ({source} - have), (copy,))
    best = cheapest_schedule(DecodeGoal(code, lost, goal, free=(have_mask | wanted_mask) & ~lost))
    steps = tuple(
        Step(iteration, line.kind, line.number, positions_of(sources), positions_of(targets))
        for iteration, line, sources, targets in best.decodings
    )
    return Plan(code, direct.union(positions_of(best.reads)), steps)


@lru_cache(MAX_CACHED_PLANS)
def plan_ml_decode(
    code: Code, missing: frozenset[int], wanted: frozenset[int], have: frozenset[int] = frozenset()
) -> Plan:
    """As `plan_decode`, and where rows and columns stop, go on by elimination."""
    stuck = code.peel(mask_of(missing - have, code.length))
    targets = positions_of(stuck & mask_of(wanted, code.length))
    if not targets:
        return plan_decode(code, missing, wanted, have)
    sums = solve(code, stuck)
    if not set(targets) <= sums.keys():
        raise Undecodable(set(positions_of(stuck)).difference(sums))
    sources = tuple(p for p in range(code.length) if any(sums[target][p] for target in targets))
    before = plan_decode(code, missing, wanted.difference(targets).union(sources), have)
    matrix = bytes(sums[target][source] for target in targets for source in sources)
    last = Step(before.iterations + 1, "elimination", 0, sources, targets, matrix)
    return Plan(code, before.reads, (*before.steps, last))


@lru_cache(MAX_CACHED_ENCODERS)
def _encoding_plan(code: Code) -> Plan:
    """The plan that computes the parity: first along the data rows, then down every column."""
    data = frozenset(code.data_positions)
    if isinstance(code, RepetitionCode):
        return plan_decode(code, frozenset(range(1, code.length)), frozenset(range(code.length)))
    steps = []
    for line in lines_of(code):
        if line.kind == "column" or line.number < code.k1:
            cells = positions_of(line.cells)
            sources, targets = cells[: line.needs], cells[line.needs :]
            iteration = 1 if sources[0] in data else 2
            steps.append(Step(iteration, line.kind, line.number, sources, targets))
    return Plan(code, data, tuple(steps))


def _matrix(code: Code, step: Step) -> bytes:
    """The coefficients of a step. Kernels see only these, whatever kind of step it is."""
    if step.coefficients:
        return step.coefficients
    if not isinstance(code, ProductCode):
        return b"\1" * len(step.targets)
    n, axis = (code.n2, 1) if step.kind == "row" else (code.n1, 0)
    sources, targets = (
        tuple(divmod(position, code.n2)[axis] for position in positions)
        for positions in (step.sources, step.targets)
    )
    return recovery_matrix(n, sources, targets)
