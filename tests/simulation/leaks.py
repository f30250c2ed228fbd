"""The end of a seed: the disks must hold what is live, and nothing else."""

from collections import Counter

from decastore_node.seal_table import TABLE_FILE
from decastore_protocol.formats.shard import decode_head, head_size
from tests.simulation.platters import Chunks
from tests.simulation.seals import seals_on

PERMANENT_FILES = {"charter", "identity.json", "registry", "seals.reserve", TABLE_FILE}
DAMAGED_TABLE = f"{TABLE_FILE}.damaged"
"""It is kept until an operator deletes it."""
MAX_PACK_RUNS = 3


async def require_no_leak(store):
    admin = store.client()
    found = await admin.scrub(dry_run=True)
    assert (found.corrupt, found.missing) == (0, 0), found.findings
    if any(manifest.packed for manifest in _live(store)):
        await _compact(store)
    if store.audit is False:
        await admin.gc(grace=0, audit=False)
        _require_nothing_deleted(store)
    assert (await admin.gc(grace=0)).shards_unknown == 0
    keys = [found.key async for found in admin.list()]
    assert keys == sorted(key for key in store.keys if store.model.possible(key) != {None})
    assert keys == sorted(manifest.key for manifest in _live(store))
    _require_nothing_deleted(store)
    await _require_only_live_chunks(store)
    for key in keys:
        with store.model.writing(key, None):
            await admin.delete(key)
    await admin.gc(grace=0, audit=store.audit)
    _require_nothing_deleted(store)
    for node in store.nodes:
        left = {path for path, _ in node.platter.files()} - PERMANENT_FILES - {DAMAGED_TABLE}
        assert not left, f"{node.name} still has {sorted(left)}."


async def require_only_live_versions(store):
    """For a store whose keys have histories, before those are removed."""
    await _compact(store)
    await store.client().gc(grace=0)
    _require_nothing_deleted(store)


async def _compact(store):
    """One run must empty every thinned pack. By merging it may thin others, for a later run."""
    for _ in range(MAX_PACK_RUNS):
        thinned, report = _thinned_packs(store), await store.client().pack()
        assert not report.unrecoverable and not report.left_undone, report
        left = thinned & _thinned_packs(store)
        assert not left, f"The packs {sorted(left)} were not compacted."
        if not _thinned_packs(store):
            return


def _thinned_packs(store):
    extents = {manifest.extents[0] for manifest in _live(store) if manifest.packed}
    live_bytes = Counter()
    for extent in extents:
        live_bytes[extent.blob] += extent.size_bytes
    return {each.blob for each in extents if live_bytes[each.blob] != each.part.size_bytes}


def _require_nothing_deleted(store):
    """No blob, no byte of a pack, no seal and no tombstone is left of a version that has ended."""
    unused = sorted(store.oracle.unused_blobs())
    assert not unused, f"gc has not freed {unused}, which are out of use."
    assert not _thinned_packs(store), f"The packs {_thinned_packs(store)} keep deleted bytes."
    for node in store.nodes:
        sealed = {seal.version for seal in seals_on(node)}
        ended = sorted(sealed.difference(manifest.version for manifest in _live(store)))
        assert not ended, f"{node.name} still has seals or tombstones of {ended}."


async def _require_only_live_chunks(store):
    files = [(path, file.data) for node in store.nodes for path, file in node.platter.files()]
    shards = [data for path, data in files if path.startswith("shards")]
    assert all(len(data) == head_size(data) + decode_head(data).chunks_bytes for data in shards)
    held_bytes = sum(decode_head(data).chunks_bytes for data in shards)
    users = {manifest.blobs: manifest for manifest in _live(store)}.values()
    live_bytes = sum([await _stored_bytes(store, manifest) for manifest in users])
    assert held_bytes == live_bytes, f"The nodes hold {held_bytes} bytes for {live_bytes} live."


async def _stored_bytes(store, manifest):
    """Of the version's whole blob. `stat` gives only an object's share of a pack."""
    if not manifest.packed:
        return (await store.client().stat(manifest.key)).stored_bytes
    [extent] = manifest.extents
    return Chunks.find(extent.blob, extent.part.size_bytes, store.nodes).stored_bytes()


def _live(store):
    return list(store.coordinator.engine.manifests.values())
