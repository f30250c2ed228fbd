"""Has a coordinator unwrap data keys, and decrypts objects that are held in memory."""

from collections.abc import AsyncGenerator, Sequence

from decastore._encryption.data_keys import secret_of
from decastore._encryption.decryption import Decryptor, FrameMap
from decastore._session import Session
from decastore_protocol.api.encryption import UNWRAP_KEYS, WrappedKeys
from decastore_protocol.errors import DecastoreError, WrongKey
from decastore_protocol.formats.encryption import DataKey
from decastore_protocol.formats.records import Manifest

ABANDONED = "The object is encrypted with a store key that was abandoned. It can only be deleted."


async def unwrap_data_keys(
    session: Session, manifests: Sequence[Manifest]
) -> dict[str, DataKey | DecastoreError]:
    """Returns the data key of each encrypted version, by its id, or why there is none."""
    wanted = {each.version: each.encryption for each in manifests if each.encryption}
    if not wanted:
        return {}
    request = WrappedKeys(tuple(each.data_key for each in wanted.values()))
    try:
        reply = await session.coordinators.call(UNWRAP_KEYS, request)
    except WrongKey as error:  # The plain objects among them can still be read.
        return dict.fromkeys(wanted, error)
    return {
        version: DataKey(secret, encryption.customer) if secret else WrongKey(ABANDONED)
        for (version, encryption), secret in zip(wanted.items(), reply.secrets, strict=True)
    }


async def unwrap_data_key(session: Session, manifest: Manifest) -> DataKey:
    key = (await unwrap_data_keys(session, [manifest]))[manifest.version]
    if isinstance(key, DecastoreError):
        raise key
    return key


async def decrypt_whole(manifest: Manifest, key: DataKey | DecastoreError, stored: bytes) -> bytes:
    async def read(selected: range) -> AsyncGenerator[memoryview, None]:
        yield memoryview(stored)[selected.start : selected.stop]

    if isinstance(key, DecastoreError):
        raise key
    decryptor = Decryptor(manifest, FrameMap(manifest), secret_of(key, None))
    views = decryptor.views(range(manifest.size_bytes), read)
    return b"".join([bytes(view) async for view in views])
