"""Has the nodes read a segment back from their disks, before it replaces a copy that works.

Each stripe is checked as soon as it is stored, while the next ones are being written.
"""

import asyncio
from collections.abc import Callable

from decastore._session import Session
from decastore_protocol.api.coordinator import Layout, NodeAddress
from decastore_protocol.api.node import CHECK, CheckShard
from decastore_protocol.errors import DecastoreError, WriteRefused
from decastore_protocol.formats.records import Segment
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.runtime.tasks import cancel_all, together

STRIPES_AT_ONCE = 2


class ReadBack:
    def __init__(self, session: Session, grant: Callable[[], str]) -> None:
        """`grant` returns one that is valid at the time."""
        self._session = session
        self._grant = grant
        self._turns = asyncio.Semaphore(STRIPES_AT_ONCE)
        self._begun: dict[tuple[StripeName, bytes, str], asyncio.Task[None]] = {}

    def begin(self, name: StripeName, digest: bytes, layout: Layout) -> asyncio.Task[None]:
        """Starts the check of a stripe on a layout, unless that has been started."""
        if (key := (name, digest, layout.placement.id)) not in self._begun:
            self._begun[key] = asyncio.ensure_future(self._check(name, digest, layout))
        return self._begun[key]

    async def require_intact(self, segment: Segment, layout: Layout, *, moved: bool) -> None:
        """Raises WriteRefused unless every chunk is intact.

        If chunks have `moved` since their stripes were stored, the earlier checks do not count.
        """
        if moved:
            await self.close()
        await together(
            self.begin(StripeName.within(segment.name, index), stripe.digest, layout)
            for index, stripe in enumerate(segment.stripes)
        )

    async def close(self) -> None:
        begun, self._begun = self._begun, {}
        await cancel_all(begun.values())

    async def _check(self, name: StripeName, digest: bytes, layout: Layout) -> None:
        shares = layout.placement.shares()

        async def check_on(node: NodeAddress) -> None:
            try:
                checked = await self._session.nodes.call(
                    node, self._grant(), CHECK, CheckShard(name)
                )
            except DecastoreError as error:
                raise _refusal(node, str(error)) from None
            if not checked.intact_under(digest).issuperset(shares[node.id]):
                raise _refusal(node, "They are missing or damaged.")

        async with self._turns:
            await together(map(check_on, layout.nodes))


def _refusal(node: NodeAddress, reason: str) -> WriteRefused:
    return WriteRefused(
        f"Node {node.name} did not read its new chunks back, so the old ones stay. {reason} "
        "See what is wrong with: decastore status"
    )
