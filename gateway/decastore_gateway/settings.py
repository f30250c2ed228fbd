"""The settings of `decastore s3`: those of a client, and of a server."""

from dataclasses import dataclass

from decastore.backend import ClientSettings
from decastore_protocol.config.settings import ServerSettings, parse_port, parse_switch
from decastore_protocol.config.settings_file import setting
from decastore_protocol.config.units import parse_duration
from decastore_protocol.errors import SettingsError


@dataclass(frozen=True, kw_only=True)
class GatewaySettings(ServerSettings, ClientSettings):
    port: int = setting(parse_port, "The port to listen on; 0 takes a free one.", 7399)
    domains: tuple[str, ...] = setting(
        str.lower, "Host names under which BUCKET.NAME means a bucket.", ("localhost",), many=True
    )
    signature_v2: bool = setting(
        parse_switch, "Accept Signature V2, which many tools use for presigned URLs.", True
    )
    public_access: bool = setting(
        parse_switch, "Let bucket policies and ACLs open objects to anyone.", True
    )
    owner: str = setting(str, "The account id of every bucket's owner.", "decastore")
    idle_timeout: float = setting(
        parse_duration, "How long a client may send or take nothing before it is cut off.", 60.0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.idle_timeout < 1:
            raise SettingsError("idle_timeout must be at least 1 s.")
