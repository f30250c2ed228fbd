"""Keeps the catalog's members and the registry's entries for them in step, in both directions.

Beside each member the catalog stores the entry that was last made from it. A member that differs
from its entry has been changed since, perhaps by a coordinator that knows nothing of the registry,
and gets a new entry with the next revision. An entry from a node that outranks the stored one shows
that the catalog has missed a change, and is copied into the member.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import MEMBER_ENTRIES, MEMBERS, NAMES, Member, NameOwner
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_protocol.formats.registry import MemberEntry, outranks


def describes(entry: MemberEntry | None, member: Member) -> bool:
    return entry is not None and replace(entry, rebuilt=False) == _entry_for(member, entry.revision)


async def record_change(transaction: Transaction, node_id: str, *, catalog_sound: bool) -> None:
    """Give a member a new entry, if it has changed since its last.

    A catalog that is recovering meets every node as if for the first time. Its first entries have
    revision 0, so that whatever the nodes remember outranks them.
    """
    member = await transaction.get(MEMBERS, node_id)
    entry = await transaction.get(MEMBER_ENTRIES, node_id)
    if member and not describes(entry, member):
        revision = entry.revision + 1 if entry else 1 if catalog_sound else 0
        transaction.put(MEMBER_ENTRIES, node_id, _entry_for(member, revision))


async def adopt(
    transaction: Transaction, node_id: str, entry: MemberEntry, node_map: NodeMap
) -> None:
    """Take over what a node remembers of a member, unless the catalog knows something later."""
    stored = await transaction.get(MEMBER_ENTRIES, node_id)
    if stored and not outranks(entry, stored):
        return
    transaction.put(MEMBER_ENTRIES, node_id, entry)
    known = await transaction.get(MEMBERS, node_id)
    if known and node_map.is_up(node_id):  # Its own heartbeats say best who and where it is.
        transaction.put(MEMBERS, node_id, replace(known, role=entry.role))
        return
    member = Member(
        node_id,
        entry.name,
        entry.cluster,
        entry.url,
        entry.external_url,
        entry.role,
        entry.replaced,
    )
    transaction.put(MEMBERS, node_id, member)
    if not entry.replaced and await transaction.get(NAMES, entry.name) is None:
        transaction.put(NAMES, entry.name, NameOwner(node_id))


def name_clashes(node_map: NodeMap) -> list[tuple[Member, Member]]:
    """Members that are down, each with the member that is up under its name.

    A blank node that joins a new catalog takes a name without knowing whose it was.
    """
    running = {node.member.name: node.member for node in node_map if node.up}
    down = (node.member for node in node_map if not node.up)
    return [(member, running[member.name]) for member in down if member.name in running]


async def hand_over_name(old: Member, new: Member, transaction: Transaction) -> None:
    if [await transaction.get(MEMBERS, member.id) for member in (old, new)] == [old, new]:
        transaction.put(MEMBERS, old.id, replace(old, replaced=True))
        transaction.put(NAMES, new.name, NameOwner(new.id))


def _entry_for(member: Member, revision: int) -> MemberEntry:
    return MemberEntry(
        revision=revision,
        name=member.name,
        cluster=member.cluster,
        url=member.url,
        external_url=member.external_url,
        role=member.role,
        replaced=member.replaced,
    )
