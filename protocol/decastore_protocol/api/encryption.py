"""The calls of encryption at rest: uploads that may be encrypted, data keys, and the store key.

The upload calls extend those of `/v1`, and fall back to them when nothing is encrypted. The `/v1`
calls themselves are refused wherever encryption applies.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api import buckets
from decastore_protocol.api.batches import BATCH
from decastore_protocol.api.coordinator import BEGIN_UPLOAD, BeginUpload, Permission, Upload
from decastore_protocol.formats.descriptor import Descriptor
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.encryption import (
    KEY_BYTES,
    SALT_BYTES,
    DataKey,
    Encryption,
    KeyId,
    Wrapped,
    plaintext_bytes,
)
from decastore_protocol.formats.records import Id, Segment
from decastore_protocol.net.transport import Call, Nothing


class BeginPut(BeginUpload, frozen=True):
    encrypt: bool = False
    """The writer means to encrypt, whatever the bucket's default."""


class PutBegun(Upload, frozen=True):
    encrypt: bool = False
    """The writer must encrypt, with a data key that it makes and sends with the commit."""


class NewMultipart(buckets.Multipart, frozen=True):
    data_key: DataKey | None = None
    """Asks for encryption. Without it, the coordinator makes one if the bucket calls for that."""


class MultipartBegun(Record, frozen=True):
    encrypted: bool = False


class PartTerms(buckets.PartBegun, frozen=True):
    data_key: DataKey | None = None


class SaltedPart(buckets.StoredPart, frozen=True):
    salt: Annotated[bytes, Meta(max_length=SALT_BYTES)] = b""
    """Random for each attempt at an encrypted part, and empty for a plain one."""

    @property
    def size_bytes(self) -> int:
        """The length of what the user sent."""
        return plaintext_bytes(self.part.size_bytes) if self.salt else self.part.size_bytes


class AddSaltedPart(Record, frozen=True):
    version: Id
    stored: SaltedPart
    last_segment: Segment | None


class SaltedPartPage(Record, frozen=True):
    multipart: buckets.Multipart
    parts: tuple[SaltedPart, ...]
    more: bool
    encryption: Encryption | None = None


class WrappedKeys(Record, frozen=True):
    keys: Annotated[tuple[Wrapped, ...], BATCH]


class UnwrappedKeys(Record, frozen=True):
    secrets: tuple[bytes | None, ...]
    """None for one whose store key has been abandoned."""


class StoreKey(Record, frozen=True):
    secret: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]

    def __repr__(self) -> str:
        return "StoreKey(...)"


class StoreKeyName(Record, frozen=True):
    fingerprint: KeyId


class StoreKeyInfo(Record, frozen=True):
    """Describes the store key, without giving it away."""

    fingerprint: str | None
    """Names the key in messages and in its file. None if nothing has been encrypted yet."""
    encrypts_all: bool
    """Whether every new object is encrypted."""
    exported: bool
    """Whether the present key has been exported."""
    rotations: int
    """How often the key has been replaced."""
    nodes_behind: tuple[str, ...]
    """The nodes that are not known to have the latest keyring. Each gets it when it is up."""


class BackupKeys(Record, frozen=True):
    descriptor: Descriptor


_READ, _WRITE, _ADMIN = Permission.READ, Permission.WRITE, Permission.ADMIN

BEGIN_PUT = Call("/v2/uploads/begin", BeginPut, PutBegun, _WRITE, BEGIN_UPLOAD)
"""Does what BEGIN_UPLOAD does, and says whether the object must be encrypted."""
START_MULTIPART = Call(
    "/v2/multiparts/begin", NewMultipart, MultipartBegun, _WRITE, buckets.BEGIN_MULTIPART
)
"""Does what BEGIN_MULTIPART does, and settles whether the upload is encrypted."""
START_PART = Call(
    "/v2/multiparts/begin-part", buckets.MultipartName, PartTerms, _WRITE, buckets.BEGIN_PART
)
"""Does what BEGIN_PART does, and returns the data key of an encrypted upload."""
ADD_SALTED_PART = Call("/v2/multiparts/add-part", AddSaltedPart, Nothing, _WRITE, buckets.ADD_PART)
"""Does what ADD_PART does, and keeps the salt of an encrypted part."""
LIST_SALTED_PARTS = Call(
    "/v2/multiparts/parts", buckets.ListParts, SaltedPartPage, _READ, buckets.LIST_PARTS
)
"""Does what LIST_PARTS does, with the salts and the upload's encryption."""
UNWRAP_KEYS = Call("/v2/objects/data-keys", WrappedKeys, UnwrappedKeys, _READ)
"""Returns the data keys that manifests hold wrapped. Fails with WrongKey without the store key."""

DESCRIBE_STORE_KEY = Call("/v2/store-key/describe", Nothing, StoreKeyInfo, _ADMIN)
"""Describes the store key. Fails with WrongKey if this coordinator lacks it."""
EXPORT_STORE_KEY = Call("/v2/store-key/export", Nothing, StoreKey, _ADMIN)
"""Returns the store key, which is made first if the store has none."""
NOTE_EXPORT = Call("/v2/store-key/exported", StoreKeyName, StoreKeyInfo, _ADMIN)
"""Records that the caller has saved this key, which ends the reminder in `status`."""
ADD_STORE_KEY = Call("/v2/store-key/add", StoreKey, Nothing, _ADMIN)
"""Adds the next store key to this coordinator's file, beside the present one."""
ROTATE_STORE_KEY = Call("/v2/store-key/rotate", StoreKeyName, StoreKeyInfo, _ADMIN)
"""Encrypts the keyring with a key that was added, and tells the nodes.

This coordinator then drops the former keys from its file. So call each coordinator in turn.
"""
ABANDON_STORE_KEY = Call("/v2/store-key/abandon", StoreKeyName, StoreKeyInfo, _ADMIN)
"""Goes on with a new store key, and without what a lost one has encrypted."""
CHECK_BACKUP_KEYS = Call("/v2/store-key/check", BackupKeys, Nothing, _ADMIN)
"""Fails with WrongKey unless this coordinator could read what a backup with this descriptor has."""
