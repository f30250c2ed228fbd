from decastore.backend import CONFIG_VARIABLE
from decastore_cli.servers import server_command
from decastore_gateway.server import serve_gateway
from decastore_gateway.settings import GatewaySettings

command = server_command(
    GatewaySettings,
    serve_gateway,
    "Run an S3 gateway. A client's settings file, with an admin token, is enough for it.",
    config_variable=CONFIG_VARIABLE,
)
