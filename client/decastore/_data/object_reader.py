"""Reads one version of an object, and follows it if a rewrite moves it meanwhile."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from decastore._data.extent_reader import ExtentReader
from decastore._encryption.data_keys import CustomerKey, secret_of
from decastore._encryption.decryption import Decryptor, FrameMap
from decastore._encryption.reading import unwrap_data_key
from decastore._results import ObjectInfo, describe
from decastore._session import Session
from decastore._versions.reading import open_version
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.versions import OpenVersion
from decastore_protocol.errors import (
    DataUnavailable,
    DecastoreError,
    InvalidRange,
    InvalidRequest,
    NotFound,
)
from decastore_protocol.limits import MIB, check_bucket, check_key
from decastore_protocol.phrases import counted, quoted

PIECE_BYTES = 1 * MIB


class ObjectReader:
    """Reads the version that it has opened, whatever happens to the key."""

    def __init__(self, session: Session, opened: api.OpenedObject) -> None:
        self._session = session
        self.manifest = opened.manifest
        self.info: ObjectInfo = describe(opened.manifest, opened.profiles)
        self._frames = FrameMap(opened.manifest) if opened.manifest.encryption else None
        self._data_key = opened.data_key
        self._decryptor: Decryptor | None = None
        self._read_from(opened)

    @classmethod
    async def open(
        cls,
        session: Session,
        bucket: str,
        key: str,
        first_byte: int | None = None,
        version: str | None = None,
    ) -> "ObjectReader":
        """Opens the key's current version, or the one with this id. A marker cannot be read."""
        check_bucket(bucket)
        check_key(key)
        hint = first_byte if first_byte is not None and 0 <= first_byte < 2**62 else None
        if version is None:
            request = api.OpenObject(bucket, key, hint)
            return cls(session, await session.coordinators.call(api.OPEN_EXTENTS, request))
        opened = await open_version(session, OpenVersion(bucket, key, version, hint))
        if opened.manifest.marker:
            raise NotFound(
                f"Version {version} of {quoted(key)} is a delete marker. See the others with: "
                "decastore ls --versions"
            )
        return cls(session, opened)

    def select(self, offset: int, length: int | None) -> range:
        """Returns the offsets to read.

        A negative offset counts from the end; the length is clipped.
        """
        size = self.info.size
        if length is not None and length < 0:
            raise InvalidRequest("A length cannot be negative.")
        if offset >= size and offset > 0:
            raise InvalidRange(
                f"{quoted(self.info.key)} has {counted(size, 'byte')}, so it has no byte "
                f"{offset}. Bytes are counted from 0."
            )
        start = offset if offset >= 0 else max(0, size + offset)
        return range(start, size if length is None else min(size, start + length))

    async def unlock(self, customer_key: CustomerKey | None = None) -> None:
        """Gets the data key of an encrypted version. Only a customer's key makes this necessary."""
        if self._frames and not self._decryptor:
            key = self._data_key or await unwrap_data_key(self._session, self.manifest)
            self._decryptor = Decryptor(self.manifest, self._frames, secret_of(key, customer_key))

    def views(self, selected: range) -> AsyncGenerator[memoryview, None]:
        """Yields the verified bytes in order. A view is valid only until the next is asked for."""
        return self._decrypted(selected) if self._frames else self.stored_views(selected)

    async def _decrypted(self, selected: range) -> AsyncGenerator[memoryview, None]:
        await self.unlock()
        # An empty object has a frame too, which shows that it has not been cut.
        if self._decryptor and (selected or not self.info.size):
            async with aclosing(self._decryptor.views(selected, self.stored_views)) as views:
                async for view in views:
                    yield view

    async def stored_views(self, selected: range) -> AsyncGenerator[memoryview, None]:
        """As `views`, of the bytes as they are stored."""
        while selected:
            extents = self._extents
            try:
                async with aclosing(extents.views(selected)) as views:
                    async for view in views:
                        selected = selected[len(view) :]
                        yield view
                return
            except (NotFound, DataUnavailable):
                await self._follow_rewrite()
                if extents is self._extents:
                    raise

    def stripe_stop(self, offset: int) -> int:
        if self._frames is None:
            return self._extents.stripe_stop(offset)
        frame_stop = self._frames.holding(offset).stored.stop
        return self._frames.plaintext_before(self._extents.stripe_stop(frame_stop - 1))

    async def pieces(
        self, selected: range, piece_bytes: int = PIECE_BYTES
    ) -> AsyncGenerator[bytes, None]:
        """As `views`, but yields copies, which stay valid after the stripe's buffer is reused."""
        async with aclosing(self.views(selected)) as views:
            async for view in views:
                for start in range(0, len(view), piece_bytes):
                    yield bytes(view[start : start + piece_bytes])

    async def _follow_rewrite(self) -> None:
        """Switches to the version's new blob, if any. A reshape frees the old one at once.

        Raises NotFound if the version has ended. Its chunks are then missing because of gc, and the
        caller must not be told that the store has lost them.
        """
        request = OpenVersion(self.info.bucket, self.info.key, self.info.version)
        try:
            opened = await open_version(self._session, request)
        except NotFound:
            raise NotFound(
                f"{quoted(self.info.key)} was deleted or overwritten during the read. "
                "Read it again."
            ) from None
        except DecastoreError:
            return
        if opened.manifest.generation > self._generation:
            self._read_from(opened)

    def _read_from(self, opened: api.OpenedObject) -> None:
        manifest = opened.manifest
        self._generation = manifest.generation
        self._extents = ExtentReader(
            self._session, manifest.key, manifest.content, opened.profiles, opened.location
        )
