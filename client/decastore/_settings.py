"""A client's settings file."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import get_args

from decastore_protocol.api.reports import Minimize
from decastore_protocol.config.secret_files import read_secret
from decastore_protocol.config.settings import one_of, parse_switch, parse_url
from decastore_protocol.config.settings_file import load_settings, setting
from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import canonical_name

CONFIG_VARIABLE = "DECASTORE_CONFIG"


@dataclass(frozen=True, kw_only=True)
class ClientSettings:
    coordinators: tuple[str, ...] = setting(parse_url, "The coordinators' URLs.", many=True)
    token: str | None = setting(str, "The token itself.", None, secret=True)
    token_file: Path | None = setting(Path, "A file that holds the token.", None)
    ca_file: Path | None = setting(Path, "PEM certificates to trust in the servers.", None)
    external: bool = setting(parse_switch, "Reach the nodes at their external URLs.", False)
    cluster: str | None = setting(
        canonical_name, "The cluster that this program runs in. Default: outside them all.", None
    )
    minimize: Minimize = setting(
        one_of(get_args(Minimize)), "What its repairs keep low: reads or crossing.", "reads"
    )
    published: tuple[str, ...] = setting(
        parse_url, "The coordinators' URLs from outside this network, for links.", (), many=True
    )
    s3_url: str | None = setting(parse_url, "Where S3 clients reach a gateway.", None)

    def credential(self) -> str:
        if self.token_file is not None and self.token is None:
            return read_secret(self.token_file)
        if self.token is not None and self.token_file is None:
            return self.token
        raise SettingsError("A client needs one token. Set either token or token_file.")


def load_client_settings(path: str | os.PathLike[str] | None) -> ClientSettings:
    """Reads the file that `path` or DECASTORE_CONFIG names, or else the DECASTORE_* variables."""
    if path := path or os.environ.get(CONFIG_VARIABLE):
        return load_settings(ClientSettings, Path(path).expanduser())
    names = (field.name for field in fields(ClientSettings))
    given = {name: text for name in names if (text := os.environ.get(f"DECASTORE_{name.upper()}"))}
    if "coordinators" not in given:
        raise SettingsError(
            f"No store is named. Pass --config FILE or set {CONFIG_VARIABLE}; "
            "`decastore up --dir D` starts a local store and writes D/client.yaml."
        )
    return load_settings(ClientSettings, None, given)
