"""This coordinator's store keys, and the wrapping keys that they have opened.

The file is read again whenever a key is missing, so one that is put in place needs no restart.
"""

import logging
from pathlib import Path

from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.config.secret_files import ensure_secret, write_private
from decastore_protocol.config.store_key_files import LOSS_WARNING, read_store_keys, store_key_text
from decastore_protocol.errors import DecastoreError, SettingsError, Unreachable, WrongKey
from decastore_protocol.formats.encryption import Keyring, WrappingKey
from decastore_protocol.key_wrapping import fingerprint, unwrap, wrap

log = logging.getLogger(__name__)

STORE_KEY_FILE = "store.key"


class KeyFile:
    def __init__(self, settings: CoordinatorSettings) -> None:
        self._settings = settings
        self._store_keys: dict[str, bytes] = {}
        self._opened: dict[str, bytes] = {}

    @property
    def path(self) -> Path:
        return self._settings.store_key_file or self._settings.data / STORE_KEY_FILE

    def first_key(self) -> bytes:
        """The key for a store that has none, or has lost it. The file is made if it is absent."""
        if not self.path.exists():
            if self._settings.catalog_is_shared and not self._settings.store_key_file:
                raise SettingsError(
                    "Coordinators that share a catalog need the same store key, and this one has "
                    "none. Set store_key_file on each, and copy the file that the first one makes."
                )
            try:
                ensure_secret(self.path)
            except OSError as error:
                raise SettingsError(f"Cannot write {self.path}: {error.strerror}.") from None
            log.warning("A store key was made in %s. %s", self.path, LOSS_WARNING)
        return self._read()[0]

    def store_key(self, name: str) -> bytes:
        """Raises WrongKey unless this coordinator has the key with that fingerprint."""
        if name in self._store_keys:
            return self._store_keys[name]
        try:
            held = self._read() if self.path.exists() else []
            found = f"holds {fingerprint(held[0])}" if held else "does not exist"
        except SettingsError:
            found = "cannot be read as a key"
        if name not in self._store_keys:
            raise WrongKey(
                f"The store is encrypted with the store key {name}, and the coordinator's file "
                f"{self.path} {found}. Put the right key there, and try again."
            )
        return self._store_keys[name]

    def wrapping_key(self, keyring: Keyring, name: str) -> bytes:
        """Raises WrongKey if the store key is missing, or the keyring has no such key."""
        if name not in self._opened:
            if (entry := keyring.keys.get(name)) is None:
                raise WrongKey(f"The keyring lacks the wrapping key {name}. Start all nodes.")
            key = unwrap(self.store_key(entry.store_key), entry.ciphertext, _purpose(name))
            if key is None:
                raise WrongKey(f"The wrapping key {name} is damaged. Restore a backup.")
            self._opened[name] = key
        return self._opened[name]

    def obstacle(self, keyring: Keyring | None) -> str | None:
        """Why this coordinator cannot open all of the keyring, or None if it can."""
        try:
            if keyring:
                for name in keyring.needed:
                    self.wrapping_key(keyring, name)
        except WrongKey as error:
            return str(error)
        return None

    def refusal(self, error: WrongKey) -> DecastoreError:
        """Where there are other coordinators, the client should try those."""
        return Unreachable(str(error)) if self._settings.catalog_is_shared else error

    def add(self, key: bytes, present: bytes) -> None:
        held = self._read() if self.path.exists() else []
        if key not in held:
            try:
                write_private(self.path, store_key_text(dict.fromkeys([present, *held, key])))
            except OSError as error:
                raise SettingsError(
                    f"A coordinator cannot write {self.path}: {error.strerror}. Add the new key to "
                    "that file as a second line, and try again."
                ) from None
            self._read()

    def drop_before(self, key: bytes) -> None:
        """Takes the earlier keys out of the file. A later one belongs to another rotation."""
        held = self._read() if self.path.exists() else []
        kept = held[held.index(key) :] if key in held else [key]
        try:
            if kept != held:
                write_private(self.path, store_key_text(kept))
        except OSError as error:
            log.warning("Remove the former store key from %s. %s.", self.path, error.strerror)

    def _read(self) -> list[bytes]:
        keys = read_store_keys(self.path)
        self._store_keys |= {fingerprint(key): key for key in keys}
        return keys


def locked(store_key: bytes, name: str, key: bytes, number: int, revision: int) -> WrappingKey:
    """A wrapping key as the keyring holds it."""
    ciphertext = wrap(store_key, key, _purpose(name))
    return WrappingKey(number, revision, fingerprint(store_key), ciphertext)


def _purpose(name: str) -> str:
    return f"wrapping key {name}"
