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
    """The first release ignores the fields that it lacks, and a store of format 1 needs none."""

    shape: Shape
    """The shape that the store had when `up` last asked it."""
    worker: bool = False
    encrypt: bool = False
    ports: dict[str, int] = {}
    formatted: set[str] = set()
    """The nodes that have started once. They get no --init again unless they are wiped."""
    joining: dict[str, int] = {}
    """The number of nodes in each cluster that `up` has added, and no reshape has taken in yet."""
    given_up: dict[str, int] = {}
    """The same for the clusters that a reshape has left. Only `chaos` starts their nodes."""
    former: tuple[Shape, ...] = ()
    """The shapes that the store has had before, whose flags `up` goes on accepting."""

    @property
    def counts(self) -> dict[str, int]:
        """The number of nodes in every cluster that this folder has had."""
        return self.shape.counts | self.joining | self.given_up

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
