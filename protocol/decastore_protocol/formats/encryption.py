"""The records of encryption at rest, and the sizes of frames. Nothing here needs a key.

There are three levels of keys. Each version has a *data key*, which encrypts its bytes. A *wrapping
key* encrypts data keys and seals. The *store key* encrypts the wrapping keys, and is the only one
that is kept in the clear, in a file of the coordinators.

A part is encrypted as a run of *frames*. Each has FRAME_BYTES of plaintext and a tag, except the
last, which is always shorter and may be empty. So either size follows from the other.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.formats.encoding import Record, encode
from decastore_protocol.limits import KIB, MAX_PARTS

KEY_BYTES = 32
SALT_BYTES = 16
TAG_BYTES = 16
FRAME_BYTES = 64 * KIB
STORED_FRAME_BYTES = FRAME_BYTES + TAG_BYTES
MAX_WRAPPING_KEYS = 1000
"""Each rotation adds one, and the registry that carries them must fit in one request."""

HIDDEN_BUCKET = "_encrypted"
"""Stands for the bucket in the shard headers and seals that must not show a name."""

KeyId = Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
Salts = Annotated[bytes, Meta(max_length=SALT_BYTES * MAX_PARTS)]


def ciphertext_bytes(size_bytes: int) -> int:
    """The stored length of a part with this much plaintext."""
    return size_bytes + TAG_BYTES * (size_bytes // FRAME_BYTES + 1)


def plaintext_bytes(size_bytes: int) -> int:
    """The inverse of `ciphertext_bytes`."""
    frames, rest = divmod(size_bytes, STORED_FRAME_BYTES)
    return frames * FRAME_BYTES + max(0, rest - TAG_BYTES)


class Wrapped(Record, frozen=True):
    """A data key or a manifest, encrypted with a wrapping key."""

    key: KeyId
    ciphertext: bytes
    """The nonce, the encrypted bytes and the tag."""


class Encryption(Record, frozen=True):
    """How a version is encrypted. A copy that shares its bytes shares this too."""

    data_key: Wrapped
    salts: Salts = b""
    """SALT_BYTES for each part, in order. With the data key they give the part's own key."""
    customer: bool = False
    """The data key was first wrapped with a key of the customer's, which the store never has."""


class DataKey(Record, frozen=True):
    """A data key on its way between a client and a coordinator. It is never stored like this."""

    secret: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=2 * KEY_BYTES)]
    customer: bool = False
    """`secret` is wrapped with the customer's key."""

    def __repr__(self) -> str:
        return "DataKey(...)"


class WrappingKey(Record, frozen=True):
    number: int
    """Counts the rotations. New data gets the wrapping key with the highest."""
    revision: int
    """Grows each time that it is encrypted with another store key."""
    store_key: KeyId
    """The fingerprint of the store key that it is encrypted with."""
    ciphertext: bytes


class Keyring(Record, frozen=True):
    """The wrapping keys, each encrypted with the store key. The descriptor carries it.

    Copies are merged and never overwritten, so an old copy cannot take a key away, undo a rotation
    or turn encryption off.
    """

    keys: Annotated[dict[KeyId, WrappingKey], Meta(min_length=1)]
    covers_all: bool = False
    """Every new object must be encrypted."""
    exported: int = 0
    """The number of the latest wrapping key whose store key an operator has been given."""
    published: int = 0
    """The number of the latest one that the nodes are known to have, and that may thus be used."""
    abandoned: int = 0
    """The store goes on without the wrapping keys up to this number, whose store key was lost."""

    @property
    def newest(self) -> str:
        return max(self.keys, key=lambda name: (self.keys[name].number, name))

    @property
    def store_key(self) -> str:
        """The fingerprint of the present store key."""
        return self.keys[self.newest].store_key

    @property
    def number(self) -> int:
        return self.keys[self.newest].number

    @property
    def needed(self) -> list[str]:
        """The ids of the keys that a coordinator must be able to open, the newest first."""
        names = (name for name, entry in self.keys.items() if entry.number > self.abandoned)
        return list(dict.fromkeys([self.newest, *names]))

    @property
    def is_exported(self) -> bool:
        return self.exported >= self.number


def merged_keyrings(first: Keyring | None, second: Keyring | None) -> Keyring | None:
    if first is None or second is None or first == second:
        return first or second
    ranked = sorted(
        [*first.keys.items(), *second.keys.items()],
        key=lambda item: (item[0], item[1].revision, encode(item[1])),
    )
    return Keyring(
        keys=dict(ranked),
        covers_all=first.covers_all or second.covers_all,
        exported=max(first.exported, second.exported),
        published=max(first.published, second.published),
        abandoned=max(first.abandoned, second.abandoned),
    )
