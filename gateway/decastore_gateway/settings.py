"""The settings of `decastore s3`: those of a client, and of a server."""

from dataclasses import dataclass

from decastore.backend import ClientSettings
from decastore_protocol.config.settings import ServerSettings, parse_port
from decastore_protocol.config.settings_file import setting


@dataclass(frozen=True, kw_only=True)
class GatewaySettings(ServerSettings, ClientSettings):
    port: int = setting(parse_port, "The port to listen on; 0 takes a free one.", 7399)
    domains: tuple[str, ...] = setting(
        str.lower, "Host names under which BUCKET.NAME means a bucket.", ("localhost",), many=True
    )
