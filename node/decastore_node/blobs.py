"""Removes all that a data folder has of a blob, for a gc that works from the catalog."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from decastore_node.disk_errors import ABSENT, is_unreadable
from decastore_node.folder import DataFolder
from decastore_node.shards import AREAS, parse_path
from decastore_protocol.api.node import BlobsDropped, DropBlobs
from decastore_protocol.formats.shard import StripeName

MAX_REMOVALS = 2000
"""In one call, so that it is answered in time however large the blobs are."""


def drop_blobs(data: DataFolder, order: DropBlobs) -> BlobsDropped:
    """Raises OSError if a folder cannot be read or a file cannot be removed."""
    data.require_present()
    shards = size_bytes = 0
    failure: OSError | None = None
    for folder, files in _files_of(data, order.drop):
        with data.keeping(folder):
            for path, name in files:
                if shards == MAX_REMOVALS and not order.dry_run:
                    break
                try:
                    size_bytes += _size(data, path) if order.dry_run else _remove(data, path, name)
                    shards += 1
                except OSError as error:  # One bad file costs only that file.
                    failure = error
            # gc forgets a blob that every node has dropped, so a power cut must not undo this.
            with suppress(FileNotFoundError):
                data.disk.sync_folder(folder)
        if shards == MAX_REMOVALS and not order.dry_run:
            return BlobsDropped(shards, size_bytes, 0, more=True)
    if failure:
        raise failure
    measured = (path for _, files in _files_of(data, order.measure) for path, _ in files)
    measured_bytes = sum(_size(data, path) for path in measured)
    data.require_present()
    return BlobsDropped(shards, size_bytes, measured_bytes, more=False)


def _files_of(
    data: DataFolder, blobs: Iterable[str]
) -> Iterator[tuple[str, list[tuple[str, StripeName]]]]:
    """Yields each folder that has shards of the blobs, with their paths and names."""
    by_prefix: dict[str, set[str]] = defaultdict(set)
    for blob in blobs:
        by_prefix[blob[:2]].add(blob)
    for area in AREAS:
        for prefix in sorted(by_prefix.keys() & data.names(area)):
            folder, wanted = f"{area}/{prefix}", by_prefix[prefix]
            paths = (f"{folder}/{name}" for name in data.names(folder) if name[:32] in wanted)
            if files := [(path, parsed[0]) for path in paths if (parsed := parse_path(path))]:
                yield folder, files


def _remove(data: DataFolder, path: str, name: StripeName) -> int:
    with data.locked(name):
        size_bytes = _size(data, path)
        try:
            data.disk.remove(path)
        except IsADirectoryError:
            data.remove(path)
        return size_bytes


def _size(data: DataFolder, path: str) -> int:
    try:
        with data.disk.open(path) as file:
            return file.size()
    except ABSENT:
        return 0
    except OSError as error:
        if is_unreadable(error):
            return 0
        raise
