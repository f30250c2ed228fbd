"""The format of `identity.json`, which says which node a data folder belongs to."""

from pathlib import Path

import msgspec

from decastore_protocol.errors import SettingsError, UnknownFormat
from decastore_protocol.formats.records import Id, Label, ShortId

FOLDER_FORMAT = 1
IDENTITY_FILE = "identity.json"


class _Versioned(msgspec.Struct, frozen=True):
    """The one field that every format has.

    It is read first, to tell a newer file from a damaged one.
    """

    format: int


class NodeIdentity(_Versioned, frozen=True):
    node: ShortId
    name: Label
    cluster: Label
    store: Id | None
    """Set when the node first reaches a coordinator."""


def encode_identity(identity: NodeIdentity) -> bytes:
    return msgspec.json.format(msgspec.json.encode(identity)) + b"\n"


def parse_identity(stored: bytes, root: Path) -> NodeIdentity:
    """Parses the identity file of the folder `root`. Raises UnknownFormat or SettingsError."""
    try:
        version = msgspec.json.decode(stored, type=_Versioned).format
        if version != FOLDER_FORMAT:
            raise UnknownFormat(
                f"{root} has format version {version}, and this release reads "
                f"version {FOLDER_FORMAT}. Upgrade decastore."
            )
        return msgspec.json.decode(stored, type=NodeIdentity)
    except (msgspec.DecodeError, ValueError) as error:
        raise SettingsError(
            f"{root / IDENTITY_FILE} is damaged ({error}). Restore it, or start a "
            "blank node under the same name with --init and run: decastore repair"
        ) from None
