"""How a record is kept in a file.

    prefix    magic, format version, flags, length of the record
    record    in MessagePack
    checksum  of the prefix and the record

This layout is the same in every format version. That is how a file from a later release, which must
be left alone, is told from a damaged one.
"""

import struct
from dataclasses import dataclass

import xxhash

from decastore_protocol.errors import CorruptData, UnknownFormat
from decastore_protocol.formats.encoding import Bytes, R, Record, decode, encode
from decastore_protocol.formats.records import CHECKSUM_BYTES

_PREFIX = struct.Struct(">8sHHI")

PREFIX_BYTES = _PREFIX.size


@dataclass(frozen=True)
class Envelope:
    """One kind of file. `noun` is what error messages call it."""

    noun: str
    magic: bytes
    version: int
    """The latest format version. Every earlier one is read too."""
    max_record_bytes: int

    def wrap(self, record: Record, version: int | None = None) -> bytes:
        """Pass an earlier `version` for a record that older releases may read."""
        body = encode(record)
        head = _PREFIX.pack(self.magic, version or self.version, 0, len(body)) + body
        return head + xxhash.xxh3_128_digest(head)

    def size(self, prefix: Bytes) -> int:
        """The length of the whole envelope in bytes, given at least its first PREFIX_BYTES."""
        if len(prefix) < PREFIX_BYTES:
            raise CorruptData(f"The {self.noun} is cut short before its header.")
        magic, _, _, record_bytes = _PREFIX.unpack_from(prefix)
        if magic != self.magic or record_bytes > self.max_record_bytes:
            raise CorruptData(f"The {self.noun} does not begin as a {self.noun} does.")
        return PREFIX_BYTES + int(record_bytes) + CHECKSUM_BYTES

    def version_of(self, data: Bytes) -> int:
        """The format version of an envelope that `unwrap` has accepted."""
        return int(_PREFIX.unpack_from(data)[1])

    def unwrap(self, data: Bytes, kind: type[R]) -> R:
        """Parse what is at the start of `data`. Raises CorruptData or UnknownFormat."""
        end = self.size(data) - CHECKSUM_BYTES
        view = memoryview(data)
        if xxhash.xxh3_128_digest(view[:end]) != view[end : end + CHECKSUM_BYTES]:
            raise CorruptData(f"The {self.noun}'s header is cut short or fails its checksum.")
        _, version, flags, _ = _PREFIX.unpack_from(view)
        if not 1 <= version <= self.version or flags:
            raise UnknownFormat(
                f"The {self.noun} has format version {version} with flags {flags:#x}, and this "
                f"release reads up to version {self.version}, with none. Upgrade decastore."
            )
        return decode(view[PREFIX_BYTES:end], kind)
