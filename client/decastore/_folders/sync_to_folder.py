"""Makes the files of a folder match the objects under a prefix.

One pass merges a listing with a walk of the folder, and fetches what differs. A file gets its
object's time before it gets its name, so a sync that was cut finds its finished work unchanged.

A file is deleted only on evidence that its object is gone:

- A prefix with no objects may be mistyped, and raises NotFound before anything is touched.
- Deletes come last, and only if the listing reached its end and nothing failed.
- What is excluded is seen on neither side.
- Only regular files are deleted, never through a link, and only if they are as the walk saw them.

A key can need a folder where a doomed file is, or the reverse. It is fetched after the deletes.
"""

import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from decastore._folders.attributes import Attributes
from decastore._folders.comparison import paired, same_content
from decastore._folders.download import Downloader
from decastore._folders.lanes import batches
from decastore._folders.spool import Spool
from decastore._folders.target import Target, identity_of
from decastore._folders.threads import each_in_thread
from decastore._folders.walk import EMPTY_FOLDER, Entry, LeftOut, LocalFile, walk
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.formats.records import Manifest

_Extra = tuple[str, int, int, int]
"""The name of a file that has no object, followed by its inode, size and time."""
_NewMode = tuple[str, int, int]
"""The name and size of a file, and the mode that it should have."""


class SyncToFolder:
    def __init__(self, downloader: Downloader, *, delete: bool) -> None:
        self._downloader = downloader
        self._scope, self._tally, self._root = downloader.scope, downloader.tally, downloader.root
        self._target = Target(downloader.root)
        self._delete = delete

    async def run(self) -> None:
        blocked: list[OpenedObject] = []
        first_pass = replace(self._downloader, blocked=blocked if self._delete else None)
        with Spool[_Extra]() as extras, Spool[_NewMode]() as new_modes:
            await first_pass.get_objects(self._differing(extras, new_modes))
            await self._set_modes(new_modes)
            if self._tally.failed_count:
                self._tally.deletes_withheld = extras.count
            else:
                await self._delete_all(extras)
        if self._downloader.dry_run and not self._tally.failed_count:
            for manifest in (opened.manifest for opened in blocked):
                path = self._path_of(self._scope.name_of(manifest.key))
                self._tally.done("get", manifest.key, manifest.size_bytes, path)
        elif blocked:
            for opened in () if self._tally.failed_count else blocked:
                self._target.remove_if_only_folders(self._scope.name_of(opened.manifest.key))
            await self._downloader.get_objects(_each(blocked))

    async def _differing(
        self, extras: Spool[_Extra], new_modes: Spool[_NewMode]
    ) -> AsyncGenerator[OpenedObject, None]:
        objects = self._downloader.placeable(self._scope.objects(self._downloader.session))
        entries = walk(self._root, self._scope.exclusions)
        async with aclosing(paired(entries, objects, self._scope.prefix)) as pairs:
            async for entry, opened in pairs:
                if opened is None:
                    if entry and self._delete:
                        self._note_extra(entry, extras)
                elif isinstance(entry, LocalFile) and same_content(entry, opened.manifest):
                    self._compare_modes(entry, opened.manifest, new_modes)
                else:
                    yield opened

    def _note_extra(self, entry: Entry, extras: Spool[_Extra]) -> None:
        key = self._scope.prefix + entry.name.removesuffix("/")
        if isinstance(entry, LocalFile) and not entry.is_link:
            extras.add((entry.name, *identity_of(entry.status)))
        elif isinstance(entry, LeftOut) and isinstance(entry.why, OSError):
            if not isinstance(entry.why, FileNotFoundError):
                self._tally.fail(key, entry.why, entry.path)
        elif isinstance(entry, LocalFile) or entry.why != EMPTY_FOLDER:
            self._tally.skip(
                key, "it has no object, but only regular files are deleted", entry.path
            )

    def _compare_modes(
        self, file: LocalFile, manifest: Manifest, new_modes: Spool[_NewMode]
    ) -> None:
        wanted = Attributes.of_object(manifest)
        if wanted.mode is None or wanted.same_mode(file.status) or file.is_link:
            self._tally.unchanged += 1
        else:
            new_modes.add((file.name, manifest.size_bytes, wanted.mode))

    async def _set_modes(self, new_modes: Spool[_NewMode]) -> None:
        def set_mode(new: _NewMode) -> bool:
            name, _, mode = new
            return self._downloader.dry_run or self._target.set_mode(name, mode)

        async for batch in batches(new_modes.items(), lambda _: 0):
            for (name, size_bytes, _), result in await each_in_thread(batch, set_mode):
                key, path = self._scope.prefix + name, self._path_of(name)
                if isinstance(result, Exception):
                    self._tally.fail(key, result, path)
                elif result:
                    self._tally.done("update", key, size_bytes, path)
                else:
                    self._tally.unchanged += 1

    async def _delete_all(self, extras: Spool[_Extra]) -> None:
        def delete(extra: _Extra) -> bool:
            return self._downloader.dry_run or self._target.delete(extra[0], extra[1:])

        async for batch in batches(extras.items(), lambda _: 0):
            for (name, _, size_bytes, _), result in await each_in_thread(batch, delete):
                key, path = self._scope.prefix + name, self._path_of(name)
                if result is True or isinstance(result, FileNotFoundError):
                    self._tally.done("delete", key, size_bytes, path)
                elif isinstance(result, Exception):
                    self._tally.fail(key, result, path)
                else:
                    self._tally.skip(key, "it changed during the sync, and is kept", path)

    def _path_of(self, name: str) -> str:
        return os.path.join(self._root, name)


async def _each(objects: list[OpenedObject]) -> AsyncGenerator[OpenedObject, None]:
    for opened in objects:
        yield opened
