"""The end of a seed: the disks must hold what is live, and nothing else."""

from decastore_node.seal_table import TABLE_FILE
from decastore_protocol.formats.shard import decode_head, head_size
from tests.simulation.platters import Chunks
from tests.simulation.seals import seals_on
from tests.simulation.store import KEYS

PERMANENT_FILES = {"charter", "identity.json", "registry", TABLE_FILE}


async def require_no_leak(store):
    admin = store.client()
    found = await admin.scrub(dry_run=True)
    assert (found.corrupt, found.missing) == (0, 0), found.findings
    if any(manifest.packed for manifest in _live(store)):
        report = await admin.pack()
        assert not report.unrecoverable and not report.left_undone, report
    assert (await admin.gc(grace=0)).shards_unknown == 0
    keys = [found.key async for found in admin.list()]
    assert keys == sorted(key for key in KEYS if store.model.possible(key) != {None})
    assert keys == sorted(manifest.key for manifest in _live(store))
    _require_nothing_deleted(store)
    await _require_only_live_chunks(store)
    for key in keys:
        await admin.delete(key)
    await admin.gc(grace=0)
    _require_nothing_deleted(store)
    for node in store.nodes:
        left = {path for path, _ in node.platter.files()} - PERMANENT_FILES
        assert not left, f"{node.name} still has {sorted(left)}."


def _require_nothing_deleted(store):
    """No blob, no byte of a pack, no seal and no tombstone is left of a version that has ended."""
    unused = sorted(store.oracle.unused_blobs())
    assert not unused, f"gc has not freed {unused}, which are out of use."
    extents = {manifest.extents[0] for manifest in _live(store) if manifest.packed}
    for extent in extents:
        live_bytes = sum(each.size_bytes for each in extents if each.blob == extent.blob)
        assert live_bytes == extent.part.size_bytes, f"Pack {extent.blob} keeps deleted bytes."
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
