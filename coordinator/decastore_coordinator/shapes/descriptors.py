"""Reads and writes the descriptor in the catalog. Having one is what makes a store of format 2."""

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Catalog, Reader, Transaction
from decastore_protocol.formats.descriptor import Descriptor, later
from decastore_protocol.formats.records import Charter


async def load(reader: Reader, charter: Charter) -> Descriptor:
    stored = await reader.get(schema.DESCRIPTOR, "")
    return stored if stored and stored.store == charter.id else Descriptor.implied_by(charter)


def save(transaction: Transaction, store: schema.Store, descriptor: Descriptor) -> None:
    transaction.put(schema.DESCRIPTOR, "", descriptor)
    for shape in descriptor.shapes:
        for profile in (shape.coded, shape.small):
            transaction.put(schema.PROFILES, profile.id, profile)
    if store.format < descriptor.format:
        transaction.put(schema.FORMAT, "", schema.Format(descriptor.format))
        transaction.put(schema.STORE, "", replace(store, format=descriptor.format))


async def learn(transaction: Transaction, found: Descriptor) -> None:
    """Takes on a descriptor from a node or a backup, unless the catalog has a later one."""
    store = await transaction.get(schema.STORE, "")
    if store and store.charter.id == found.store:
        known = await load(transaction, store.charter)
        if (merged := later(known, found)) and merged != known:
            save(transaction, store, merged)


class CachedDescriptor:
    """The descriptor as a coordinator last read it, which is about a second ago at most."""

    def __init__(self, catalog: Catalog, charter: Charter) -> None:
        self._catalog = catalog
        self._charter = charter
        self.latest = Descriptor.implied_by(charter)

    async def refresh(self, transaction: Transaction | None = None) -> Descriptor:
        """Reads it again. A `transaction` then commits only if it is still the same."""
        found = await load(transaction or self._catalog, self._charter)
        if found != self.latest:  # Of two reads that overlap, the older may end last.
            self.latest = later(self.latest, found) or found
        return self.latest
