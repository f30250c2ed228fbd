"""Records damaged or missing chunks in the catalog, so that a repair finds them."""

from decastore_coordinator.catalog.schema import SEGMENTS
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects.blobs import owner_of
from decastore_coordinator.repair.holdings import save_segment, segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import REPORT_DAMAGE, Damage
from decastore_protocol.api.node import CHECK, CheckShard
from decastore_protocol.formats.shard import StripeName
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime.tasks import together


async def report(state: State, damage: Damage) -> Nothing:
    """Checks a reader's report of damage with the nodes, and records what they confirm.

    Any client that may read can send a report, so the report alone is not trusted.
    """
    segment = await state.catalog.get(SEGMENTS, segment_key(damage.segment))
    if (
        not segment
        or segment.placement != damage.placement
        or damage.stripe >= len(segment.stripes)
    ):
        return Nothing()
    name = StripeName.within(segment.name, damage.stripe)
    digest = segment.stripes[damage.stripe].digest
    node_map = await state.membership.node_map()

    async def lacking(node_id: str, share: tuple[int, ...]) -> set[int]:
        if set(share).isdisjoint(damage.positions) or not node_map.is_up(node_id):
            return set()
        node, question = node_map.nodes[node_id].member, CheckShard(name, quarantine=True)
        checked = await state.nodes.attempt(node, CHECK, question, name.version)
        return set(share).difference(checked.intact_under(digest)) if checked else set()

    shares = (await state.layouts.placement(segment.placement)).shares()
    confirmed = set[int]().union(*await together(lacking(*share) for share in shares.items()))
    await note(state, Damage(segment.name, segment.placement, damage.stripe, tuple(confirmed)))
    return Nothing()


async def note(state: State, damage: Damage) -> None:
    """Marks chunks as missing, unless their segment has moved or their blob is garbage."""

    async def attempt(transaction: Transaction) -> None:
        segment = await transaction.get(SEGMENTS, segment_key(damage.segment))
        if segment is None or segment.placement != damage.placement:
            return
        missing = [frozenset(stripe.missing) for stripe in segment.stripes]
        missing[damage.stripe] |= set(damage.positions)
        marked = segment.with_missing(missing)
        if marked != segment and await owner_of(transaction, segment.name.version):
            save_segment(transaction, segment, marked)

    if damage.positions:
        await state.catalog.transact(attempt)


ENDPOINTS: Endpoints = (Endpoint(REPORT_DAMAGE, report),)
