"""Tokens and secrets at rest: one line of text in a file that only its owner can read."""

import os
import secrets
from pathlib import Path

from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError

MIN_SECRET_CHARACTERS = 16


def read_secret(path: Path) -> str:
    secret = read_text(path).strip()
    if len(secret) < MIN_SECRET_CHARACTERS or not (secret.isascii() and secret.isprintable()):
        raise SettingsError(
            f"{path} must hold one line of at least {MIN_SECRET_CHARACTERS} ASCII characters. "
            "Copy the file that the coordinator made at its first start."
        )
    return secret


def ensure_secret(path: Path) -> str:
    """Reads the secret, creating it first if there is none. Concurrent callers get the same one."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = _write_draft(path, secrets.token_hex(32) + "\n")
        try:
            os.link(draft, path)
        except FileExistsError:
            pass
        finally:
            draft.unlink()
        _sync_folder(path.parent)
    return read_secret(path)


def write_private(path: Path, text: str) -> None:
    """Replace `path` atomically and durably with a file of mode 0600."""
    _write_draft(path, text).replace(path)
    _sync_folder(path.parent)


def _write_draft(path: Path, text: str) -> Path:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(descriptor)
    return draft


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
