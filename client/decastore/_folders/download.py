"""Fetches many objects into a folder. A file appears under its name only once it is whole."""

import os
from collections.abc import AsyncGenerator, AsyncIterable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO

from decastore._bulk.reader import read_small
from decastore._data.files import drafting, write_all
from decastore._data.object_reader import ObjectReader
from decastore._folders.attributes import Attributes
from decastore._folders.lanes import Channel, Throttle, batches, by_size
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._folders.target import InTheWay, Target, is_plain_path, unplaceable
from decastore._folders.threads import each_in_thread
from decastore._session import Session
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.errors import DecastoreError
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime.tasks import together

QUEUED_BATCHES = 2

_Fetched = tuple[OpenedObject, bytes]


@dataclass(frozen=True)
class Downloader:
    session: Session
    scope: Scope
    root: str
    tally: Tally
    throttle: Throttle
    dry_run: bool = False
    keep_attributes: bool = False
    blocked: list[OpenedObject] | None = None
    """If given, it collects the objects that have a file or folder in their way, unreported."""

    async def placeable(
        self, objects: AsyncGenerator[OpenedObject, None]
    ) -> AsyncGenerator[OpenedObject, None]:
        """Yields those of a listing whose keys can be paths, and records why the others cannot.

        Of the keys `a` and `a/b` only one can be a file, and it is always `a`.
        """
        files: list[str] = []  # The keys so far with which the present one begins.
        async with aclosing(objects):
            async for opened in objects:
                key = opened.manifest.key
                while files and not key.startswith(files[-1]):
                    files.pop()
                if self.keep_attributes and key.endswith("/") and not _size_of(opened):
                    self.tally.skip(key, "it only marks a folder")
                elif not is_plain_path(self.scope.name_of(key)):
                    self.tally.fail(key, unplaceable(key, "it is not a plain relative path"))
                elif above := next((file for file in files if key[len(file)] == "/"), None):
                    self.tally.fail(key, unplaceable(key, f"{quoted(above)} is an object too"))
                else:
                    files.append(key)
                    yield opened

    async def get_objects(self, objects: AsyncGenerator[OpenedObject, None]) -> None:
        """Fetches objects that have passed `placeable`."""
        if not self.dry_run:
            await by_size(objects, _size_of, self._get_small, self._get_one, self.throttle)
            return
        async with aclosing(objects):
            async for batch in batches(objects, lambda _: 0):
                check = partial(self._prepare, Target(self.root, dry_run=True))
                for opened, result in await each_in_thread(batch, check):
                    self._record(opened, result if isinstance(result, Exception) else None)

    async def _get_small(self, objects: AsyncIterable[OpenedObject]) -> None:
        fetched = Channel[list[_Fetched]](QUEUED_BATCHES)

        async def read(wanted: AsyncIterable[OpenedObject]) -> AsyncGenerator[list[_Fetched], None]:
            async with aclosing(
                read_small(self.session, wanted, jobs=self.throttle.jobs)
            ) as results:
                async for batch in batches(results, lambda result: _size_of(result[0])):
                    for opened, data in batch:
                        if isinstance(data, DecastoreError):
                            self._record(opened, data)
                    yield [(opened, data) for opened, data in batch if isinstance(data, bytes)]

        async def fetch() -> None:
            async with aclosing(self.throttle.in_bulk(objects, _size_of, read)) as read_batches:
                async for batch in read_batches:
                    await fetched.send(batch)
            await fetched.close()

        async def write() -> None:
            async for batch in fetched:
                write_one = partial(self._write_small, Target(self.root))
                for (opened, _), error in await each_in_thread(batch, write_one):
                    self._record(opened, error)

        await together([fetch(), write()])

    def _write_small(self, target: Target, fetched: _Fetched) -> None:
        opened, data = fetched
        with self._writing(opened.manifest, self._prepare(target, opened)) as file:
            rest = memoryview(data)
            while rest:
                rest = rest[file.write(rest) :]

    async def _get_one(self, listed: OpenedObject) -> None:
        try:
            # It may have waited long for its turn, so the key is opened again.
            reader = await ObjectReader.open(
                self.session, self.scope.bucket, listed.manifest.key, 0
            )
            async with self.session.file_slots:
                old = self._prepare(Target(self.root), listed)
                with self._writing(reader.manifest, old) as file:
                    await self._copy(reader, file)
        except (DecastoreError, OSError) as error:
            self._record(listed, error)
        else:
            self.tally.done(
                "get", reader.info.key, reader.info.size, self._path_of(reader.manifest)
            )

    async def _copy(self, reader: ObjectReader, file: IO[bytes]) -> None:
        done_bytes = 0
        with self.tally.transferring() as progress:
            async with aclosing(reader.views(range(reader.info.size))) as views:
                async for view in views:
                    await self.throttle.limiter.admit(len(view))
                    await write_all(file, view)
                    done_bytes += len(view)
                    progress(done_bytes, None)

    def _prepare(self, target: Target, opened: OpenedObject) -> os.stat_result | None:
        return target.prepare(self.scope.name_of(opened.manifest.key), opened.manifest.key)

    @contextmanager
    def _writing(self, manifest: Manifest, old: os.stat_result | None) -> Iterator[IO[bytes]]:
        attributes = Attributes.of_object(manifest) if self.keep_attributes else None
        has_mode = attributes is not None and attributes.mode is not None
        with drafting(self._path_of(manifest), old, private=has_mode) as file:
            yield file
            if attributes:
                attributes.apply(file.fileno())

    def _record(self, opened: OpenedObject, error: Exception | None) -> None:
        key, path = opened.manifest.key, self._path_of(opened.manifest)
        if error is None:
            self.tally.done("get", key, _size_of(opened), path)
        elif isinstance(error, InTheWay) and self.blocked is not None:
            self.blocked.append(opened)
        else:
            self.tally.fail(key, error, path)

    def _path_of(self, manifest: Manifest) -> str:
        return os.path.join(self.root, self.scope.name_of(manifest.key))


def _size_of(opened: OpenedObject) -> int:
    return opened.manifest.size_bytes
