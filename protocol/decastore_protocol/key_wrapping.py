"""Encrypts keys and short records with AES-256-GCM, under a random nonce.

The `purpose` is authenticated with them, so what was wrapped for one use opens for no other.
"""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from decastore_protocol.formats.encryption import KEY_BYTES, TAG_BYTES
from decastore_protocol.runtime import ids

NONCE_BYTES = 12


def random_bytes(size_bytes: int = KEY_BYTES) -> bytes:
    return bytes.fromhex(ids.random_hex(size_bytes))


def fingerprint(key: bytes) -> str:
    """Names a key without giving it away."""
    return hashlib.sha256(b"decastore store key\0" + key).hexdigest()[:16]


def wrap(key: bytes, plaintext: bytes, purpose: str) -> bytes:
    nonce = random_bytes(NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, plaintext, purpose.encode())


def unwrap(key: bytes, wrapped: bytes, purpose: str) -> bytes | None:
    """Returns None if the key or the purpose is another, or the bytes have been changed."""
    if len(wrapped) < NONCE_BYTES + TAG_BYTES:
        return None
    try:
        return AESGCM(key).decrypt(wrapped[:NONCE_BYTES], wrapped[NONCE_BYTES:], purpose.encode())
    except InvalidTag:
        return None
