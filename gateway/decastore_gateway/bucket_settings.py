"""Reads and changes the settings of buckets: CORS rules, policy and tags."""

from collections.abc import Callable
from contextlib import aclosing

from decastore.backend import Backend, ObjectHandle
from decastore_gateway.errors import slow_down
from decastore_protocol.api.buckets import GET_BUCKET, BucketName
from decastore_protocol.api.coordinator import Condition
from decastore_protocol.errors import NeedsUpgrade, NoSuchBucket, NotFound, PreconditionFailed
from decastore_protocol.formats.bucket_settings import BucketSettings
from decastore_protocol.formats.encoding import decode, encode
from decastore_protocol.formats.records import entity_tag

MAX_CACHED = 256
MAX_ATTEMPTS = 10


class SettingsCache:
    """Only content is cached. The coordinator is asked for the version at every use, so a change
    holds on all gateways as soon as it is acknowledged.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._by_version: dict[str, BucketSettings] = {}

    async def get(self, bucket: str) -> BucketSettings:
        """A bucket that does not exist has the default settings."""
        return await self._content(await self._backend.open_settings(bucket))

    async def change(self, bucket: str, change: Callable[[BucketSettings], BucketSettings]) -> None:
        """Applies `change` to the latest settings, again if another request changes them first."""
        await self._backend.call(GET_BUCKET, BucketName(bucket))
        for _ in range(MAX_ATTEMPTS):
            stored = await self._backend.open_settings(bucket)
            old = await self._content(stored)
            # Even an unchanged value is written. This may be the repeat of a change that no node
            # has a record of, which a loss of the catalog would undo.
            new = change(old)
            unchanged = Condition(none_match=("*",))
            if stored:
                unchanged = Condition(match=(entity_tag(stored.manifest.version, None),))
            try:
                return await self._backend.put_settings(bucket, encode(new), unchanged)
            except NeedsUpgrade:
                if new == old:  # A store of format 1 has never had settings.
                    return None
                raise
            except NoSuchBucket:
                raise
            except (PreconditionFailed, NotFound):
                continue
        raise slow_down("Other requests keep changing the bucket's settings.")

    async def _content(self, stored: ObjectHandle | None) -> BucketSettings:
        if stored is None:
            return BucketSettings()
        manifest = stored.manifest
        if (settings := self._by_version.pop(manifest.version, None)) is None:
            async with aclosing(stored.pieces(range(manifest.size_bytes))) as pieces:
                settings = decode(b"".join([piece async for piece in pieces]), BucketSettings)
        if len(self._by_version) >= MAX_CACHED:
            del self._by_version[next(iter(self._by_version))]  # The one unused for longest.
        self._by_version[manifest.version] = settings
        return settings
