"""Begins a multipart upload, and stores its parts, encrypted if the upload is."""

from msgspec.structs import asdict, replace

from decastore._data.part_writer import PartWriter
from decastore._data.sources import Source
from decastore._encryption.data_keys import CustomerKey, Encrypt, NewKey, secret_of
from decastore._encryption.encrypted_source import EncryptedSource
from decastore._encryption.frames import PartCipher
from decastore._encryption.reading import ABANDONED
from decastore._session import Session
from decastore_protocol.api import encryption as api
from decastore_protocol.api.buckets import Multipart, MultipartName
from decastore_protocol.api.coordinator import BeginUpload
from decastore_protocol.errors import NeedsUpgrade, UnknownRoute, WrongCustomerKey, WrongKey
from decastore_protocol.formats.encryption import SALT_BYTES, DataKey, Encryption
from decastore_protocol.formats.records import Part, Segment
from decastore_protocol.key_wrapping import random_bytes

_HAS_NO_KEY = "The upload was begun without a customer's key. Send none."


async def begin(session: Session, upload: Multipart, encrypt: Encrypt) -> bool:
    data_key = NewKey.make(encrypt).sent if encrypt else None
    request = api.NewMultipart(**asdict(upload), data_key=data_key)
    try:
        return (await session.coordinators.call(api.START_MULTIPART, request)).encrypted
    except UnknownRoute:  # A coordinator of the first release, and an upload that is encrypted.
        raise NeedsUpgrade.to("encrypt objects") from None


async def begin_part(
    session: Session, name: MultipartName, customer_key: CustomerKey | None
) -> api.PartTerms:
    """The terms that it returns have the data key itself."""
    begun = await session.coordinators.call(api.START_PART, name)
    if customer_key and not (begun.data_key and begun.data_key.customer):
        raise WrongCustomerKey(_HAS_NO_KEY)
    if begun.data_key is None:
        return begun
    return replace(begun, data_key=DataKey(secret_of(begun.data_key, customer_key)))


async def check_customer_key(
    session: Session, encryption: Encryption | None, key: CustomerKey
) -> None:
    if encryption is None or not encryption.customer:
        raise WrongCustomerKey(_HAS_NO_KEY)
    reply = await session.coordinators.call(
        api.UNWRAP_KEYS, api.WrappedKeys((encryption.data_key,))
    )
    if (secret := reply.secrets[0]) is None:
        raise WrongKey(ABANDONED)
    secret_of(DataKey(secret, customer=True), key)


async def write(
    session: Session, begun: api.PartTerms, source: Source
) -> tuple[Part, Segment | None, bytes]:
    """Each attempt has a new salt, so a part that is sent again never repeats a key and a nonce."""
    salt = b""
    if begun.data_key:
        salt = random_bytes(SALT_BYTES)
        source = EncryptedSource(source, PartCipher(begun.data_key.secret, salt))
    name = BeginUpload(begun.multipart.bucket, begun.multipart.key)
    writer = PartWriter(session, name, begun.upload, hide_name=bool(salt))
    return *await writer.write(begun.attempt, source), salt
