"""Work on many objects at once, in which one that fails does not stop the rest."""

import asyncio
import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

from decastore_cli import failures, output
from decastore_protocol.errors import AccessDenied, DecastoreError, NoSpace, Unreachable
from decastore_protocol.limits import MIB
from decastore_protocol.net.shortages import LocalShortage
from decastore_protocol.runtime.tasks import together

T = TypeVar("T")

AT_ONCE = 8
LARGE_BYTES = 4 * MIB
"""Larger objects are transferred one at a time, since one is enough to fill the pipeline."""
MAX_NAMED_FAILURES = 1000


@dataclass
class Batch:
    count: int = 0
    size: int = 0
    failed_count: int = 0
    failed: list[dict[str, str]] = field(default_factory=list)
    exit_code: int = 0

    async def run(
        self, items: AsyncIterator[tuple[str, int, T]], act: Callable[[str, T], Awaitable[int]]
    ) -> None:
        """Calls `act` for each item, several at a time.

        An item is a key, a size in bytes and a value for `act`, which returns the bytes it handled.
        """
        taking, large = asyncio.Lock(), asyncio.Lock()

        async def work() -> None:
            while True:
                async with taking:
                    item = await anext(items, None)
                if item is None:
                    return
                key, size_bytes, detail = item
                async with large if size_bytes > LARGE_BYTES else asyncio.Lock():
                    await self._attempt(key, act(key, detail))

        await together(work() for _ in range(AT_ONCE))

    def fail(self, key: str, error: Exception) -> None:
        exit_code, name, message = failures.describe(error)
        if exit_code == failures.USAGE:  # The command was right, and only this item is not.
            exit_code = failures.FAILED
        output.warn(message)
        self.exit_code = max(self.exit_code, exit_code)
        self.failed_count += 1
        if len(self.failed) < MAX_NAMED_FAILURES:
            self.failed.append({"key": key, "error": name, "message": message})

    def finish(self, sentence: str, **more: object) -> int:
        """Print the result, and return the exit code."""
        document = {"count": self.count, "failed_count": self.failed_count, "failed": self.failed}
        failed = f" {self.failed_count:,} failed; see above." if self.failed_count else ""
        output.result({**document, **more}, sentence + failed)
        return self.exit_code

    async def _attempt(self, key: str, work: Awaitable[int]) -> None:
        try:
            size_bytes = await work
        except (Unreachable, AccessDenied, NoSpace, LocalShortage):
            raise
        except (DecastoreError, OSError) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            self.fail(key, error)
        else:
            self.count += 1
            self.size += size_bytes
