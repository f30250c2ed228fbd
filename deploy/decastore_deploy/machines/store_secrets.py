"""The secrets of a whole store. They are made once, and a lost one is never made again."""

import secrets
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from decastore_deploy.machines.certificates import Certified, current_authority
from decastore_protocol.config.secret_files import read_secret
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError

NODE_SECRET = "node.secret"
ADMIN_TOKEN = "admin.token"
AUTHORITY_CERTIFICATE = "ca.pem"
AUTHORITY_KEY = "ca.key"

_REMEDIES = {
    NODE_SECRET: "Copy it back from /etc/decastore on the host of any node.",
    ADMIN_TOKEN: "Copy it back from /etc/decastore on the host of a coordinator.",
    AUTHORITY_CERTIFICATE: "Copy it back from /etc/decastore on any host.",
    AUTHORITY_KEY: (
        "Restore it from a backup, or pass --new-authority and update all hosts and clients."
    ),
}


@dataclass(frozen=True)
class StoreSecrets:
    node_secret: str = field(repr=False)
    admin_token: str = field(repr=False)
    authority: Certified

    def texts(self) -> dict[str, str]:
        """The content of each one's file, by its name."""
        return {
            NODE_SECRET: self.node_secret + "\n",
            ADMIN_TOKEN: self.admin_token + "\n",
            AUTHORITY_KEY: self.authority.key_pem,
            AUTHORITY_CERTIFICATE: self.authority.certificate_pem,
        }


def load_secrets(folder: Path, now: datetime, *, in_use: bool, new_authority: bool) -> StoreSecrets:
    """Reads those in `folder`, and makes the rest in memory, unless hosts have them `in_use`."""

    def exists(name: str) -> bool:
        if in_use and not (folder / name).exists():
            raise SettingsError(
                f"{folder / name} is missing, and the hosts would not accept a new one. "
                f"Nothing was changed. {_REMEDIES[name]}"
            )
        return (folder / name).exists()

    node_secret, admin_token = (
        read_secret(folder / name) if exists(name) else secrets.token_hex(32)
        for name in (NODE_SECRET, ADMIN_TOKEN)
    )
    authority = None
    if not new_authority and exists(AUTHORITY_KEY) and exists(AUTHORITY_CERTIFICATE):
        key, certificate = folder / AUTHORITY_KEY, folder / AUTHORITY_CERTIFICATE
        authority = Certified.parse(read_text(key), read_text(certificate))
        if authority is None:
            raise SettingsError(
                f"{key} is damaged, or is not the key of {certificate}. Nothing was changed. "
                + _REMEDIES[AUTHORITY_KEY]
            )
    return StoreSecrets(node_secret, admin_token, current_authority(authority, now))
