"""Decides what must be encrypted, and holds every commit to that.

A writer is told when it begins, so that no plaintext reaches a node. The commit's transaction asks
again, so a writer that ignored the answer, or was overtaken by a change of it, commits nothing.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Reader
from decastore_coordinator.encryption import keyring
from decastore_coordinator.objects.committed import multipart_key
from decastore_coordinator.objects.rules import rules_of
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import OfferUpload
from decastore_protocol.errors import InvalidRequest, UnknownFormat, WriteRefused, WrongKey
from decastore_protocol.formats.bucket_settings import SETTINGS_BUCKET
from decastore_protocol.formats.encryption import (
    SALT_BYTES,
    DataKey,
    Encryption,
    ciphertext_bytes,
    plaintext_bytes,
)
from decastore_protocol.formats.records import Manifest
from decastore_protocol.phrases import quoted


def covers_all(state: State) -> bool:
    ring = state.descriptor.keyring
    return state.settings.encrypt or (ring is not None and ring.covers_all)


async def is_required(state: State, reader: Reader, bucket: str) -> bool:
    if covers_all(state):
        return True
    return bucket != SETTINGS_BUCKET and (await rules_of(reader, bucket)).encrypt


async def must_encrypt(state: State, bucket: str, *, asked: bool) -> bool:
    """For a writer that is about to begin. Raises now if its commit could not be encrypted."""
    if encrypt := asked or await is_required(state, state.catalog, bucket):
        await keyring.ready(state)
    return encrypt


def too_old(bucket: str) -> UnknownFormat:
    return UnknownFormat(
        f"This needs encryption in bucket {bucket}, and this client cannot encrypt. "
        "Nothing was stored. Upgrade decastore."
    )


async def wrapped(state: State, key: DataKey | None, salts: bytes) -> Encryption | None:
    """Call this before the commit's transaction, since it may have to reach the nodes."""
    return await keyring.wrap_data_key(state, key, salts) if key else None


async def of_upload(
    state: State,
    reader: Reader,
    upload: schema.OpenUpload,
    offer: OfferUpload,
    given: Encryption | None,
) -> Encryption | None:
    """The encryption for an upload's manifest. `given` has the data key that came with the offer.

    A multipart upload keeps what was settled when it began, even if the bucket's default changes.
    """
    sizes = [part.size_bytes for part in offer.commit.parts]
    if upload.attempts is not None:
        name = multipart_key(upload.bucket, upload.key, offer.commit.version)
        multipart = await reader.get(schema.MULTIPARTS, name)
        settled = multipart.encryption if multipart else None
        given = replace(settled, salts=offer.salts) if settled else None
        if given is None and not covers_all(state):
            return None
    await require_fit(state, reader, upload.bucket, upload.key, given, sizes)
    return given


async def require_fit(
    state: State,
    reader: Reader,
    bucket: str,
    key: str,
    encryption: Encryption | None,
    part_sizes: Sequence[int],
) -> None:
    """Raises WriteRefused for plaintext where encryption is required."""
    if encryption is None:
        if await is_required(state, reader, bucket):
            raise WriteRefused(
                f"Bucket {bucket} takes only encrypted objects, and {quoted(key)} was not "
                "encrypted. Nothing was committed. Put it again, with a client of this release."
            )
    elif len(encryption.salts) != SALT_BYTES * len(part_sizes) or any(
        ciphertext_bytes(plaintext_bytes(size)) != size for size in part_sizes
    ):
        raise InvalidRequest(
            "The upload is encrypted, and its parts are not. Complete it with a client of this "
            "release."
        )


async def require_shareable(
    state: State, reader: Reader, source: Manifest, bucket: str, key: str
) -> None:
    """Plain bytes cannot be shared into an encrypted bucket. The caller reads and puts them."""
    if source.encryption is None:
        await require_fit(state, reader, bucket, key, None, ())
    elif obstacle := state.keys.obstacle(state.descriptor.keyring):
        raise state.keys.refusal(WrongKey(obstacle))  # The copy could not be given its seals.


def hides_names(state: State, owner: Manifest | schema.OpenUpload) -> bool:
    """Whether the shards that a repair writes for this owner must not have its name."""
    if isinstance(owner, Manifest):
        return covers_all(state) or owner.encryption is not None
    return state.descriptor.keyring is not None
