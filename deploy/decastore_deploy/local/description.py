"""`store.json`: what a local store remembers from one command to the next."""

from pathlib import Path

import msgspec

from decastore_deploy.shape import Shape
from decastore_protocol.config.secret_files import write_private
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError, UnknownFormat

DESCRIPTION_FORMAT = 1
DESCRIPTION_FILE = "store.json"


class _Versioned(msgspec.Struct):
    format: int


class Description(_Versioned):
    shape: Shape
    worker: bool = False
    ports: dict[str, int] = {}
    formatted: set[str] = set()
    """The nodes that have started once. They get no --init again unless they are wiped."""

    @classmethod
    def load(cls, root: Path) -> "Description":
        path = root / DESCRIPTION_FILE
        if not path.exists():
            raise SettingsError(f"There is no local store in {root}. Start one with: decastore up")
        text = read_text(path)
        try:
            version = msgspec.json.decode(text, type=_Versioned).format
            if version != DESCRIPTION_FORMAT:
                raise UnknownFormat(
                    f"{path} has format version {version}, and this release reads version "
                    f"{DESCRIPTION_FORMAT}. Upgrade decastore."
                )
            return msgspec.json.decode(text, type=cls)
        except msgspec.DecodeError as error:
            raise SettingsError(f"{path} is damaged ({error}). Restore or fix it.") from None

    def save(self, root: Path) -> None:
        text = msgspec.json.format(msgspec.json.encode(self, order="deterministic")).decode()
        write_private(root / DESCRIPTION_FILE, text + "\n")
