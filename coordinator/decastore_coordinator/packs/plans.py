"""Groups versions into plans for packs. No I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from decastore_protocol.api.packs import PackPlan
from decastore_protocol.limits import MAX_BATCH_OBJECTS, MAX_PACK_BYTES


@dataclass(frozen=True)
class Candidate:
    version: str
    size_bytes: int
    """0 if its bytes are those of the candidate before it, as a copy's are."""
    freed_bytes: float = 0.0


def into_plans(candidates: Iterable[Candidate]) -> Iterator[PackPlan]:
    """Cuts the candidates into runs that each fill a pack, apart from the last."""
    run: list[Candidate] = []
    run_bytes = 0
    for candidate in candidates:
        if len(run) == MAX_BATCH_OBJECTS or run_bytes + candidate.size_bytes > MAX_PACK_BYTES:
            yield _plan(run)
            run, run_bytes = [], 0
        run.append(candidate)
        run_bytes += candidate.size_bytes
    if run:
        yield _plan(run)


def sharing_bytes(slots: Iterable[tuple[str, int, int]]) -> list[Candidate]:
    """Orders the users of one pack by their place in it. Each is a version, offset and length."""
    candidates, last = [], None
    for version, *slot in sorted(slots, key=lambda each: (each[1:], each[0])):
        candidates.append(Candidate(version, 0 if slot == last else slot[1]))
        last = slot
    return candidates


def _plan(run: list[Candidate]) -> PackPlan:
    return PackPlan(
        versions=tuple(each.version for each in run),
        size_bytes=sum(each.size_bytes for each in run),
        freed_bytes=round(sum(each.freed_bytes for each in run)),
    )
