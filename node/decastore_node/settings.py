"""The settings of `decastore node`."""

from dataclasses import dataclass
from pathlib import Path

from decastore_protocol.config.settings import ServerSettings, parse_switch, parse_url
from decastore_protocol.config.settings_file import setting
from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import canonical_name


@dataclass(frozen=True, kw_only=True)
class NodeSettings(ServerSettings):
    data: Path = setting(Path, "The node's data folder.")
    coordinators: tuple[str, ...] = setting(parse_url, "The coordinators' URLs.", many=True)
    secret_file: Path = setting(Path, "A copy of the coordinator's node secret.")
    name: str | None = setting(canonical_name, "The node's name; a new node needs one.", None)
    cluster: str | None = setting(canonical_name, "Its cluster; a new node needs one.", None)
    init: bool = setting(parse_switch, "Format the data folder if it is empty.", False)
    advertise: str | None = setting(
        parse_url, "The URL at which others reach this node, if not the one it listens on.", None
    )
    advertise_external: str | None = setting(
        parse_url, "A second URL, for clients outside the store's network.", None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.coordinators:
            raise SettingsError("A node needs a coordinator. Pass --coordinators URL.")
        if self.host in ("", "0.0.0.0", "::") and self.advertise is None:
            raise SettingsError(
                "A node that listens on every address must say which one to use. "
                "Pass --advertise http://HOST:PORT."
            )
