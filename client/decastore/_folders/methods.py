"""The client's methods for folders, prefixes and many objects at once."""

import os
from collections.abc import AsyncGenerator, Iterable, Mapping

from decastore._arguments import DEFAULT_BUCKET, StrPath
from decastore._folders import listing
from decastore._folders.copying import copy_all, copy_one
from decastore._folders.deleting import delete_all
from decastore._folders.download import Downloader
from decastore._folders.lanes import Throttle
from decastore._folders.results import BucketSummary, BulkReport, OnEvent, Usage
from decastore._folders.scope import Scope
from decastore._folders.sync_from_folder import SyncFromFolder
from decastore._folders.sync_to_folder import SyncToFolder
from decastore._folders.tally import Tally
from decastore._folders.target import checked_root
from decastore._folders.upload import Pairs, Uploader
from decastore._results import ObjectInfo, Progress
from decastore._session import Session
from decastore_protocol.api.reports import ObjectSummary
from decastore_protocol.limits import check_metadata


class FolderMethods:
    """A mixin of Client.

    The methods that give a BulkReport go on when one object fails, and list it there. They raise
    what concerns all objects: a bad argument, Unreachable, AccessDenied, NoSpace or a full disk.

    Their `prefix` is a folder, so `a` means `a/`. `exclude` has glob patterns for the names below
    it. `jobs` is the most objects that move at once outside packs, and `rate` the most of their
    bytes a second. `on_event` is called for each object that is changed, is skipped or fails.
    `encrypt` is as in `put`.
    """

    _session: Session

    async def put_many(
        self,
        objects: Pairs,
        *,
        bucket: str = DEFAULT_BUCKET,
        metadata: Mapping[str, str] | None = None,
        require_full: bool = False,
        encrypt: bool = False,
        jobs: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Stores a mapping of keys to bytes, or an iterable or async iterable of such pairs.

        Small objects share packs, which is much faster than a `put` for each. An object is durable
        once its event is given. Of two with one key, the later wins.
        """
        check_metadata(metadata := dict(metadata or {}))
        scope, tally, throttle = Scope(bucket, ""), Tally(on_event, progress), Throttle(jobs, rate)
        uploader = Uploader(
            self._session, scope, tally, throttle, metadata, require_full, encrypt=encrypt
        )
        await uploader.put_pairs(objects)
        return tally.report()

    async def put_folder(
        self,
        prefix: str,
        folder: StrPath,
        *,
        bucket: str = DEFAULT_BUCKET,
        metadata: Mapping[str, str] | None = None,
        require_full: bool = False,
        encrypt: bool = False,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        jobs: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Stores the bytes of each regular file under `folder`, or link to one, under `prefix`."""
        check_metadata(metadata := dict(metadata or {}))
        scope, tally = Scope(bucket, prefix, exclude), Tally(on_event, progress)
        uploader = Uploader(
            self._session,
            scope,
            tally,
            Throttle(jobs, rate),
            metadata,
            require_full,
            dry_run,
            encrypt=encrypt,
        )
        await uploader.put_folder(checked_root(os.fspath(folder), required=True))
        return tally.report()

    async def get_folder(
        self,
        prefix: str,
        folder: StrPath,
        *,
        bucket: str = DEFAULT_BUCKET,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        jobs: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Writes each object under `prefix` into `folder`, and nothing outside it.

        Raises NotFound if no key has the prefix.
        """
        scope, tally = Scope(bucket, prefix, exclude), Tally(on_event, progress)
        root = checked_root(os.fspath(folder), required=False)
        downloader = Downloader(self._session, scope, root, tally, Throttle(jobs, rate), dry_run)
        await downloader.get_objects(downloader.placeable(scope.objects(self._session)))
        return tally.report()

    async def sync_from_folder(
        self,
        prefix: str,
        folder: StrPath,
        *,
        bucket: str = DEFAULT_BUCKET,
        delete: bool = False,
        require_full: bool = False,
        encrypt: bool = False,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        jobs: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Stores the files that differ from their objects in size or time, with times and modes.

        With `delete`, it then deletes the objects that have no file, unless something failed.
        """
        scope, tally = Scope(bucket, prefix, exclude), Tally(on_event, progress)
        root, throttle = checked_root(os.fspath(folder), required=True), Throttle(jobs, rate)
        uploader = Uploader(
            self._session,
            scope,
            tally,
            throttle,
            {},
            require_full,
            dry_run,
            keep_attributes=True,
            encrypt=encrypt,
        )
        await SyncFromFolder(uploader, root, delete=delete).run()
        return tally.report()

    async def sync_to_folder(
        self,
        prefix: str,
        folder: StrPath,
        *,
        bucket: str = DEFAULT_BUCKET,
        delete: bool = False,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        jobs: int | None = None,
        rate: int | None = None,
        progress: Progress | None = None,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Fetches the objects that differ from their files in size or time, with times and modes.

        With `delete`, it then deletes the files that have no object, unless something failed.
        Raises NotFound if no key has the prefix.
        """
        scope, tally = Scope(bucket, prefix, exclude), Tally(on_event, progress)
        root, throttle = checked_root(os.fspath(folder), required=False), Throttle(jobs, rate)
        downloader = Downloader(
            self._session, scope, root, tally, throttle, dry_run, keep_attributes=True
        )
        await SyncToFolder(downloader, delete=delete).run()
        return tally.report()

    async def copy(
        self,
        key: str,
        to_key: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        to_bucket: str | None = None,
        metadata: Mapping[str, str] | None = None,
    ) -> ObjectInfo:
        """Copies an object over whatever `to_key` had, and describes the copy.

        No bytes move in a store of format 2. `metadata` takes the place of the source's, and with
        it an object may be copied onto itself. Raises Conflict if the source changes meanwhile.
        """
        target = (bucket if to_bucket is None else to_bucket, to_key)
        return await copy_one(self._session, (bucket, key), target, metadata, move=False)

    async def move(
        self, key: str, to_key: str, *, bucket: str = DEFAULT_BUCKET, to_bucket: str | None = None
    ) -> ObjectInfo:
        """Copies an object as `copy` does, and deletes the source."""
        target = (bucket if to_bucket is None else to_bucket, to_key)
        return await copy_one(self._session, (bucket, key), target, None, move=True)

    async def copy_prefix(
        self,
        prefix: str,
        to_prefix: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        to_bucket: str | None = None,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Copies each object under `prefix` to the same name under `to_prefix`.

        Raises NotFound if no key has the prefix, and InvalidRequest if `to_prefix` is inside it.
        """
        source, tally = Scope(bucket, prefix, exclude), Tally(on_event)
        target = Scope(bucket if to_bucket is None else to_bucket, to_prefix)
        await copy_all(self._session, source, target, tally, move=False, dry_run=dry_run)
        return tally.report()

    async def move_prefix(
        self,
        prefix: str,
        to_prefix: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        to_bucket: str | None = None,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Copies objects as `copy_prefix` does, and deletes the source of each copy."""
        source, tally = Scope(bucket, prefix, exclude), Tally(on_event)
        target = Scope(bucket if to_bucket is None else to_bucket, to_prefix)
        await copy_all(self._session, source, target, tally, move=True, dry_run=dry_run)
        return tally.report()

    async def delete_prefix(
        self,
        prefix: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Deletes each object under `prefix`, which if empty means the whole bucket.

        Raises NotFound if no key has the prefix.
        """
        tally = Tally(on_event)
        await delete_all(self._session, Scope(bucket, prefix, exclude), tally, dry_run=dry_run)
        return tally.report()

    async def list_folders(
        self, prefix: str = "", *, bucket: str = DEFAULT_BUCKET, after: str = ""
    ) -> AsyncGenerator[ObjectSummary | str, None]:
        """Yields what `list` does, but rolls up the keys that have a slash after `prefix`.

        Each such folder is yielded once, as its prefix up to and including that slash.
        """
        async for entry in listing.list_folder(self._session, bucket, prefix, after):
            yield entry

    async def usage(self, prefix: str = "", *, bucket: str = DEFAULT_BUCKET) -> Usage:
        """Counts the objects under `prefix/`, and the object `prefix` if there is one."""
        return await listing.measure(self._session, bucket, prefix)

    async def buckets(self) -> tuple[BucketSummary, ...]:
        """Returns every bucket, in the order of their names."""
        return tuple([bucket async for bucket in listing.list_buckets(self._session)])
