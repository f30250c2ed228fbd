"""Has the nodes read a segment back from their disks, before it replaces a copy that works."""

from collections.abc import Callable

from decastore._session import Session
from decastore_protocol.api.coordinator import Layout, NodeAddress
from decastore_protocol.api.node import CHECK, CheckShard
from decastore_protocol.errors import DecastoreError, WriteRefused
from decastore_protocol.formats.records import Segment
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.runtime.tasks import together


async def read_back(
    session: Session, segment: Segment, layout: Layout, grant: Callable[[], str]
) -> None:
    """Raises WriteRefused unless every chunk is intact. `grant` returns one that is valid now."""
    shares = layout.placement.shares()

    async def check(node: NodeAddress) -> None:
        for index, stripe in enumerate(segment.stripes):
            question = CheckShard(StripeName.within(segment.name, index))
            try:
                checked = await session.nodes.call(node, grant(), CHECK, question)
            except DecastoreError as error:
                raise _refusal(node, str(error)) from None
            if not checked.intact_under(stripe.digest).issuperset(shares[node.id]):
                raise _refusal(node, "They are missing or damaged.")

    await together(map(check, layout.nodes))


def _refusal(node: NodeAddress, reason: str) -> WriteRefused:
    return WriteRefused(
        f"Node {node.name} did not read its new chunks back, so the old ones stay. {reason} "
        "See what is wrong with: decastore status"
    )
