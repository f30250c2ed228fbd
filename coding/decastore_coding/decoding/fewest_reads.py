"""Searching for the fewest chunks to read. Every set of positions here is a bitmask.

Decoding a line costs the reads that bring it up to k known cells, and afterwards the whole
line is known. So a plan is a sequence of lines, and what the next line costs depends only on
the set of lines before it. Two searches use this, each with bounded effort: one varies which
lines may be used, and the other is a shortest-path search that is exact when it finishes.
"""

from collections.abc import Iterable, Sequence
from heapq import heappop, heappush

from decastore_coding.decoding.schedule import (
    DecodeGoal,
    Line,
    Schedule,
    lines_of,
    lowest,
    schedule,
)

# Effort is counted in looks (examinations of one line) and not in seconds, so that the same
# question gets the same plan on every machine.
MAX_GROUP_LOOKS = 100_000
MAX_LINE_LOOKS = 15_000
MAX_EXACT_LOOKS = 20_000


def cheapest_schedule(task: DecodeGoal) -> Schedule:
    """The best schedule found for a task whose goal can be reached."""
    search = _Search(task)
    damaged = [line for line in search.lines if line.cells & task.missing]
    groups = _equivalent_lines(task, damaged)
    eager = {decoding.line for decoding in search.best.decodings}
    starts = (eager, damaged, *([x for x in damaged if x.kind == k] for k in ("row", "column")))
    search.vary(groups, starts, MAX_GROUP_LOOKS)
    if len(groups) < len(damaged):
        used = {decoding.line for decoding in search.best.decodings}
        search.vary([[line] for line in damaged], [used], MAX_LINE_LOOKS)
    search.shortest_path(MAX_EXACT_LOOKS)
    return search.best


def _equivalent_lines(task: DecodeGoal, lines: Iterable[Line]) -> list[list[Line]]:
    """Groups parallel lines that have their missing, wanted and free cells in the same places.

    The lines through the same super-symbols usually do, and the searches treat a group as one
    choice. To compare lines, their cells are shifted onto row 0 or column 0. With n2 = 3, the
    missing cells 0b010_010_000 become 0b010 for both row 1 (shifted by 3) and row 2 (by 6).
    """
    groups: dict[tuple[object, ...], list[Line]] = {}
    for line in lines:
        shift = line.number * (task.code.n2 if line.kind == "row" else 1)
        patterns = ((mask & line.cells) >> shift for mask in (task.missing, task.goal, task.free))
        groups.setdefault((line.kind, *patterns), []).append(line)
    return list(groups.values())


class _Search:
    """The best schedule so far, and the ways to improve on it."""

    def __init__(self, task: DecodeGoal) -> None:
        self.task = task
        self.lines = lines_of(task.code)
        stripe = (1 << task.code.length) - 1
        self.best = schedule(task, stripe & ~task.missing)
        self._unknown = stripe & ~task.free
        self._shapes = [(line.cells, line.spare) for line in self.lines]
        self._offered: set[int] = set()
        self._looks = 0

    def vary(
        self, groups: Sequence[Sequence[Line]], starts: Iterable[Iterable[Line]], max_looks: int
    ) -> None:
        """Searches best first over which groups of lines may be used, from each of `starts`.

        A choice is a mask with a bit for each group, not for each position. Its neighbors differ in
        one bit: of three groups, 0b101 leads to 0b100, 0b111 and 0b001.
        """
        self._looks = 0
        shapes = [(g[0].cells, g[0].spare, sum(line.cells for line in g), g) for g in groups]
        bits = [1 << number for number in range(len(groups))]
        bit_of = {line: bit for bit, group in zip(bits, groups, strict=True) for line in group}
        choices = [sum({bit_of.get(line, 0) for line in start}) for start in starts]
        seen: set[int] = set()
        queue: list[tuple[int, int, int]] = []
        while True:
            for choice in choices:
                if choice in seen:
                    continue
                seen.add(choice)
                allowed = [shape for bit, shape in zip(bits, shapes, strict=True) if choice & bit]
                if order := self._order(allowed):
                    heappush(queue, (self._follow(order), choice.bit_count(), choice))
                if self._looks > max_looks:
                    return
            if not queue:
                return
            cheapest = heappop(queue)[-1]
            choices = [cheapest ^ bit for bit in bits]

    def shortest_path(self, max_looks: int) -> None:
        """Runs Dijkstra's algorithm, cut off at the best cost so far.

        A state is the mask of the cells that are still unknown. An edge decodes one line, and costs
        the reads that bring that line up to k known cells.
        """
        self._looks = 0
        task, limit = self.task, self.best.reads.bit_count()
        groups = _equivalent_lines(task, self.lines)
        queue, seen = [(0, self._unknown, 0)], set()
        while queue and self._looks <= max_looks:
            cost, unknown, reads = heappop(queue)
            unknown = self._fill_for_free(unknown)
            if unknown in seen:
                continue
            seen.add(unknown)
            if not unknown & task.goal:
                self._offer(reads)
                return
            self._looks += len(self.lines)
            for group in groups:
                line = next((line for line in group if line.cells & unknown), None)
                if line is None or (line.cells & unknown & task.missing).bit_count() > line.spare:
                    continue
                price = (line.cells & unknown).bit_count() - line.spare
                if cost + price < limit:
                    bought = lowest(line.cells & unknown & ~task.missing, price)
                    heappush(queue, (cost + price, unknown & ~line.cells, reads | bought))

    def _order(self, allowed: list[tuple[int, int, int, Sequence[Line]]]) -> list[Line]:
        """Orders the allowed lines so that they reach the goal. Empty if they cannot."""
        missing, order = self.task.missing, list[Line]()
        while missing & self.task.goal:
            before = missing
            self._looks += len(allowed)
            for first, spare, cells, group in allowed:
                if first & missing and (first & before).bit_count() <= spare:
                    missing &= ~cells
                    order += group
            if missing == before:
                return []
        return order

    def _follow(self, order: Iterable[Line]) -> int:
        """Offer the reads that decode these lines in turn, and return their number."""
        task, reads = self.task, 0
        unknown = self._fill_for_free(self._unknown)
        for line in order:
            if not unknown & task.goal:
                break
            gaps = line.cells & unknown
            if gaps & task.missing:
                reads |= lowest(gaps & ~task.missing, gaps.bit_count() - line.spare)
                unknown = self._fill_for_free(unknown ^ gaps)
        self._offer(reads)
        return reads.bit_count()

    def _fill_for_free(self, unknown: int) -> int:
        """Decodes every line that needs no further read, and returns the cells still unknown."""
        before = None
        while unknown != before:
            before = unknown
            self._looks += len(self._shapes)
            for cells, spare in self._shapes:
                if 0 < (cells & unknown).bit_count() <= spare:
                    unknown &= ~cells
        return unknown

    def _offer(self, reads: int) -> None:
        """Schedules a set of reads, and keeps the result if it is better than the best so far."""
        if reads.bit_count() <= self.best.reads.bit_count() and reads not in self._offered:
            self._offered.add(reads)
            candidate = schedule(self.task, reads)
            self._looks += len(self.lines) * len(candidate.decodings)
            self.best = min(self.best, candidate, key=lambda each: each.cost)
