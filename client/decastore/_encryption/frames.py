"""Encrypts and decrypts one part of an object, frame by frame, with AES-256-GCM. No I/O.

This is the STREAM construction. A part has a key of its own, which HKDF-SHA256 derives from the
version's data key and a salt that is random for each attempt at the part. So no key ever encrypts
two streams, and the nonce can be the frame's number, followed by a byte that marks the last frame.

A frame therefore decrypts only at its own place in its own part, and a part only to its true end.
The manifest lists the salts in order, which fixes the order of the parts.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.formats.encryption import (
    FRAME_BYTES,
    KEY_BYTES,
    STORED_FRAME_BYTES,
    TAG_BYTES,
    ciphertext_bytes,
)

_COUNTER_BYTES = 11


class ForgedFrame(Exception):
    """A frame is not the one that was encrypted for its place."""


class PartCipher:
    def __init__(self, data_key: bytes, salt: bytes) -> None:
        self._aead = AESGCM(HKDF(SHA256(), KEY_BYTES, salt, b"decastore part").derive(data_key))

    def encrypt(self, number: int, plaintext: Bytes, target: memoryview) -> int:
        """Writes one frame to the start of `target`, and returns its length."""
        size_bytes = len(plaintext) + TAG_BYTES
        self._aead.encrypt_into(_nonce(number, size_bytes), plaintext, None, target[:size_bytes])
        return size_bytes

    def decrypt(self, number: int, frame: Bytes, target: memoryview) -> int:
        """Writes one frame's plaintext to the start of `target`, and returns its length."""
        if (size_bytes := len(frame) - TAG_BYTES) < 0:
            raise ForgedFrame
        try:
            self._aead.decrypt_into(_nonce(number, len(frame)), frame, None, target[:size_bytes])
        except InvalidTag:
            raise ForgedFrame from None
        return size_bytes

    def encrypt_whole(self, data: bytes) -> bytes:
        plaintext, target = memoryview(data), memoryview(bytearray(ciphertext_bytes(len(data))))
        for number in range(len(data) // FRAME_BYTES + 1):
            frame = plaintext[number * FRAME_BYTES : (number + 1) * FRAME_BYTES]
            self.encrypt(number, frame, target[number * STORED_FRAME_BYTES :])
        return bytes(target)


def _nonce(number: int, frame_bytes: int) -> bytes:
    last = b"\1" if frame_bytes < STORED_FRAME_BYTES else b"\0"
    return number.to_bytes(_COUNTER_BYTES, "big") + last
