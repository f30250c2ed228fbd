"""The seals (commit records) in a data folder. Every method blocks on the disk, and is thread-safe.

The seal of a packed object is a row of the table, and any other is a file. A version can have both
for a while, as when it has just been packed. Reads then combine the two by the rule that each
follows by itself: a tombstone outranks a seal, and otherwise the higher generation holds. So the
order in which records arrive does not matter, and no lock has to span both.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from decastore_node.disk_errors import is_unreadable
from decastore_node.folder import DataFolder
from decastore_node.listing import incomplete_listing_error
from decastore_node.seal_files import SealFiles
from decastore_node.seal_table import TABLE_FILE, SealTable
from decastore_protocol.api.node import FoundSeal, PutSeal, SealName, SealPage, SealScan
from decastore_protocol.errors import InvalidRequest

_CURSOR = re.compile(r"(?:seals/[0-9a-f]{2}/)?([0-9a-f]{32})?(?:\.deleted)?")
"""A version, or the path that a node of the first release gave before it was restarted."""


class Seals:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._files = SealFiles(folder)
        self.table = SealTable(folder)

    def put(self, orders: Sequence[PutSeal]) -> None:
        """Stores seals and tombstones durably."""
        if any(order.seal.store != self._folder.identity.store for order in orders):
            raise InvalidRequest("The seal belongs to another store.")
        if packed := [order for order in orders if order.seal.manifest.packed]:
            self.table.put(packed)
        for order in orders:
            manifest = order.seal.manifest
            if not manifest.packed:
                self._files.put(order.seal, deleted=order.deleted)
            elif manifest.generation:  # It may have been loose. A file that stays does no harm.
                with suppress(OSError):
                    self._files.drop_outdated(manifest.version, manifest.generation)

    def read(self, versions: Sequence[str]) -> list[FoundSeal]:
        try:
            rows = self.table.read(versions)
        except OSError as error:
            if not is_unreadable(error):
                raise
            rows = [FoundSeal("corrupt")] * len(versions)
        return [_combined(self._files.read(v), row) for v, row in zip(versions, rows, strict=True)]

    def bury(self, versions: Sequence[str]) -> None:
        for version in versions:  # First, since a rename works on a full disk.
            self._files.bury(version)
        self.table.bury(versions)

    def drop(self, names: Sequence[SealName]) -> int:
        """Removes seals or tombstones, and returns the bytes freed."""
        return sum(map(self._files.drop, names)) + self.table.drop(names)

    def drop_outdated(self, generations: Mapping[str, int]) -> None:
        for version, generation in generations.items():
            self._files.drop_outdated(version, generation)
        self.table.drop_outdated(generations)

    def page(self, after: str, limit: int, after_version: str | None = None) -> SealPage:
        """Returns a page of names. Raises Unreachable if it would have to skip some."""
        scan = self.scan(after, limit, after_version)
        if scan.unreadable:
            raise incomplete_listing_error(self._folder.name, scan.unreadable)
        return scan.page

    def scan(self, after: str, limit: int, after_version: str | None = None) -> SealScan:
        """A version's seal and tombstone are never parted, so a limit of 1 can give 2 names."""
        self._folder.require_present()
        start, unreadable = max(_version_in(after), _version_in(after_version or "")), list[str]()
        # Files first: a seal that is packed meanwhile leaves them only once it is in the table.
        found = set(self._files.names_after(start, limit + 1, unreadable))
        try:
            found.update(self.table.names_after(start, limit + 1))
        except OSError as error:
            if not is_unreadable(error):
                raise
            unreadable.append(TABLE_FILE)
        names = sorted(found, key=lambda name: (name.version, name.deleted))
        if len(names) <= limit:
            return SealScan(SealPage(tuple(names), None), tuple(unreadable))
        page = [name for name in names[:limit] if name.version != names[limit].version] or names[:2]
        return SealScan(SealPage(tuple(page), page[-1].version), tuple(unreadable))


def _combined(file: FoundSeal, row: FoundSeal) -> FoundSeal:
    seals = filter(None, (file.seal, row.seal))
    latest = max(seals, key=lambda seal: seal.manifest.generation, default=None)
    if "deleted" in (file.state, row.state):
        return FoundSeal("deleted", latest)
    if latest:
        return FoundSeal("sealed", latest)
    return FoundSeal("corrupt" if "corrupt" in (file.state, row.state) else "missing")


def _version_in(cursor: str) -> str:
    if (match := _CURSOR.fullmatch(cursor)) is None:
        raise InvalidRequest("The listing cannot go on from there. Give the `next` of a page.")
    return match[1] or ""
