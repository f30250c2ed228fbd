"""The headers of server-side encryption: with the store's keys (AES256), and with a customer's.

A customer's key lives only as long as its request. It wraps the version's data key here, and so
reaches neither a coordinator nor a node.
"""

import base64
import hashlib
import ipaddress
from contextlib import suppress

from decastore.backend import CustomerKey, Encrypt, ObjectHandle
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.request import S3Request
from decastore_protocol.formats.encryption import KEY_BYTES, Encryption

ALGORITHM = "AES256"
HEADER = "x-amz-server-side-encryption"

_FIELDS = ("algorithm", "key", "key-md5")
CUSTOMER_HEADERS = tuple(f"{HEADER}-customer-{name}" for name in _FIELDS)
SOURCE_HEADERS = tuple(f"x-amz-copy-source-server-side-encryption-customer-{n}" for n in _FIELDS)


def asked_for(request: S3Request) -> Encrypt:
    """The encryption that a request wants for its new object."""
    key, algorithm = customer_key(request), request.headers.get(HEADER)
    if algorithm is None:
        return key or False
    if key:
        raise S3Error("InvalidArgument", f"Send a customer's key or {HEADER}, but not both.")
    require_aes(algorithm, "InvalidArgument")
    return True


def require_aes(algorithm: str, code: str) -> None:
    if algorithm.startswith("aws:kms"):
        raise unsupported(f"{algorithm[:80]}, since it has no key service. Use {ALGORITHM}")
    if algorithm != ALGORITHM:
        raise S3Error(code, f"The only algorithm for encryption is {ALGORITHM}.")


def customer_key(
    request: S3Request, names: tuple[str, ...] = CUSTOMER_HEADERS
) -> CustomerKey | None:
    algorithm, text, digest = (request.headers.get(name) for name in names)
    if algorithm is None and text is None and digest is None:
        return None
    if not _is_private(request):
        raise S3Error(
            "InvalidRequest",
            "A customer's key is taken only over TLS or from loopback. Use HTTPS, and treat this "
            "key as disclosed.",
        )
    if algorithm is None or text is None or digest is None:
        raise S3Error("InvalidArgument", f"A customer's key needs all of {', '.join(names)}.")
    if algorithm != ALGORITHM:
        raise S3Error("InvalidEncryptionAlgorithmError", f"{names[0]} must be {ALGORITHM}.")
    if len(secret := _decoded(text)) != KEY_BYTES:
        raise S3Error("InvalidArgument", f"{names[1]} must be {KEY_BYTES} bytes, in base64.")
    if _decoded(digest) != hashlib.md5(secret, usedforsecurity=False).digest():
        raise S3Error("InvalidArgument", f"{names[2]} is not the MD5 of the key.")
    return CustomerKey(secret)


async def unlock(
    request: S3Request, reader: ObjectHandle, names: tuple[str, ...] = CUSTOMER_HEADERS
) -> None:
    """Raises unless the request has the object's customer key, or neither has one."""
    key = customer_key(request, names)
    if (key is not None) != has_customer_key(reader.manifest.encryption):
        raise S3Error(
            "InvalidRequest",
            "The object was not stored with a customer's key. Send none."
            if key
            else f"The object was stored with a customer's key. Send that in {names[1]}.",
        )
    if key:
        await reader.unlock(key)


async def check_upload_key(request: S3Request, encryption: Encryption | None) -> None:
    """A request that touches no bytes of an upload needs no key, but one that is sent must fit."""
    if key := customer_key(request):
        await request.backend.check_customer_key(encryption, key)


def has_customer_key(encryption: Encryption | None) -> bool:
    return encryption is not None and encryption.customer


def describing(request: S3Request, *, encrypted: bool) -> dict[str, str]:
    """The reply's headers. A customer's key in the request must have been checked already."""
    algorithm, _, digest = CUSTOMER_HEADERS
    if digest in request.headers:
        return {algorithm: ALGORITHM, digest: request.headers[digest]}
    return {HEADER: ALGORITHM} if encrypted else {}


def _is_private(request: S3Request) -> bool:
    with suppress(ValueError):
        return request.http.secure or ipaddress.ip_address(request.http.remote or "").is_loopback
    return False


def _decoded(text: str) -> bytes:
    with suppress(ValueError):
        return base64.b64decode(text, validate=True)
    return b""
