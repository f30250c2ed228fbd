"""The file of the store key: a line of 64 hexadecimal digits, or several during a rotation."""

import re
from collections.abc import Iterable
from pathlib import Path

from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError
from decastore_protocol.formats.encryption import KEY_BYTES

LOSS_WARNING = (
    "If the store key is lost, every encrypted object is lost with it, and nobody can bring them "
    "back. Keep a copy away from the store: decastore store-key export FILE"
)

_KEY = re.compile(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}")


def read_store_keys(path: Path) -> list[bytes]:
    lines = read_text(path).split()
    if not lines or not all(map(_KEY.fullmatch, lines)):
        raise SettingsError(
            f"{path} is not a store key, which is a line of {2 * KEY_BYTES} hexadecimal digits. "
            "Put the exported key there."
        )
    return [bytes.fromhex(line) for line in lines]


def store_key_text(keys: Iterable[bytes]) -> str:
    return "".join(f"{key.hex()}\n" for key in keys)
