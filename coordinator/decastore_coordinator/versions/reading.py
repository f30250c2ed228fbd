"""Opens and lists the versions of keys."""

from decastore_coordinator.catalog.schema import ENDED, HISTORIES, MANIFESTS, OBJECTS, VERSIONS
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import committed
from decastore_coordinator.objects.listing import check_listing, folder_of
from decastore_coordinator.state import State
from decastore_coordinator.versions import history
from decastore_protocol.api import versions as api
from decastore_protocol.api.coordinator import ListObjects, OpenedObject
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.records import NULL_VERSION, Manifest
from decastore_protocol.limits import MAX_PARTS
from decastore_protocol.phrases import quoted

_LAST_OF_A_KEY = 0
"""No version has a sequence number as low, so a listing after it has nothing more of the key."""
_FIRST_OF_A_KEY = 2**62
_PEEK_ITEMS = 16

_Cursor = tuple[str, int]
"""A key, and the sequence number below which its versions are wanted."""


async def open_version(state: State, request: api.OpenVersion) -> OpenedObject:
    await state.registry.require_vouched_for()
    manifest = await _find(state.catalog, request.bucket, request.key, request.version)
    if manifest is None:
        await committed.require_joined(state)
        if request.version is None:
            raise committed.no_such_object(request.bucket, request.key)
        raise NotFound(
            f"{quoted(request.key)} in bucket {request.bucket} has no version "
            f"{quoted(request.version[:64])}. See what is there with: decastore ls --versions"
        )
    return await committed.opened(state, manifest, request.offset)


async def _find(catalog: Catalog, bucket: str, key: str, version: str | None) -> Manifest | None:
    name = committed.object_key(bucket, key)

    async def read(transaction: Transaction) -> Manifest | None:
        if version is None:
            return await history.newest_version(transaction, name)
        if version == NULL_VERSION:
            return await history.null_version(transaction, name)
        return await transaction.get(MANIFESTS, version)

    found = await catalog.transact(read)
    return found if found and (found.bucket, found.key) == (bucket, key) else None


async def list_versions(state: State, request: api.ListVersions) -> api.VersionPage:
    """The page is no snapshot, but has every version that exists throughout."""
    await state.registry.require_vouched_for()
    catalog, keys = state.catalog, request.keys
    check_listing(keys)
    cursor = keys.after, await _first_sequence(catalog, request)
    passed = folder_of(keys.after, keys) if keys.after.startswith(keys.prefix) else None
    versions, folders, parts = list[Manifest](), list[str](), 0
    while True:
        wanted = keys.limit + 1 - len(versions) - len(folders)
        wanted = min(wanted, _PEEK_ITEMS) if passed else wanted
        found, cursor, exhausted = await _following(catalog, keys, cursor, passed, wanted)
        for manifest in found:
            folder = folder_of(manifest.key, keys)
            if folder is None or folder != passed:
                if len(versions) + len(folders) == keys.limit or parts >= MAX_PARTS:
                    return await _page(catalog, versions, folders, more=True)
                if folder is None:
                    versions.append(manifest)
                    parts += len(manifest.parts)  # Which bounds the size of the reply.
                else:
                    folders.append(folder)
            passed = folder
        if exhausted:
            if not (versions or folders):
                await committed.require_joined(state)
            return await _page(catalog, versions, folders, more=False)
        if passed and not cursor[0].startswith(passed):
            passed = None


async def _first_sequence(catalog: Catalog, request: api.ListVersions) -> int:
    keys, version = request.keys, request.after_version
    if request.after_sequence is not None:
        return request.after_sequence
    if not (version and keys.after):
        return _LAST_OF_A_KEY
    if manifest := await _find(catalog, keys.bucket, keys.after, version):
        return manifest.sequence
    ended = await catalog.get(ENDED, version)
    return ended.deletion.manifest.sequence if ended and ended.deletion else _FIRST_OF_A_KEY


async def _following(
    catalog: Catalog, keys: ListObjects, cursor: _Cursor, folder: str | None, count: int
) -> tuple[list[Manifest], _Cursor, bool]:
    """Returns the versions after `cursor`, or after all of `folder` if that is given.

    Also returns how far it has looked, and whether that was the end. OBJECTS is read before
    VERSIONS, so a key that gains a history in between is found twice and not missed.
    """
    root, (key, below) = f"{keys.bucket}/", cursor
    prefix, skip = root + keys.prefix, folder is not None
    current = await catalog.page(OBJECTS, count, prefix, root + (folder or key), skip)
    # The cursor's own key can have more only if its version has been deleted since.
    again = await catalog.get(OBJECTS, root + key) if below and not skip else None
    after = (
        history.escaped(root + folder) if folder else history.entry_name(keys.bucket, key, below)
    )
    entries = await catalog.page(VERSIONS, count, history.escaped(prefix), after, skip)
    ends: list[_Cursor] = []
    if len(current) == count:
        ends.append((current[-1][0].removeprefix(root), _LAST_OF_A_KEY))
    if len(entries) == count:
        ends.append(history.parse_entry(entries[-1][0]))
    end = min(ends, key=_order, default=None)
    ids = {each.version for _, each in current} | {each.version for _, each in entries}
    if again and key.startswith(keys.prefix):
        ids.add(again.version)
    found = filter(None, await catalog.get_many(MANIFESTS, sorted(ids)))
    ordered = sorted(((_order((m.key, m.sequence)), m) for m in found), key=lambda each: each[0])
    within = [m for at, m in ordered if at > _order(cursor) and (end is None or at <= _order(end))]
    return within, end or cursor, end is None


def _order(cursor: _Cursor) -> tuple[bytes, int]:
    return cursor[0].encode(), -cursor[1]


async def _page(
    catalog: Catalog, manifests: list[Manifest], folders: list[str], *, more: bool
) -> api.VersionPage:
    names = list(dict.fromkeys(f"{each.bucket}/{each.key}" for each in manifests))
    heads = dict(zip(names, await catalog.get_many(HISTORIES, names), strict=True))
    listed = (
        api.ListedVersion(each, latest=head is None or head.newest == each.version)
        for each in manifests
        for head in [heads[f"{each.bucket}/{each.key}"]]
    )
    return api.VersionPage(tuple(listed), tuple(folders), more)


ENDPOINTS: Endpoints = (
    Endpoint(api.OPEN_VERSION, open_version),
    Endpoint(api.LIST_VERSIONS, list_versions),
)
