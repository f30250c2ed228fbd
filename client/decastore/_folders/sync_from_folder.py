"""Makes the objects under a prefix match the files of a folder.

One pass merges a walk of the folder with a listing, and puts what differs. Each object carries its
file's time, so a sync that was cut finds its finished work unchanged the next time.

An object is deleted only on evidence that its file is gone:

- Deletes come last, and only if nothing failed. A file that was renamed is therefore stored under
  its new key before the old one goes.
- What is excluded is seen on neither side.
- A link or a special file protects the object of its name and all under it. So does a folder that
  cannot be read.
- A folder with nothing at all in it may be a disk that is not mounted, and is refused.
- Just before its delete, each name is looked for once more.
- Only the version that was listed is deleted, so another client's later put survives.
"""

import os
import stat
from collections.abc import AsyncGenerator
from contextlib import aclosing

from decastore._bulk.copier import Copy, copy_objects
from decastore._bulk.deleter import delete_objects
from decastore._folders.attributes import Attributes, metadata_of
from decastore._folders.comparison import paired, same_content
from decastore._folders.lanes import MAX_QUEUED, Channel
from decastore._folders.spool import Spool
from decastore._folders.target import is_plain_path
from decastore._folders.upload import Uploader
from decastore._folders.walk import EMPTY_FOLDER, LeftOut, LocalFile, walk
from decastore_protocol.errors import Conflict, DecastoreError, NotFound
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import counted, quoted
from decastore_protocol.runtime.tasks import together

_Extra = tuple[str, str, int]
"""The key, version and size of an object that has no file."""


class SyncFromFolder:
    def __init__(self, uploader: Uploader, root: str, *, delete: bool) -> None:
        self._uploader = uploader
        self._session, self._scope, self._tally = uploader.session, uploader.scope, uploader.tally
        self._root = root
        self._delete = delete
        self._new_modes = Channel[Copy](MAX_QUEUED)
        self._protected: set[str] = set()

    async def run(self) -> None:
        with os.scandir(self._root) as scan:
            is_empty = next(scan, None) is None
        with Spool[_Extra]() as extras:
            await together(
                [self._uploader.put_files(self._differing(extras)), self._update_modes()]
            )
            if is_empty and extras.count:
                raise DecastoreError(
                    f"{self._root} is empty, as a disk is that is not mounted, so the "
                    f"{counted(extras.count, 'object')} under {quoted(self._scope.prefix)} stayed. "
                    "Check the path. To delete them, use: decastore rm -r"
                )
            if self._tally.failed_count:
                self._tally.deletes_withheld = extras.count
            else:
                await self._delete_all(extras)

    async def _differing(self, extras: Spool[_Extra]) -> AsyncGenerator[LocalFile, None]:
        entries = walk(self._root, self._scope.exclusions)
        objects = self._scope.objects(self._session, required=False)
        async with aclosing(paired(entries, objects, self._scope.prefix)) as pairs:
            async for entry, opened in pairs:
                manifest = opened.manifest if opened else None
                if isinstance(entry, LeftOut) and entry.why != EMPTY_FOLDER:
                    self._protected.add(entry.name.removesuffix("/"))
                if entry is None:
                    if manifest and self._delete and not self._is_protected(manifest):
                        extras.add((manifest.key, manifest.version, manifest.size_bytes))
                elif file := self._uploader.storable(entry):
                    if manifest and same_content(file, manifest):
                        await self._compare_modes(file, manifest)
                    else:
                        yield file
        await self._new_modes.close()

    def _is_protected(self, manifest: Manifest) -> bool:
        name = self._scope.name_of(manifest.key)
        parts = name.split("/")
        if any("/".join(parts[:depth]) in self._protected for depth in range(len(parts) + 1)):
            return True
        # S3 tools mark a folder with an empty object, which stays as long as the folder does.
        is_marker = manifest.key.endswith("/") and not manifest.size_bytes
        return is_marker and os.path.isdir(f"{self._root}/{name}")

    async def _compare_modes(self, file: LocalFile, manifest: Manifest) -> None:
        if Attributes.of_object(manifest).same_mode(file.status):
            self._tally.unchanged += 1
        elif self._uploader.dry_run:
            self._tally.done("update", manifest.key, manifest.size_bytes, file.path)
        else:
            metadata = {**manifest.metadata, **metadata_of(file.status)}
            await self._new_modes.send(Copy(manifest, manifest.bucket, manifest.key, metadata))

    async def _update_modes(self) -> None:
        """Copies each object onto itself with its new metadata."""
        async with aclosing(copy_objects(self._session, self._new_modes)) as results:
            async for copy, result in results:
                path = os.path.join(self._root, self._scope.name_of(copy.key))
                if isinstance(result, DecastoreError):
                    self._tally.fail(copy.key, result, path)
                else:
                    self._tally.done("update", copy.key, result.size, path)

    def _is_back(self, key: str) -> bool:
        """The walk may have been hours ago. A key such as `a//b` or `../c` never has a file."""
        name = self._scope.name_of(key)
        if not is_plain_path(name):
            return False
        try:
            return not stat.S_ISDIR(os.lstat(f"{self._root}/{name}").st_mode)
        except OSError:
            return False

    async def _delete_all(self, extras: Spool[_Extra]) -> None:
        sizes: dict[str, int] = {}

        async def versions() -> AsyncGenerator[tuple[str, str, str], None]:
            async for key, version, size_bytes in extras.items():
                if self._is_back(key):
                    self._tally.skip(key, "its file has appeared during the sync, and it is kept")
                elif self._uploader.dry_run:
                    self._tally.done("delete", key, size_bytes)
                else:
                    sizes[key] = size_bytes
                    yield self._scope.bucket, key, version

        async with aclosing(delete_objects(self._session, versions())) as results:
            async for (_, key, _), error in results:
                size_bytes = sizes.pop(key)
                if error is None or isinstance(error, NotFound):
                    self._tally.done("delete", key, size_bytes)
                elif isinstance(error, Conflict):
                    self._tally.skip(key, "it was put again during the sync, and is kept")
                else:
                    self._tally.fail(key, error)
