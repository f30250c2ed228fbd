"""The index of a key's versions. Every version enters and leaves the catalog through here.

OBJECTS has a key if and only if its newest version is not a delete marker. So whatever lists or
opens objects needs to know nothing of versions.

A key has at most one *null* version, made while versioning was not enabled. If that is all it has,
OBJECTS is its only record. Otherwise it has a *history*: an entry in VERSIONS for each version, the
current one included, and a head in HISTORIES. Every change writes the head, so a transaction that
has read it can rely on a scan of the entries.

None of this depends on the bucket's settings. A rebuild can therefore add versions in any order,
and before it has found the settings.
"""

from msgspec.structs import replace

from decastore_coordinator.catalog.schema import (
    HISTORIES,
    MANIFESTS,
    OBJECTS,
    VERSIONS,
    CurrentVersion,
    DeleteReceipt,
    History,
    VersionEntry,
)
from decastore_coordinator.catalog.tables import Reader, Transaction
from decastore_coordinator.objects.committed import current_manifest, end_committed
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.records import ETAG, Manifest

_MAX_SEQUENCE = 2**63 - 1
_END_OF_KEY = "\0\0"


def escaped(text: str) -> str:
    """A key may hold zero bytes. This keeps the order of keys, and frees two zeros to end one."""
    return text.replace("\0", "\0\1")


def entries_of(bucket: str, key: str) -> str:
    """The prefix of a key's entries in VERSIONS, and of no other key's."""
    return f"{bucket}/{escaped(key)}{_END_OF_KEY}"


def entry_name(bucket: str, key: str, sequence: int) -> str:
    return f"{entries_of(bucket, key)}{_MAX_SEQUENCE - sequence:016x}"


def parse_entry(name: str) -> tuple[str, int]:
    """The key and the sequence number in the name of an entry of VERSIONS."""
    key, _, inverted = name.partition("/")[2].rpartition(_END_OF_KEY)
    return key.replace("\0\1", "\0"), _MAX_SEQUENCE - int(inverted, 16)


async def null_version(reader: Reader, name: str) -> Manifest | None:
    """The null version of `bucket/key`, whether or not it is current."""
    if history := await reader.get(HISTORIES, name):
        return await reader.get(MANIFESTS, history.null) if history.null else None
    return await current_manifest(reader, name)


async def newest_version(reader: Reader, name: str) -> Manifest | None:
    """The newest version of `bucket/key`, which may be a delete marker."""
    if history := await reader.get(HISTORIES, name):
        return await reader.get(MANIFESTS, history.newest)
    return await current_manifest(reader, name)


async def add(transaction: Transaction, manifest: Manifest) -> None:
    """Indexes a version by its sequence number. A null version's predecessor must have ended."""
    name = f"{manifest.bucket}/{manifest.key}"
    history = await transaction.get(HISTORIES, name)
    if history is None and not (manifest.versioned or manifest.marker):
        _show(transaction, name, manifest, has_history=False)
        return
    if history is None and (only := await current_manifest(transaction, name)):
        history = _enter(transaction, None, only)
        _show(transaction, name, only)
    history = _enter(transaction, history, manifest)
    transaction.put(HISTORIES, name, history)
    if history.newest == manifest.version:
        _show(transaction, name, manifest)


async def remove(transaction: Transaction, manifest: Manifest) -> None:
    """Takes a version out of the index. If it was the newest, the one before it takes its place."""
    bucket, key = manifest.bucket, manifest.key
    name = f"{bucket}/{key}"
    if (history := await transaction.get(HISTORIES, name)) is None:
        current = await transaction.get(OBJECTS, name)
        if current and current.version == manifest.version:
            _show(transaction, name, None)
        return
    transaction.delete(VERSIONS, entry_name(bucket, key, manifest.sequence))
    if history.null == manifest.version:
        history = replace(history, null=None)
    if history.newest == manifest.version:
        entry = await transaction.first(VERSIONS, entries_of(bucket, key))
        newest = await transaction.get(MANIFESTS, entry.version) if entry else None
        _show(transaction, name, newest)
        if newest is None:
            transaction.delete(HISTORIES, name)
            return
        history = replace(history, newest=newest.version, sequence=newest.sequence)
    transaction.put(HISTORIES, name, history)


async def end(
    transaction: Transaction, manifest: Manifest, deletion: DeleteReceipt | None = None
) -> None:
    """Takes a version out of the index, and makes it garbage. The caller has checked its lock."""
    await remove(transaction, manifest)
    end_committed(transaction, manifest, deletion)


def _enter(transaction: Transaction, history: History | None, manifest: Manifest) -> History:
    version, sequence = manifest.version, manifest.sequence
    name = entry_name(manifest.bucket, manifest.key, sequence)
    transaction.put(VERSIONS, name, VersionEntry(version, manifest.size_bytes))
    if history is None or history.sequence < sequence:
        history = History(version, sequence, history.null if history else None)
    return history if manifest.versioned else replace(history, null=version)


def _show(
    transaction: Transaction, name: str, newest: Manifest | None, *, has_history: bool = True
) -> None:
    if newest is None or newest.marker:
        transaction.delete(OBJECTS, name)
        return
    attributes = newest.attributes
    rules = BucketRules.from_attributes(attributes) if newest.bucket == SETTINGS_BUCKET else None
    current = CurrentVersion(
        newest.version,
        newest.size_bytes,
        newest.committed_at,
        attributes.get(ETAG),
        rules,
        has_history,
    )
    transaction.put(OBJECTS, name, current)
