"""S3's checksums: computed over a stream, or combined from those of a multipart upload's parts."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from awscrt import checksums as crt

from decastore_gateway.errors import S3Error, unsupported

HEADER_PREFIX = "x-amz-checksum-"
TYPE_HEADER = "x-amz-checksum-type"
ALGORITHM_HEADER = "x-amz-checksum-algorithm"
FULL_OBJECT, COMPOSITE = "FULL_OBJECT", "COMPOSITE"

PARTS_ATTRIBUTE = "part-checksums"
"""The digests of a multipart object's parts, one after another, in base64."""
MAX_PARTS_CHARACTERS = 3072
"""A manifest's attributes have 8 KiB in all, and the tags and content headers need the rest."""


class Sum(Protocol):
    def update(self, data: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


@dataclass
class _Crc:
    size_bytes: int
    extend: Callable[[bytes, int], int]
    combine: Callable[[int, int, int], int]
    value: int = 0

    def update(self, data: bytes) -> None:
        self.value = self.extend(data, self.value)

    def digest(self) -> bytes:
        return self.value.to_bytes(self.size_bytes)


ALGORITHMS: Mapping[str, Callable[[], Sum]] = {
    "crc32": lambda: _Crc(4, crt.crc32, crt.combine_crc32),
    "crc32c": lambda: _Crc(4, crt.crc32c, crt.combine_crc32c),
    "crc64nvme": lambda: _Crc(8, crt.crc64nvme, crt.combine_crc64nvme),
    "sha1": hashlib.sha1,
    "sha256": hashlib.sha256,
}


def algorithm_named(name: str) -> str:
    if (algorithm := name.strip().lower().removeprefix(HEADER_PREFIX)) not in ALGORITHMS:
        raise unsupported(f"the checksum {name}")
    return algorithm


def among(headers: Mapping[str, str]) -> dict[str, str]:
    """Returns the checksums found in HTTP headers or in a manifest's attributes, by algorithm."""
    found = {name: headers.get(HEADER_PREFIX + name) for name in ALGORITHMS}
    return {name: value for name, value in found.items() if value is not None}


def text_of(digest: bytes) -> str:
    return b64encode(digest).decode()


def element_name(algorithm: str) -> str:
    return f"Checksum{algorithm.upper()}"


def multipart_type(algorithm: str, asked: str | None) -> str:
    """Returns the checksum type of a multipart upload, after checking the one that was asked for.

    A FULL_OBJECT checksum can be combined from those of the parts only for a CRC. S3 allows no
    other type for CRC64NVME.
    """
    allowed = [FULL_OBJECT] if algorithm == "crc64nvme" else [COMPOSITE]
    if algorithm.startswith("crc32"):
        allowed.append(FULL_OBJECT)
    if asked and asked.upper() not in allowed:
        raise S3Error("InvalidRequest", f"The checksum type {asked} does not go with {algorithm}.")
    return (asked or allowed[0]).upper()


def of_parts(algorithm: str, kind: str, parts: Sequence[tuple[str, int]]) -> str:
    """Returns an object's checksum, given the checksum and the size of each of its parts."""
    total = ALGORITHMS[algorithm]()
    if kind == FULL_OBJECT and isinstance(total, _Crc):
        for text, size_bytes in parts:
            total.value = total.combine(total.value, int.from_bytes(b64decode(text)), size_bytes)
        return text_of(total.digest())
    total.update(b"".join(b64decode(text) for text, _ in parts))
    return f"{text_of(total.digest())}-{len(parts)}"


def parts_as_attributes(texts: Iterable[str]) -> dict[str, str]:
    """Keeps the checksums of an object's parts, unless there are too many."""
    joined = text_of(b"".join(map(b64decode, texts)))
    return {PARTS_ATTRIBUTE: joined} if len(joined) <= MAX_PARTS_CHARACTERS else {}


def of_part(attributes: Mapping[str, str], number: int) -> dict[str, str]:
    """The checksum of an object's part by algorithm, if it was kept. Parts count from 1."""
    digests, found = b64decode(attributes.get(PARTS_ATTRIBUTE, "")), {}
    for name in among(attributes):
        size_bytes = len(ALGORITHMS[name]().digest())
        if digest := digests[(number - 1) * size_bytes : number * size_bytes]:
            found[name] = text_of(digest)
    return found


def multipart_etag(etags: Iterable[str]) -> str:
    digests = list(map(bytes.fromhex, etags))
    return f"{hashlib.md5(b''.join(digests), usedforsecurity=False).hexdigest()}-{len(digests)}"
