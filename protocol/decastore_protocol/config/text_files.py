"""Reads the small text files that people edit, however their editor saved them."""

import codecs
from pathlib import Path

from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import MIB

MAX_TEXT_FILE_BYTES = 1 * MIB

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Must come first: it begins with the mark of UTF-16.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text with plain newlines. Raises SettingsError, naming the file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_TEXT_FILE_BYTES:
        raise SettingsError(f"{path} is over 1 MiB, so it is not a settings file. Check the path.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SettingsError(
            f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # UTF-16 without a mark: an ASCII first character has a zero byte.
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
