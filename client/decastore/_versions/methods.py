"""The client's methods for versions, locks, lifecycle rules and the settings of buckets."""

import math
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Literal

from msgspec.structs import replace

from decastore._arguments import DEFAULT_BUCKET
from decastore._folders.results import BulkReport, OnEvent
from decastore._folders.scope import Scope
from decastore._folders.tally import Tally
from decastore._session import Session
from decastore._versions import locking, prefixes, reading, reverting
from decastore._versions.bucket_settings import SettingsCache
from decastore._versions.expiry import Expiring
from decastore._versions.results import BucketConfig, ExpiryReport, VersionSummary
from decastore_protocol.api import versions as api
from decastore_protocol.api.buckets import CREATE_BUCKET, GET_BUCKET, BucketName, CreateBucket
from decastore_protocol.errors import InvalidRequest, NeedsUpgrade, UnknownRoute
from decastore_protocol.formats.bucket_rules import DefaultRetention, Versioning
from decastore_protocol.formats.bucket_settings import BucketSettings
from decastore_protocol.formats.lifecycle import LifecycleRule, check_rules
from decastore_protocol.formats.locks import Retention
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.transport import Nothing


class VersionMethods:
    """A mixin of Client. A `version` is an id from a put or a listing, or `null`."""

    _session: Session

    async def bucket_config(self, name: str) -> BucketConfig:
        """Describes a bucket's settings. Raises NotFound if there is no such bucket."""
        check_bucket(name)
        await self._session.coordinators.call(GET_BUCKET, BucketName(name))
        return _config(name, await SettingsCache(self._session).get(name))

    async def configure_bucket(
        self,
        name: str,
        *,
        versioning: Versioning | None = None,
        lock: bool | None = None,
        retention: DefaultRetention | Literal[False] | None = None,
        lifecycle: Iterable[LifecycleRule] | None = None,
        encrypt: bool | None = None,
    ) -> BucketConfig:
        """Changes the settings that are given, and creates the bucket if need be.

        `lock` also enables versioning, and cannot be undone. `retention` needs it, and is removed
        with False. `lifecycle` replaces all the rules. Existing versions keep their locks.
        """
        check_bucket(name)
        if versioning not in (None, "enabled", "suspended"):
            raise InvalidRequest(f"Versioning is enabled or suspended, not {versioning!r}.")
        new_lifecycle = None if lifecycle is None else tuple(lifecycle)
        check_rules(new_lifecycle or ())

        def change(old: BucketSettings) -> BucketSettings:
            rules = replace(
                old.rules,
                versioning=versioning or ("enabled" if lock else old.rules.versioning),
                lock=old.rules.lock if lock is None else lock,
                retention=old.rules.retention if retention is None else retention or None,
                encrypt=old.rules.encrypt if encrypt is None else encrypt,
            )
            lifecycle = old.lifecycle if new_lifecycle is None else new_lifecycle
            return replace(old, rules=rules, lifecycle=lifecycle)

        await self._session.coordinators.call(CREATE_BUCKET, CreateBucket(name))
        return _config(name, await SettingsCache(self._session).change(name, change))

    async def list_versions(
        self, prefix: str = "", *, bucket: str = DEFAULT_BUCKET, after: str = ""
    ) -> AsyncGenerator[VersionSummary, None]:
        """Yields every version and delete marker of the keys that `list` selects, newest first."""
        async with aclosing(reading.list_versions(self._session, bucket, prefix, after)) as listing:
            async for listed in listing:
                manifest = listed.manifest
                yield VersionSummary(
                    key=manifest.key,
                    version=manifest.version,
                    size=manifest.size_bytes,
                    modified=manifest.committed_at,
                    latest=listed.latest,
                    marker=manifest.marker,
                    null=not manifest.versioned,
                    retention=manifest.retention,
                    legal_hold=bool(manifest.legal_hold),
                )

    async def revert(
        self,
        prefix: str,
        to: float,
        *,
        bucket: str = DEFAULT_BUCKET,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Makes the key `prefix`, and those under `prefix/`, as they were at the time `to`.

        That is in seconds since the epoch. It adds copies and delete markers, and removes nothing.
        Raises Conflict unless the bucket has versioning enabled.
        """
        if not math.isfinite(to):
            raise InvalidRequest("The time must be a number of seconds since the epoch.")
        tally, scope = Tally(on_event), Scope(bucket, prefix, exclude)
        await reverting.revert(self._session, scope, to, tally, dry_run=dry_run)
        return tally.report()

    async def delete_versions(
        self,
        prefix: str,
        *,
        bucket: str = DEFAULT_BUCKET,
        exclude: Iterable[str] = (),
        bypass_governance: bool = False,
        dry_run: bool = False,
        on_event: OnEvent | None = None,
    ) -> BulkReport:
        """Removes for good every version and marker of the key `prefix` and under `prefix/`.

        Locked versions stay, and are listed as failed. A dry run does not tell them apart.
        """
        tally, scope = Tally(on_event), Scope(bucket, prefix, exclude)
        await prefixes.delete_versions(
            self._session, scope, tally, bypass_governance=bypass_governance, dry_run=dry_run
        )
        return tally.report()

    async def set_retention(
        self,
        key: str,
        retention: Retention | None,
        *,
        bucket: str = DEFAULT_BUCKET,
        version: str | None = None,
        bypass_governance: bool = False,
    ) -> None:
        """Keeps the current version, or the one named, from being deleted until a time.

        Raises ObjectLocked if that would shorten, remove or convert a retention that is in force.
        An admin may do so to one in governance mode, with `bypass_governance`.
        """
        name = api.OpenVersion(bucket, key, version)
        await locking.set_retention(self._session, name, retention, bypass=bypass_governance)

    async def set_legal_hold(
        self, key: str, on: bool, *, bucket: str = DEFAULT_BUCKET, version: str | None = None
    ) -> None:
        """Places a legal hold on a version, or lifts it, which needs an admin token."""
        await locking.set_legal_hold(self._session, api.OpenVersion(bucket, key, version), on=on)

    async def expire(self, *, dry_run: bool = False) -> ExpiryReport:
        """Applies the lifecycle rules of all buckets now, as the worker does at intervals."""
        return await Expiring(self._session, dry_run=dry_run).run()

    async def clock(self, *, accept: bool = False) -> api.StoreTime:
        """Returns the time by which locks end and lifecycle rules act.

        With `accept`, an admin first sets it to the coordinator's time. Check that it is right.
        """
        try:
            call = api.ACCEPT_CLOCK if accept else api.READ_CLOCK
            return await self._session.coordinators.call(call, Nothing())
        except UnknownRoute:
            raise NeedsUpgrade.to("have a clock of its own") from None


def _config(name: str, settings: BucketSettings) -> BucketConfig:
    rules = settings.rules
    return BucketConfig(
        name=name,
        versioning=rules.versioning,
        lock=rules.lock,
        retention=rules.retention,
        lifecycle=settings.lifecycle,
        encrypt=rules.encrypt,
    )
