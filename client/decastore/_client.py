"""The asynchronous client."""

import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing
from pathlib import Path
from typing import IO, Self

from decastore._administration import Administration
from decastore._arguments import DEFAULT_BUCKET, StrPath
from decastore._data.files import replacing, write_all
from decastore._data.object_deleter import delete_object
from decastore._data.object_reader import ObjectReader
from decastore._data.object_writer import put_object
from decastore._data.sources import Data
from decastore._encryption.methods import StoreKeyMethods
from decastore._folders.listing import list_objects
from decastore._folders.methods import FolderMethods
from decastore._pacing import PacedSource, limiter_for
from decastore._recovery import CatalogMethods
from decastore._results import ObjectInfo, Progress, PutResult
from decastore._session import Session
from decastore._settings import load_client_settings
from decastore._versions.methods import VersionMethods
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.reports import ObjectSummary
from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.transport import Transport


class Client(Administration, CatalogMethods, StoreKeyMethods, FolderMethods, VersionMethods):
    """A connection to one store, for use by any number of tasks on one event loop.

    Failures of the store raise a DecastoreError; failures of the caller's files raise OSError.
    """

    def __init__(
        self,
        coordinators: str | Sequence[str],
        token: str,
        *,
        ca_file: StrPath | None = None,
        external: bool = False,
        transport: Transport | None = None,
        cluster: str | None = None,
    ) -> None:
        """Makes a client for the coordinators at these URLs. It connects on its first call.

        `ca_file` holds PEM certificates to trust in the servers. With `external`, nodes are reached
        at the URLs that they advertise for clients outside their network. `cluster` says which
        cluster the client runs in: it then prefers copies there, and repairs count what leaves it.

        `transport` carries every request in place of the built-in HTTP client. The client takes it
        over and closes it in `close`. It does its own TLS, so it cannot be combined with `ca_file`.
        """
        urls = [coordinators] if isinstance(coordinators, str) else coordinators
        if transport is None:
            transport = HttpTransport(Path(ca_file) if ca_file else None)
        elif ca_file:
            raise SettingsError("ca_file has no effect on your own transport. Pass only one.")
        self._session = Session(transport, urls, token, external=external, cluster=cluster)

    @classmethod
    def from_config(cls, path: StrPath | None = None) -> Self:
        """Makes a client from a settings file, by default the one that DECASTORE_CONFIG names.

        With no file, the settings come from variables such as DECASTORE_COORDINATORS.
        """
        settings = load_client_settings(path)
        return cls(
            settings.coordinators,
            settings.credential(),
            ca_file=settings.ca_file,
            external=settings.external,
            cluster=settings.cluster,
        )

    async def close(self) -> None:
        """Closes the client's transport and its connections. `async with` does this for you."""
        await self._session.transport.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def put(
        self,
        key: str,
        data: Data,
        *,
        bucket: str = DEFAULT_BUCKET,
        metadata: Mapping[str, str] | None = None,
        require_full: bool = False,
        encrypt: bool = False,
        rate: int | None = None,
        progress: Progress | None = None,
    ) -> PutResult:
        """Stores bytes, a binary file or an async iterable of bytes, replacing what `key` had.

        Returns once the object is durable. With nodes down, it succeeds if the chunks that were
        stored are enough to decode the object, or with `require_full` only if every chunk was
        stored. Otherwise it raises WriteRefused. If a regular file changes while it is read, it
        raises OSError and commits nothing. `rate` is the most of the object's bytes a second.

        With `encrypt` it is encrypted on the nodes, even if its store and its bucket do not ask
        for that.
        """
        check_bucket(bucket)
        return await put_object(
            self._session,
            api.BeginUpload(bucket, key),
            PacedSource(data, limiter_for(rate)),
            metadata or {},
            require_full=require_full,
            progress=progress,
            encrypt=encrypt,
        )

    async def put_file(
        self,
        key: str,
        path: StrPath,
        *,
        bucket: str = DEFAULT_BUCKET,
        metadata: Mapping[str, str] | None = None,
        require_full: bool = False,
        encrypt: bool = False,
        rate: int | None = None,
        progress: Progress | None = None,
    ) -> PutResult:
        """Stores the file at `path`. In all else it is like `put`."""
        async with self._session.file_slots:
            with open(path, "rb", buffering=0) as file:
                return await self.put(
                    key,
                    file,
                    bucket=bucket,
                    metadata=metadata,
                    require_full=require_full,
                    encrypt=encrypt,
                    rate=rate,
                    progress=progress,
                )

    async def get(
        self,
        key: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        offset: int = 0,
        length: int | None = None,
        version: str | None = None,
    ) -> bytes:
        """Returns the object's bytes, or at most `length` of them from `offset`.

        A negative offset counts from the end. Raises NotFound if there is no such object,
        InvalidRange if the offset is past its end, and DataUnavailable if too many chunks are out
        of reach. `version` names one of the key's versions in place of the current one.
        """
        pieces = self.stream(key, bucket=bucket, offset=offset, length=length, version=version)
        return b"".join([piece async for piece in pieces])

    async def stream(
        self,
        key: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        offset: int = 0,
        length: int | None = None,
        version: str | None = None,
    ) -> AsyncGenerator[bytes, None]:
        """Yields what `get` returns, piece by piece in bounded memory, each after its checksum has
        passed.
        """
        reader = await ObjectReader.open(self._session, bucket, key, offset, version)
        async with aclosing(reader.pieces(reader.select(offset, length))) as pieces:
            async for piece in pieces:
                yield piece

    async def get_file(
        self,
        key: str,
        target: StrPath | IO[bytes],
        *,
        bucket: str = DEFAULT_BUCKET,
        offset: int = 0,
        length: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        version: str | None = None,
    ) -> ObjectInfo:
        """Writes what `get` returns to a path or an open binary file, and describes the object.

        If the get fails, a regular file at the path is left as it was. `rate` is the most bytes a
        second.
        """
        limiter = limiter_for(rate)
        reader = await ObjectReader.open(self._session, bucket, key, offset, version)
        selected, done_bytes = reader.select(offset, length), 0
        async with AsyncExitStack() as stack:
            if isinstance(target, str | os.PathLike):
                await stack.enter_async_context(self._session.file_slots)
                target = stack.enter_context(replacing(Path(target)))
            async with aclosing(reader.views(selected)) as views:
                async for view in views:
                    await limiter.admit(len(view))
                    await write_all(target, view)
                    done_bytes += len(view)
                    if progress:
                        progress(done_bytes, len(selected))
        return reader.info

    async def stat(
        self, key: str, *, bucket: str = DEFAULT_BUCKET, version: str | None = None
    ) -> ObjectInfo:
        """Describes an object without reading its data. Raises NotFound if there is none."""
        return (await ObjectReader.open(self._session, bucket, key, version=version)).info

    async def list(
        self, prefix: str = "", *, bucket: str = DEFAULT_BUCKET, after: str = ""
    ) -> AsyncGenerator[ObjectSummary, None]:
        """Yields the objects whose keys begin with `prefix` and sort after `after`, in UTF-8 byte
        order.
        """
        async for summary in list_objects(self._session, bucket, prefix, after):
            yield summary

    async def delete(
        self,
        key: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        version: str | None = None,
        bypass_governance: bool = False,
    ) -> None:
        """Deletes an object, or raises NotFound. A later `gc` frees its space.

        In a bucket with versioning it adds a delete marker instead. A `version` is removed for
        good, or ObjectLocked is raised. An admin can set governance mode aside.
        """
        await delete_object(
            self._session, bucket, key, version=version, bypass_governance=bypass_governance
        )
