"""Stores many objects, from files or from memory. Small ones share packs."""

import os
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from decastore._bulk.writer import SmallObject, put_small
from decastore._data.object_writer import put_object
from decastore._data.sources import Data
from decastore._folders.attributes import metadata_of
from decastore._folders.lanes import Throttle, batches, by_size
from decastore._folders.scope import Scope
from decastore._folders.small_files import open_regular, read_small_file
from decastore._folders.tally import Tally
from decastore._folders.walk import Entry, LeftOut, LocalFile, walk
from decastore._pacing import PacedSource
from decastore._results import PutResult
from decastore._session import Session
from decastore_protocol.api.coordinator import BeginUpload
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.limits import PACK_BELOW_BYTES, check_key
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime.tasks import in_own_thread

Pairs = Mapping[str, Bytes] | Iterable[tuple[str, Bytes]] | AsyncIterable[tuple[str, Bytes]]


@dataclass(frozen=True)
class Uploader:
    session: Session
    scope: Scope
    tally: Tally
    throttle: Throttle
    metadata: Mapping[str, str]
    require_full: bool
    dry_run: bool = False
    keep_attributes: bool = False
    encrypt: bool = False

    async def put_folder(self, root: str) -> None:
        async def files() -> AsyncGenerator[LocalFile, None]:
            async with aclosing(walk(root, self.scope.exclusions)) as entries:
                async for entry in entries:
                    if file := self.storable(entry):
                        yield file

        await self.put_files(files())

    def storable(self, entry: Entry) -> LocalFile | None:
        """Returns the entry if it can be an object, and otherwise records why not."""
        key = self.scope.prefix + entry.name.removesuffix("/")
        if not isinstance(entry, LeftOut):
            try:
                check_key(key)
            except InvalidRequest as error:
                self.tally.fail(key, InvalidRequest(f"{entry.path}: {error}"), entry.path)
            else:
                return entry
        elif isinstance(entry.why, str):
            self.tally.skip(key, entry.why, entry.path)
        else:
            self.tally.fail(key, entry.why, entry.path)
        return None

    async def put_files(self, files: AsyncGenerator[LocalFile, None]) -> None:
        if not self.dry_run:
            await by_size(files, _size_of, self._put_small_files, self._put_file, self.throttle)
            return
        async with aclosing(files):
            async for file in files:
                self.tally.done("put", self.scope.prefix + file.name, _size_of(file), file.path)

    async def put_pairs(self, pairs: Pairs) -> None:
        """Of two objects with one key the later wins, whatever their sizes."""
        under_way = Counter[str]()
        overtaking: list[tuple[str, bytes]] = []

        async def put_large(key: str, data: bytes) -> None:
            with self.tally.attempt(key):
                self.tally.stored(await self._put(key, data, self.metadata))

        async def small() -> AsyncGenerator[SmallObject, None]:
            """Ends early at a large object that must wait for a small one with its key."""
            async for key, data in remaining:
                if len(data) < PACK_BELOW_BYTES:
                    under_way[key] += 1
                    yield SmallObject(
                        self.scope.bucket, key, data, self.metadata, encrypt=self.encrypt
                    )
                elif key in under_way:
                    overtaking.append((key, data))
                    return
                else:
                    await put_large(key, data)

        async with aclosing(self._checked(pairs)) as remaining:
            while True:
                async with aclosing(small()) as objects, aclosing(self._pack(objects)) as results:
                    async for each, result in results:
                        under_way[each.key] -= 1
                        if not under_way[each.key]:
                            del under_way[each.key]
                        self._record(each.key, result)
                if not overtaking:
                    return
                await put_large(*overtaking.pop())

    async def _checked(self, pairs: Pairs) -> AsyncGenerator[tuple[str, bytes], None]:
        async for key, data in pairs if isinstance(pairs, AsyncIterable) else _iterate(pairs):
            try:
                check_key(key)
                if not isinstance(data, Bytes):
                    raise InvalidRequest(
                        f"Cannot put a {type(data).__name__} as {quoted(key)}. Give bytes."
                    )
            except InvalidRequest as error:
                self.tally.fail(key, error)
            else:
                yield key, bytes(data)  # The caller may use its buffer again for the next.

    async def _put_small_files(self, files: AsyncIterable[LocalFile]) -> None:
        paths: dict[str, str] = {}

        async def read() -> AsyncGenerator[SmallObject, None]:
            async for batch in batches(files, _size_of):
                contents = await in_own_thread(partial(_read_all, batch))
                for file, content in zip(batch, contents, strict=True):
                    key = self.scope.prefix + file.name
                    if isinstance(content, OSError):
                        self.tally.fail(key, content, file.path)
                    elif content is None:
                        await self._put_file(file)
                    else:
                        data, status = content
                        paths[key] = file.path
                        yield SmallObject(
                            self.scope.bucket,
                            key,
                            data,
                            self._metadata_for(status),
                            encrypt=self.encrypt,
                        )

        async with aclosing(read()) as objects, aclosing(self._pack(objects)) as results:
            async for each, result in results:
                self._record(each.key, result, paths.pop(each.key))

    async def _put_file(self, found: LocalFile) -> None:
        key = self.scope.prefix + found.name
        with self.tally.attempt(key, found.path):
            async with self.session.file_slots:
                file, status = open_regular(found.path)
                with file:
                    result = await self._put(key, file, self._metadata_for(status))
            self.tally.stored(result, found.path)

    async def _put(self, key: str, data: Data, metadata: Mapping[str, str]) -> PutResult:
        with self.tally.transferring() as progress:
            return await put_object(
                self.session,
                BeginUpload(self.scope.bucket, key),
                PacedSource(data, self.throttle.limiter),
                metadata,
                require_full=self.require_full,
                progress=progress,
                encrypt=self.encrypt,
            )

    def _pack(
        self, objects: AsyncIterable[SmallObject]
    ) -> AsyncGenerator[tuple[SmallObject, PutResult | DecastoreError], None]:
        jobs = self.throttle.jobs
        put = partial(put_small, self.session, require_full=self.require_full, jobs=jobs)
        return self.throttle.in_bulk(objects, lambda each: len(each.data), put)

    def _record(
        self, key: str, result: PutResult | DecastoreError, path: str | None = None
    ) -> None:
        if isinstance(result, DecastoreError):
            self.tally.fail(key, result, path)
        else:
            self.tally.stored(result, path)

    def _metadata_for(self, status: os.stat_result) -> Mapping[str, str]:
        return {**self.metadata, **metadata_of(status)} if self.keep_attributes else self.metadata


def _size_of(file: LocalFile) -> int:
    return file.status.st_size


def _read_all(files: list[LocalFile]) -> list[tuple[bytes, os.stat_result] | OSError | None]:
    contents: list[tuple[bytes, os.stat_result] | OSError | None] = []
    for file in files:
        try:
            contents.append(read_small_file(file.path))
        except OSError as error:
            if error.errno and not error.filename:
                error.filename = file.path
            contents.append(error)
    return contents


async def _iterate(
    pairs: Mapping[str, Bytes] | Iterable[tuple[str, Bytes]],
) -> AsyncGenerator[tuple[str, Bytes], None]:
    for pair in pairs.items() if isinstance(pairs, Mapping) else pairs:
        yield pair
