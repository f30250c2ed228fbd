"""What decastore's own programs, the S3 gateway and the command, need beyond `Client`.

This module is not part of the promised surface: it is left out of `decastore.__all__`, and any
release may change it. It exists so that no other package imports the client's private modules.
It offers `Backend`, which works on manifests, parts and coordinator calls, and the client's
settings.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Mapping, Sequence
from typing import Protocol

from decastore._client import Client
from decastore._data import multipart_parts
from decastore._data.object_deleter import Deleted, add_marker, delete_object
from decastore._data.object_reader import ObjectReader
from decastore._data.object_writer import commit_multipart, put_object
from decastore._data.sources import Data, Source
from decastore._encryption.data_keys import CustomerKey, Encrypt
from decastore._results import PutResult
from decastore._settings import CONFIG_VARIABLE, ClientSettings, load_client_settings
from decastore._versions import locking
from decastore._versions.bucket_settings import SettingsCache
from decastore._versions.reading import open_version
from decastore_protocol.api.buckets import Multipart, MultipartName
from decastore_protocol.api.coordinator import (
    BeginUpload,
    CommitOutcome,
    CommitUpload,
    Condition,
    Permission,
)
from decastore_protocol.api.encryption import PartTerms, SaltedPart
from decastore_protocol.api.versions import OpenVersion
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.encryption import Encryption
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import Manifest, Part, Segment
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.transport import A, Call, Q

__all__ = [
    "CONFIG_VARIABLE",
    "Backend",
    "ClientSettings",
    "CustomerKey",
    "Deleted",
    "Encrypt",
    "ObjectHandle",
    "SettingsCache",
    "load_client_settings",
]


class ObjectHandle(Protocol):
    """One version of an object, to be read. It needs no closing."""

    @property
    def manifest(self) -> Manifest:
        """The version's record in the catalog: its size, parts, metadata and attributes."""

    async def unlock(self, customer_key: CustomerKey | None = None) -> None:
        """Gets an encrypted version's data key now. One with a customer's key needs this call."""

    def stripe_stop(self, offset: int) -> int:
        """Where the stripe that holds this byte ends. A read up to there needs only that stripe."""

    def pieces(self, selected: range, piece_bytes: int = ...) -> AsyncGenerator[bytes, None]:
        """Yields the bytes at these offsets, which must lie within the object, in order.

        Every piece has passed its checksum. Close the generator if you stop before its end.
        """


class Backend:
    """Lower-level operations on a client's connections. It is usable until the client is closed."""

    def __init__(self, client: Client) -> None:
        self._session = client._session
        self.settings = SettingsCache(self._session)
        """The settings of buckets."""

    async def call(self, call: Call[Q, A, Permission], question: Q) -> A:
        """Sends a request to a coordinator, with the client's retries and failover."""
        return await self._session.coordinators.call(call, question)

    async def open(
        self, bucket: str, key: str, first_byte: int | None = None, version: str | None = None
    ) -> ObjectHandle:
        """Opens the key's current version, or the one named. Raises NotFound, for a marker too.

        `first_byte` says where reading will begin, which saves a call to the coordinator.
        """
        return await ObjectReader.open(self._session, bucket, key, first_byte, version)

    async def put(
        self,
        bucket: str,
        key: str,
        data: Data,
        *,
        metadata: Mapping[str, str],
        attributes: Callable[[], dict[str, str]] = dict,
        condition: Condition | None = None,
        existing_bucket: bool = False,
        require_full: bool = False,
        size_bytes: int | None = None,
        encrypt: Encrypt = False,
    ) -> PutResult:
        """Stores an object as `Client.put` does, with what S3 adds to a put.

        If `data` has a method `admit`, as `Rationed` describes, no buffer is held while it waits.

        `attributes` is called after the last byte has been read, so it can return checksums of the
        data. The put commits only if `condition` holds for the key's current version. With
        `existing_bucket`, a missing bucket is an error and is not created. An iterable can share a
        pack with concurrent puts only if its `size_bytes` is given.
        """
        check_bucket(bucket)
        return await put_object(
            self._session,
            BeginUpload(bucket, key, existing_bucket=existing_bucket),
            Source(data, size_bytes),
            metadata,
            require_full=require_full,
            progress=None,
            attributes=attributes,
            condition=condition,
            encrypt=encrypt,
        )

    async def begin_multipart(self, upload: Multipart, encrypt: Encrypt = False) -> bool:
        """Opens a multipart upload, and returns whether it is encrypted."""
        return await multipart_parts.begin(self._session, upload, encrypt)

    async def begin_part(
        self, name: MultipartName, customer_key: CustomerKey | None = None
    ) -> PartTerms:
        """Starts an attempt at a part. Raises unless the upload began with this key, or none."""
        return await multipart_parts.begin_part(self._session, name, customer_key)

    async def check_customer_key(self, encryption: Encryption | None, key: CustomerKey) -> None:
        """Raises unless a multipart upload with this encryption was begun with that key."""
        await multipart_parts.check_customer_key(self._session, encryption, key)

    async def write_part(
        self, begun: PartTerms, data: AsyncIterable[Bytes]
    ) -> tuple[Part, Segment | None, bytes]:
        """Stores one part of a multipart upload on the nodes. `begun` is from `begin_part`.

        Returns the part, its last segment if the catalog does not have that yet, and its salt. The
        part joins the upload only when the caller sends them with ADD_SALTED_PART.
        """
        return await multipart_parts.write(self._session, begun, Source(data))

    async def complete(
        self, name: MultipartName, commit: CommitUpload, parts: Sequence[SaltedPart]
    ) -> CommitOutcome:
        """Commits a multipart upload of these `parts`.

        Parts that have lost a cluster since they were stored are first stored again.
        """
        return await commit_multipart(self._session, name, commit, parts)

    async def delete(
        self,
        bucket: str,
        key: str,
        check: Callable[[Manifest], None] | None = None,
        *,
        version: str | None = None,
        bypass_governance: bool = False,
    ) -> Deleted:
        """Deletes an object, or one `version` of it for good. Raises NotFound if there is none.

        `check` is called with the version that is about to be deleted, and may raise to keep it.
        """
        return await delete_object(
            self._session, bucket, key, check, version=version, bypass_governance=bypass_governance
        )

    async def add_marker(self, bucket: str, key: str) -> Deleted:
        """Adds a delete marker whatever the key has, if the bucket has versioning."""
        return await add_marker(self._session, bucket, key)

    async def find(self, bucket: str, key: str, version: str | None) -> Manifest:
        """Returns that version, or with None the newest. Either may be a delete marker."""
        return (await open_version(self._session, OpenVersion(bucket, key, version))).manifest

    async def set_retention(
        self, name: OpenVersion, retention: Retention | None, *, bypass_governance: bool
    ) -> None:
        await locking.set_retention(self._session, name, retention, bypass=bypass_governance)

    async def set_legal_hold(self, name: OpenVersion, *, on: bool) -> None:
        await locking.set_legal_hold(self._session, name, on=on)
