"""Reads and changes the settings of buckets, which are hidden objects."""

from collections.abc import Callable
from contextlib import aclosing

from msgspec.structs import replace

from decastore._data.object_reader import ObjectReader
from decastore._data.object_writer import put_object
from decastore._data.sources import Source
from decastore._session import Session
from decastore_protocol.api.buckets import GET_BUCKET, BucketName
from decastore_protocol.api.coordinator import OPEN_EXTENTS, BeginUpload, Condition, OpenObject
from decastore_protocol.errors import (
    InvalidRequest,
    NeedsUpgrade,
    NoSuchBucket,
    NotFound,
    PreconditionFailed,
    Unreachable,
)
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET, BucketSettings
from decastore_protocol.formats.encoding import decode, encode
from decastore_protocol.formats.lifecycle import check_rules
from decastore_protocol.formats.records import Manifest, entity_tag
from decastore_protocol.limits import check_bucket

MAX_CACHED = 256
MAX_ATTEMPTS = 10


class SettingsCache:
    """Only content is cached. The coordinator is asked for the version at every use, so a change
    holds for all clients as soon as it is acknowledged.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._by_version: dict[str, BucketSettings] = {}

    async def get(self, bucket: str) -> BucketSettings:
        """A bucket that does not exist has the default settings."""
        return await self._content(await self._open(bucket))

    async def get_with_manifest(self, bucket: str) -> tuple[BucketSettings, Manifest | None]:
        stored = await self._open(bucket)
        return await self._content(stored), stored.manifest if stored else None

    async def change(
        self, bucket: str, change: Callable[[BucketSettings], BucketSettings]
    ) -> BucketSettings:
        """Applies `change` to the latest settings, again if another request changes them first."""
        check_bucket(bucket)
        await self._session.coordinators.call(GET_BUCKET, BucketName(bucket))
        for _ in range(MAX_ATTEMPTS):
            stored = await self._open(bucket)
            old = await self._content(stored)
            # Even an unchanged value is written. This may be the repeat of a change that no node
            # has a record of, which a loss of the catalog would undo.
            new = change(old)
            new = replace(new, rules=replace(new.rules, expires=bool(new.lifecycle)))
            check_rules(new.lifecycle)
            old.rules.check_change_to(new.rules)
            unchanged = Condition(none_match=("*",))
            if stored:
                unchanged = Condition(match=(entity_tag(stored.manifest.version, None),))
            try:
                await self._put(bucket, new, unchanged)
            except NeedsUpgrade:
                if new != old:  # A store of format 1 has never had settings.
                    raise
            except NoSuchBucket:
                raise
            except (PreconditionFailed, NotFound):
                continue
            return new
        raise Unreachable("Other requests keep changing the bucket's settings. Try again.")

    async def _open(self, bucket: str) -> ObjectReader | None:
        request = OpenObject(SETTINGS_BUCKET, bucket)
        try:
            opened = await self._session.coordinators.call(OPEN_EXTENTS, request)
        except (NotFound, InvalidRequest):  # The second, from a coordinator of the first release.
            return None
        return ObjectReader(self._session, opened)

    async def _put(self, bucket: str, settings: BucketSettings, condition: Condition) -> None:
        name = BeginUpload(SETTINGS_BUCKET, bucket, existing_bucket=True)
        attributes = settings.rules.as_attributes()
        try:
            await put_object(
                self._session,
                name,
                Source(encode(replace(settings, rules=BucketSettings().rules))),
                {},
                require_full=False,
                progress=None,
                attributes=lambda: attributes,
                condition=condition,
            )
        except InvalidRequest:  # A coordinator of the first release takes it for a bad name.
            raise NeedsUpgrade.to("keep a bucket's settings") from None

    async def _content(self, stored: ObjectReader | None) -> BucketSettings:
        if stored is None:
            return BucketSettings()
        manifest = stored.manifest
        if (settings := self._by_version.pop(manifest.version, None)) is None:
            async with aclosing(stored.pieces(range(stored.info.size))) as pieces:
                settings = decode(b"".join([piece async for piece in pieces]), BucketSettings)
            settings = replace(settings, rules=BucketRules.from_attributes(manifest.attributes))
        if len(self._by_version) >= MAX_CACHED:
            del self._by_version[next(iter(self._by_version))]  # The one unused for longest.
        self._by_version[manifest.version] = settings
        return settings
