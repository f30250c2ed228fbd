"""A node's copy of the store's registry. Every method blocks on the disk."""

from contextlib import suppress

from decastore_node.folder import DataFolder
from decastore_protocol.errors import CorruptData, InvalidRequest
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Id
from decastore_protocol.formats.registry import Registry
from decastore_protocol.limits import MAX_REQUEST_BYTES

REGISTRY_FORMAT = 1

_PATH = "registry"
_ENVELOPE = Envelope("registry", b"DECAREGY", REGISTRY_FORMAT, 2 * MAX_REQUEST_BYTES)


class RegistryFile:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder

    def read(self) -> Registry:
        with self._folder.locked(_PATH):
            return self._load(self._folder.identity.store or "")

    def merge(self, given: Registry) -> Registry:
        """Merges `given` into the stored copy, durably, and returns the result."""
        if given.store != self._folder.identity.store:
            raise InvalidRequest("The registry belongs to another store.")
        with self._folder.locked(_PATH):
            stored = self._load(given.store)
            if (merged := stored.merged(given)) != stored:
                self._folder.write(_PATH, [_ENVELOPE.wrap(merged)])
            else:  # The file may have been renamed into place just before a crash, and not synced.
                self._folder.disk.sync_folder("")
        if merged.descriptor:
            self._folder.mark_as_format_2()
        return merged

    def _load(self, store: Id) -> Registry:
        """Empty if the file is missing or unreadable. The next merge then writes it anew."""
        with suppress(OSError, CorruptData), self._folder.disk.open(_PATH) as file:
            stored = _ENVELOPE.unwrap(
                file.read(0, min(file.size(), 3 * MAX_REQUEST_BYTES)), Registry
            )
            if stored.store == store:
                return stored
        return Registry(store)
