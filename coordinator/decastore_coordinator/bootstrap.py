"""Makes a new store in an empty catalog, or checks an existing one against the settings."""

import asyncio

from decastore_coding.codes import Code
from decastore_coding.design import design_coloring
from decastore_coding.errors import InvalidCode
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.settings import DEFAULT_CLUSTERS, DEFAULT_CODE, CoordinatorSettings
from decastore_protocol.errors import CorruptData, SettingsError, UnknownFormat
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Charter, Profile
from decastore_protocol.limits import MAX_CHUNK_BYTES, MAX_STRIPE_BYTES, MAX_STRIPE_CHUNKS
from decastore_protocol.runtime import ids


async def open_store(catalog: Catalog, settings: CoordinatorSettings) -> schema.Store:
    """Loads the store, and creates it first if the catalog is empty."""
    if await catalog.get(schema.FORMAT, "") is None:
        await create_store(catalog, await asyncio.to_thread(design_store, settings))
    store = await load_store(catalog)
    _require_unchanged(store.charter, settings)
    return store


def design_store(settings: CoordinatorSettings) -> Charter:
    """Returns the charter of a new store: its id and profiles, which are fixed from then on."""
    code, clusters = settings.code or DEFAULT_CODE, settings.clusters or DEFAULT_CLUSTERS
    if code.length > MAX_STRIPE_CHUNKS:
        raise SettingsError(
            f"{code.label} has {code.length} chunks a stripe, and a store takes at most "
            f"{MAX_STRIPE_CHUNKS}. Choose a shorter code, such as {DEFAULT_CODE}."
        )
    try:
        coloring = design_coloring(code, len(clusters), effort="quick")
    except InvalidCode as error:
        raise SettingsError(str(error)) from None
    coded = Profile(
        code=(code.n1, code.k1, code.n2, code.k2),
        clusters=clusters,
        colors=bytes(coloring.position_colors),
        chunk_bytes=_chunk_bytes(code, settings.chunk_size or MAX_CHUNK_BYTES),
    )
    small = Profile(None, clusters, bytes(range(len(clusters))), MAX_CHUNK_BYTES)
    return Charter(ids.random_hex(16), coded, small, bool(settings.spread))


async def create_store(catalog: Catalog, shape: Charter) -> None:
    """Write a new store, unless another coordinator has just done so."""

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(schema.FORMAT, "") is None:
            install(transaction, shape, "serving")

    await catalog.transact(attempt)


def install(transaction: Transaction, shape: Charter, phase: schema.Phase) -> None:
    """Writes the records that tie the catalog to a store.

    They get a new epoch, which makes every coordinator drop what it has cached.
    """
    transaction.put(schema.FORMAT, "", schema.Format(schema.CATALOG_FORMAT))
    transaction.put(schema.STORE, "", schema.Store(shape, ids.random_hex(8), phase))
    for profile in (shape.coded, shape.small):
        transaction.put(schema.PROFILES, profile.id, profile)


async def adopt(catalog: Catalog, shape: Charter) -> None:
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
            install(transaction, shape, "lost")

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
    if version != schema.CATALOG_FORMAT:
        raise UnknownFormat(
            f"The catalog has format version {version}, and this release reads version "
            f"{schema.CATALOG_FORMAT}. Upgrade decastore."
        )


def _chunk_bytes(code: Code, wanted_bytes: int) -> int:
    return min(wanted_bytes, MAX_STRIPE_BYTES // code.length)


def _require_unchanged(shape: Charter, settings: CoordinatorSettings) -> None:
    """Raises SettingsError if a setting contradicts what the store was created with."""
    code = code_of(shape.coded)
    chunk_size = settings.chunk_size and _chunk_bytes(code, settings.chunk_size)
    for name, stored, given in (
        ("clusters", ",".join(shape.clusters), settings.clusters and ",".join(settings.clusters)),
        ("code", code, settings.code),
        ("spread", shape.spread, settings.spread),
        ("chunk_size", shape.coded.chunk_bytes, chunk_size),
    ):
        if given not in (None, stored):
            raise SettingsError(
                f"This store was made with {name} {stored}, which cannot become {given}. "
                "Leave the setting out, or make a new store in another folder."
            )


def begin_catching_up(
    transaction: Transaction, shape: Charter, *, credentials_current: bool
) -> None:
    """Marks the catalog as out of date, and schedules a scan of the nodes to update it."""
    install(transaction, shape, "lost")
    recovery = schema.Recovery(True, credentials_current=credentials_current, scan=schema.Scan())
    transaction.put(schema.RECOVERY, "", recovery)


async def mark_lost(catalog: Catalog, shape: Charter) -> None:
    """Marks the catalog as lost if it has become empty, as when etcd is replaced while we run."""

    async def attempt(transaction: Transaction) -> None:
        if await transaction.get(schema.FORMAT, "") is None:
            install(transaction, shape, "lost")

    await catalog.transact(attempt)
