"""Framing, without a store: sizes, ranges, and every way of moving or cutting a frame."""

import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from decastore._data.sources import Source
from decastore._encryption.decryption import Decryptor, FrameMap
from decastore._encryption.encrypted_source import EncryptedSource
from decastore._encryption.frames import PartCipher
from decastore_protocol.errors import CorruptData
from decastore_protocol.formats.encryption import (
    FRAME_BYTES,
    STORED_FRAME_BYTES,
    TAG_BYTES,
    Encryption,
    Keyring,
    Wrapped,
    WrappingKey,
    ciphertext_bytes,
    merged_keyrings,
    plaintext_bytes,
)
from decastore_protocol.formats.records import Manifest, Part

KEY = bytes(range(32))
SIZES = (0, 1, FRAME_BYTES - 1, FRAME_BYTES, FRAME_BYTES + 1, 3 * FRAME_BYTES, 200_000)


def salt(number):
    return bytes([number]) * 16


def encrypted(*pieces):
    return [PartCipher(KEY, salt(n)).encrypt_whole(piece) for n, piece in enumerate(pieces)]


def manifest_of(stored):
    parts = tuple(Part(n, len(each), "0" * 32) for n, each in enumerate(stored))
    encryption = Encryption(Wrapped("0" * 16, b""), b"".join(map(salt, range(len(stored)))))
    return Manifest("b", "k", "0" * 32, parts, 0.0, 0, encryption=encryption)


async def read(stored, selected=None, view_bytes=50_000):
    manifest, whole = manifest_of(stored), b"".join(stored)

    async def views(wanted):
        reused = bytearray(view_bytes)
        for start in wanted[::view_bytes]:
            piece = whole[start : min(start + view_bytes, wanted.stop)]
            reused[: len(piece)] = piece
            yield memoryview(reused)[: len(piece)]

    decryptor = Decryptor(manifest, FrameMap(manifest), KEY)
    selected = range(manifest.size_bytes) if selected is None else selected
    return b"".join([bytes(view) async for view in decryptor.views(selected, views)])


def test_the_format_is_the_one_that_the_manual_gives():
    data = random.Random(0).randbytes(FRAME_BYTES + 5)
    aead = AESGCM(HKDF(SHA256(), 32, salt(0), b"decastore part").derive(KEY))
    first = aead.encrypt(bytes(12), data[:FRAME_BYTES], None)
    last = aead.encrypt(bytes(10) + b"\1\1", data[FRAME_BYTES:], None)
    assert encrypted(data) == [first + last]


@pytest.mark.parametrize("size_bytes", SIZES)
@pytest.mark.parametrize("stripe_bytes", [1000, STORED_FRAME_BYTES, 102_400, 10**6])
async def test_a_stream_is_encrypted_alike_wherever_its_stripes_end(size_bytes, stripe_bytes):
    data = random.Random(size_bytes).randbytes(size_bytes)
    [expected] = encrypted(data)
    assert len(expected) == ciphertext_bytes(size_bytes)
    assert plaintext_bytes(len(expected)) == size_bytes
    source, stripes = EncryptedSource(Source(data), PartCipher(KEY, salt(0))), []
    assert not await source.shorter_than(len(expected))
    assert await source.shorter_than(len(expected) + 1)
    while not stripes or len(stripes[-1]) == stripe_bytes:
        buffer = memoryview(bytearray((await source.admit(stripe_bytes))[0]))
        stripes.append(bytes(buffer[: await source.fill(buffer)]))
    assert b"".join(stripes) == expected


async def test_any_range_of_any_parts():
    rng = random.Random(1)
    pieces = [rng.randbytes(size) for size in (*SIZES, 0, FRAME_BYTES)]
    stored, whole = encrypted(*pieces), b"".join(pieces)
    edges = {0, 1, FRAME_BYTES, 2 * FRAME_BYTES, 3 * FRAME_BYTES + 1, len(whole) - 1, len(whole)}
    edges |= {rng.randrange(len(whole)) for _ in range(6)}
    for start, stop in ((a, b) for a in edges for b in edges if a < b):
        view_bytes = rng.choice([999, STORED_FRAME_BYTES, 10**6])
        assert await read(stored, range(start, stop), view_bytes) == whole[start:stop]


A, B = encrypted(bytes(2 * FRAME_BYTES + 9), bytes(2 * FRAME_BYTES + 9))
ONE, TWO = STORED_FRAME_BYTES, 2 * STORED_FRAME_BYTES


@pytest.mark.parametrize(
    "stored",
    [
        pytest.param([A[:5] + bytes([A[5] ^ 1]) + A[6:]], id="a bit is flipped"),
        pytest.param([A[ONE:TWO] + A[:ONE] + A[TWO:]], id="frames are swapped"),
        pytest.param([B[:ONE] + A[ONE:], B], id="a frame is another part's"),
        pytest.param([B, A], id="parts are swapped"),
        pytest.param([A[:ONE] + A[TWO:]], id="a frame is left out"),
        pytest.param([A[: TWO + TAG_BYTES]], id="it is cut after a frame"),
        pytest.param([A[:TWO]], id="the last frame is gone"),
        pytest.param([A[:-1]], id="it is cut within a frame"),
        pytest.param([A[:TAG_BYTES]], id="it is cut to nothing"),
    ],
)
async def test_tampering_is_seen(stored):
    with pytest.raises(CorruptData, match="tampered"):
        await read(stored)


def test_keyrings_merge_in_any_order_and_lose_nothing():
    first = Keyring({"a": WrappingKey(1, 1, "old", b"")}, covers_all=True, exported=1)
    rotated = Keyring({"a": WrappingKey(1, 2, "new", b""), "b": WrappingKey(2, 2, "new", b"")})
    merged = merged_keyrings(first, rotated)
    assert merged == merged_keyrings(rotated, first) == merged_keyrings(merged, first)
    assert merged == Keyring(rotated.keys, covers_all=True, exported=1)
    assert (merged.newest, merged.store_key, merged.is_exported) == ("b", "new", False)
