"""Makes a new store in an empty catalog, or checks an existing one against the settings."""

import asyncio
import logging

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.settings import DEFAULT_CLUSTERS, CoordinatorSettings
from decastore_coordinator.shapes import descriptors
from decastore_protocol.errors import CorruptData, SettingsError, UnknownFormat
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Charter
from decastore_protocol.limits import MAX_CHUNK_BYTES
from decastore_protocol.runtime import ids
from decastore_protocol.shape_design import ShapeRequest, chunk_bytes_for, design_shape

log = logging.getLogger(__name__)


async def open_store(catalog: Catalog, settings: CoordinatorSettings) -> schema.Store:
    """Loads the store, and creates it first if the catalog is empty."""
    if await catalog.get(schema.FORMAT, "") is None:
        await create_store(catalog, await asyncio.to_thread(design_store, settings))
    store = await load_store(catalog)
    # A catalog that was lost knows only the first shape, until it has heard from a node.
    if store.phase == "serving":
        _check_settings(await descriptors.load(catalog, store.charter), settings)
    return store


def design_store(settings: CoordinatorSettings) -> Shape:
    clusters, nodes = settings.clusters or DEFAULT_CLUSTERS, settings.nodes
    request = ShapeRequest(
        clusters=clusters,
        nodes=nodes * len(clusters) if len(nodes) == 1 else nodes,
        code=settings.code,
        survive=settings.survive or "cluster",
        spread=bool(settings.spread),
        chunk_bytes=settings.chunk_size or MAX_CHUNK_BYTES,
    )
    return design_shape(request, lambda step: log.info("Designing the layout: %s", step))


async def create_store(catalog: Catalog, shape: Shape) -> None:
    """Write a new store, unless another coordinator has just done so."""
    charter = Charter(ids.random_hex(16), shape.coded, shape.small, shape.spread)

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(schema.FORMAT, "") is None:
            store = await install(transaction, charter, "serving")
            descriptors.save(
                transaction, store, Descriptor(charter.id, 1, shape, spares_v1_objects=True)
            )

    await catalog.transact(attempt)


async def install(transaction: Transaction, charter: Charter, phase: schema.Phase) -> schema.Store:
    """Writes the records that tie the catalog to a store.

    They get a new epoch, which makes every coordinator drop what it has cached. A catalog that had
    another store, or none, is of format 1 until a backup or a node gives it a descriptor.
    """
    descriptor = await descriptors.load(transaction, charter)
    if descriptor.format == 1:
        transaction.delete(schema.DESCRIPTOR, "")
    store = schema.Store(charter, ids.random_hex(8), phase, descriptor.format)
    transaction.put(schema.FORMAT, "", schema.Format(descriptor.format))
    transaction.put(schema.STORE, "", store)
    for profile in (charter.coded, charter.small):
        transaction.put(schema.PROFILES, profile.id, profile)
    return store


async def adopt(catalog: Catalog, charter: Charter) -> None:
    """Switches a new catalog over to the store that a node belongs to, and marks it as lost.

    A coordinator that starts on an empty catalog creates a new store. If a node of another store
    then reports to it, the real catalog has probably been lost. That is assumed only while this
    catalog has no bucket, and has a cluster that no node has ever joined.
    """
    store = await load_store(catalog)
    joined = {member.cluster async for _, member in catalog.walk(schema.MEMBERS)}
    if store.phase != "serving" or joined >= set(store.charter.clusters):
        return

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(schema.STORE, "") == store:
            await install(transaction, charter, "lost")

    if not await catalog.page(schema.BUCKETS, 1):
        await catalog.transact(attempt)


async def load_store(catalog: Catalog) -> schema.Store:
    if form := await catalog.get(schema.FORMAT, ""):
        require_known_format(form.version)
    if store := await catalog.get(schema.STORE, ""):
        return store
    raise CorruptData(
        "The catalog has lost its description of the store. Start a coordinator on an empty one, "
        "then run: decastore catalog rebuild"
    )


def require_known_format(version: int) -> None:
    if not 1 <= version <= schema.CATALOG_FORMAT:
        raise UnknownFormat(
            f"The catalog has format version {version}, and this release reads up to version "
            f"{schema.CATALOG_FORMAT}. Upgrade decastore."
        )


def _check_settings(descriptor: Descriptor, settings: CoordinatorSettings) -> None:
    """Raises SettingsError if a setting contradicts a store that still has its first shape.

    After a reshape the settings are bound to be out of date, so a difference is only logged. So are
    more clusters, whose nodes have to start before a reshape can add them.
    """
    shape, clusters = descriptor.shape, settings.clusters or ()
    chunk_size = settings.chunk_size and chunk_bytes_for(shape.coded.length, settings.chunk_size)
    growing = descriptor.format > 1 and set(clusters) > set(shape.clusters)
    for name, stored, given in (
        ("clusters", ",".join(shape.clusters), ",".join(clusters) or None),
        ("code", code_of(shape.coded), settings.code),
        ("survive", shape.survive, settings.survive),
        ("spread", shape.spread, settings.spread),
        ("chunk_size", shape.coded.chunk_bytes, chunk_size),
    ):
        if given in (None, stored):
            continue
        if descriptor.epoch > 1 or growing:
            log.info("The store has %s %s. The setting %s is for a new store.", name, stored, given)
            continue
        remedy = "make a new store" if name == "chunk_size" else "change it with: decastore reshape"
        raise SettingsError(
            f"This store was made with {name} {stored}, which a setting cannot turn into {given}. "
            f"Leave the setting out, and {remedy}"
        )


async def begin_catching_up(
    transaction: Transaction, charter: Charter, *, credentials_current: bool
) -> None:
    """Marks the catalog as out of date, and schedules a scan of the nodes to update it."""
    await install(transaction, charter, "lost")
    recovery = schema.Recovery(True, credentials_current=credentials_current, scan=schema.Scan())
    transaction.put(schema.RECOVERY, "", recovery)


async def mark_lost(catalog: Catalog, charter: Charter) -> None:
    """Marks the catalog as lost if it has become empty, as when etcd is replaced while we run."""

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(schema.FORMAT, "") is None:
            await install(transaction, charter, "lost")

    await catalog.transact(attempt)
