"""Counts what a call on many objects does, and decides which failures end it."""

import errno
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from decastore._folders.results import Action, BulkEvent, BulkReport, OnEvent
from decastore._results import Progress, PutResult
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import AccessDenied, DecastoreError, NoSpace, Unreachable
from decastore_protocol.net.shortages import LocalShortage

MAX_NAMED_FAILURES = 1000

_TRANSFERS = ("put", "get", "copy", "move", "restore")
_WEAKEST_FIRST: tuple[Survival | None, ...] = (
    None,
    "nothing",
    "node",
    "cluster",
    "cluster+node",
    "2-clusters",
)


def concerns_all(error: Exception) -> bool:
    """Whether every other object would fail in the same way."""
    if isinstance(error, Unreachable | AccessDenied | NoSpace | LocalShortage):
        return True
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class Tally:
    def __init__(self, on_event: OnEvent | None, progress: Progress | None = None) -> None:
        self._on_event = on_event
        self._progress = progress
        self._counts = Counter[Action]()
        self._size_bytes = 0
        self._unfinished_bytes = 0
        self._stored_bytes = 0
        self._skipped: list[BulkEvent] = []
        self._failed: list[BulkEvent] = []
        self._missing_nodes: set[str] = set()
        self._survivals: set[Survival | None] = set()
        self.unchanged = 0
        self.deletes_withheld = 0

    @property
    def failed_count(self) -> int:
        return self._counts["fail"]

    def done(
        self, action: Action, key: str, size: int, path: str | None = None, to: str | None = None
    ) -> None:
        if action in _TRANSFERS:
            self._size_bytes += size
            self._show_progress()
        self._record(BulkEvent(action=action, key=key, size=size, path=path, to_key=to))

    def stored(self, result: PutResult, path: str | None = None) -> None:
        self._stored_bytes += result.stored_bytes
        self._missing_nodes.update(result.missing_nodes)
        self._survivals.add(result.survives)
        self.done("put", result.key, result.size, path)

    def skip(self, key: str, reason: str, path: str | None = None) -> None:
        self._skipped.append(event := BulkEvent(action="skip", key=key, path=path, reason=reason))
        self._record(event)

    def fail(self, key: str, error: Exception, path: str | None = None) -> None:
        """Records the failure of one object, or raises it if it concerns all."""
        if concerns_all(error):
            raise error
        # A traceback would keep the buffers of the failed transfer alive.
        event = BulkEvent(action="fail", key=key, path=path, error=error.with_traceback(None))
        if len(self._failed) < MAX_NAMED_FAILURES:
            self._failed.append(event)
        self._record(event)

    @contextmanager
    def attempt(self, key: str, path: str | None = None) -> Iterator[None]:
        """Takes an error in the block as the failure of this object."""
        try:
            yield
        except (DecastoreError, OSError) as error:
            self.fail(key, error, path)

    @contextmanager
    def transferring(self) -> Iterator[Progress]:
        """Gives the callback for one object's progress, which counts while the block runs."""
        counted_bytes = 0

        def advance(done_bytes: int, _: int | None) -> None:
            nonlocal counted_bytes
            self._unfinished_bytes += done_bytes - counted_bytes
            counted_bytes = done_bytes
            self._show_progress()

        try:
            yield advance
        finally:
            self._unfinished_bytes -= counted_bytes

    def report(self) -> BulkReport:
        return BulkReport(
            count=sum(n for action, n in self._counts.items() if action in _TRANSFERS),
            size=self._size_bytes,
            unchanged=self.unchanged,
            updated=self._counts["update"],
            deleted=self._counts["delete"],
            deletes_withheld=self.deletes_withheld,
            skipped=tuple(self._skipped),
            failed_count=self.failed_count,
            failed=tuple(self._failed),
            stored_bytes=self._stored_bytes,
            missing_nodes=tuple(sorted(self._missing_nodes)),
            survives=next((each for each in _WEAKEST_FIRST if each in self._survivals), None),
        )

    def _record(self, event: BulkEvent) -> None:
        self._counts[event.action] += 1
        if self._on_event:
            self._on_event(event)

    def _show_progress(self) -> None:
        if self._progress:
            self._progress(self._size_bytes + self._unfinished_bytes, None)
