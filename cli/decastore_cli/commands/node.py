from decastore_cli.servers import server_command
from decastore_node.server import serve_node
from decastore_node.settings import NodeSettings

command = server_command(NodeSettings, serve_node, "Run a storage node on one data folder.")
