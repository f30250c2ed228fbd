from decastore_cli.servers import server_command
from decastore_coordinator.server import serve_coordinator
from decastore_coordinator.settings import CoordinatorSettings

command = server_command(
    CoordinatorSettings, serve_coordinator, "Run a coordinator. Its first start makes the store."
)
