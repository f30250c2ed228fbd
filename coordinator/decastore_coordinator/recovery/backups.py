"""Writes the catalog as one instant, and replaces it with such a copy. Both work on any engine."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from decastore_coordinator.bootstrap import begin_catching_up, install, require_known_format
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption.keyring import require_store_key
from decastore_coordinator.shapes import descriptors
from decastore_coordinator.state import STORE_CACHE_S, State
from decastore_protocol.api import catalog as api
from decastore_protocol.errors import Conflict
from decastore_protocol.formats.descriptor import Descriptor
from decastore_protocol.formats.encoding import decode
from decastore_protocol.limits import KIB
from decastore_protocol.net.transport import Nothing
from decastore_protocol.runtime import wall_clock

MAX_PAGE_BYTES = 256 * KIB
CLEARED_AT_ONCE = 2000

_OWN = tuple(table.key("") for table in (schema.FORMAT, schema.STORE))
"""Written when a restore begins, so that a coordinator can start in the middle of one."""
_DESCRIPTOR = schema.DESCRIPTOR.key("")
_NEVER_CLEARED = (_DESCRIPTOR, schema.PROFILES.key(""))
"""The store's shape is never set back, and a profile is never wrong."""
_FLEETING = tuple(table.key("") for table in schema.FLEETING)
"""An upload that was open in a backup may have been committed since. It must not be given up."""
_CREDENTIALS = tuple(table.key("") for table in schema.CREDENTIALS)


async def backup(state: State) -> AsyncGenerator[bytes, None]:
    wrap = api.BACKUP_ENVELOPE.wrap
    form = (await state.descriptors.refresh()).format
    yield wrap(api.BackupHeader(form, state.store.charter, wall_clock.now()))
    page: list[tuple[bytes, bytes]] = []
    number = size_bytes = 0
    async with aclosing(state.catalog.engine.snapshot()) as snapshot:
        async for entries in snapshot:
            for entry in (entry for entry in entries if not entry.key.startswith(_OWN + _FLEETING)):
                entry_bytes = len(entry.key) + len(entry.value)
                if page and (
                    len(page) == api.MAX_PAGE_ENTRIES or size_bytes + entry_bytes > MAX_PAGE_BYTES
                ):
                    yield wrap(api.BackupPage(number, tuple(page)))
                    page, number, size_bytes = [], number + 1, 0
                page.append((entry.key, entry.value))
                size_bytes += entry_bytes
    if page:
        yield wrap(api.BackupPage(number, tuple(page)))
    yield wrap(api.BackupPage(number + bool(page), ()))


async def begin(state: State, request: api.BeginRestore) -> api.Restore:
    require_known_format(request.header.catalog_format)
    charter, phase = request.header.charter, state.store.phase
    in_use = phase == "serving" and bool(await state.catalog.page(schema.BUCKETS, 1))
    if charter.id != state.store_id and (
        in_use or phase != "serving" or await state.catalog.page(schema.MEMBERS, 1)
    ):
        raise Conflict(
            f"The backup is of store {charter.id}, and this is {state.store_id}. Nothing was "
            "changed. Restore it through a coordinator of its own store, or a new one."
        )
    if in_use and not request.replace:
        raise Conflict(
            "This catalog is in use, and a restore would set it back to the time of the backup. "
            "Nothing was changed. If that is what you want, add --replace."
        )

    await state.registry.exchange()  # The members are about to be cleared.
    if charter.id == state.store_id:
        await require_store_key(state)

    async def attempt(transaction: Transaction) -> None:
        await install(
            transaction, charter, "replacing" if in_use or phase == "replacing" else "restoring"
        )

    await state.catalog.transact(attempt)
    await asyncio.sleep(2 * STORE_CACHE_S)  # By then no coordinator takes new work.
    store = await state.catalog.get(schema.STORE, "")
    return api.Restore(store.epoch if store else "")


async def clear(state: State, request: api.Restore) -> api.Cleared:
    kept, start, cleared = _kept(state) + _NEVER_CLEARED, b"", 0
    while page := await state.catalog.engine.scan(start, b"\xff", api.MAX_PAGE_ENTRIES):
        doomed = [entry.key for entry in page if not entry.key.startswith(kept)]
        await _write(state, request.epoch, dict.fromkeys(doomed))
        start, cleared = page[-1].key + b"\0", cleared + len(doomed)
        if cleared >= CLEARED_AT_ONCE:
            return api.Cleared(more=True)
    return api.Cleared(more=False)


async def restore_page(state: State, request: api.RestorePage) -> Nothing:
    kept = _kept(state)
    writes: dict[bytes, bytes | None] = {k: v for k, v in request.entries if not k.startswith(kept)}
    if stored := writes.pop(_DESCRIPTOR, None):
        await state.catalog.transact(partial(descriptors.learn, found=decode(stored, Descriptor)))
    await _write(state, request.epoch, writes)
    return Nothing()


async def end(state: State, request: api.Restore) -> Nothing:
    """The backup is in place, and old. It serves nothing until it has caught up with the nodes."""

    async def attempt(transaction: Transaction) -> None:
        store = await transaction.get(schema.STORE, "")
        if store and store.phase not in ("serving", "lost"):
            _require_same(store, request.epoch)
            kept = store.phase == "replacing"
            await begin_catching_up(transaction, store.charter, credentials_current=kept)

    await state.catalog.transact(attempt)
    return Nothing()


def _kept(state: State) -> tuple[bytes, ...]:
    """Over a catalog in use, what was revoked stays revoked."""
    return _OWN + (_CREDENTIALS if state.store.phase == "replacing" else ())


async def _write(state: State, epoch: str, writes: dict[bytes, bytes | None]) -> None:
    async def attempt(transaction: Transaction) -> None:
        _require_same(await transaction.get(schema.STORE, ""), epoch)
        transaction.writes.update(writes)

    await state.catalog.transact(attempt)


def _require_same(store: schema.Store | None, epoch: str) -> None:
    if store is None or store.epoch != epoch or store.phase not in ("restoring", "replacing"):
        raise Conflict("Another restore has begun since this one. Let it finish.")
