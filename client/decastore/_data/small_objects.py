"""A small object that is held in memory, waiting to be put."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from decastore._encryption.data_keys import Encrypt, NewKey
from decastore_protocol.api.coordinator import Condition
from decastore_protocol.api.packs import NewObject, Slot
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.encryption import KEY_BYTES, SALT_BYTES, DataKey
from decastore_protocol.formats.records import CHECKSUM_BYTES
from decastore_protocol.limits import MAX_PACK_BYTES, check_bucket, check_key, check_metadata

_LONGEST_SLOT = Slot(MAX_PACK_BYTES, MAX_PACK_BYTES, bytes(CHECKSUM_BYTES))
_LONGEST_KEY = NewKey(b"", DataKey(bytes(2 * KEY_BYTES), customer=True), bytes(SALT_BYTES))


@dataclass(frozen=True, eq=False)
class SmallObject:
    bucket: str
    key: str
    data: bytes = field(repr=False)
    metadata: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, str] = field(default_factory=dict)
    condition: Condition = field(default_factory=Condition)
    existing_bucket: bool = False
    encrypt: Encrypt = False

    def request_bytes(self) -> int:
        """What it adds to a pack's commit. Raises InvalidRequest if it could not be committed."""
        check_bucket(self.bucket)
        check_key(self.key)
        check_metadata(self.metadata)
        return len(encode(self.at(_LONGEST_SLOT, _LONGEST_KEY)))

    def at(self, slot: Slot, key: NewKey | None = None) -> NewObject:
        return NewObject(
            self.bucket,
            self.key,
            slot,
            dict(self.metadata),
            dict(self.attributes),
            self.condition,
            self.existing_bucket,
            data_key=key.sent if key else None,
            salt=key.salt if key else b"",
        )
