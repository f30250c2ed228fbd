"""Puts a node together and runs it."""

import logging
from contextlib import AsyncExitStack

from decastore_node.disk import Disk
from decastore_node.folder import DataFolder, blank_folder_error
from decastore_node.heartbeat import Heartbeats
from decastore_node.service import NodeService
from decastore_node.settings import NodeSettings
from decastore_protocol.config.secret_files import read_secret
from decastore_protocol.errors import SettingsError
from decastore_protocol.grants import NodeSecret
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.runtime.tasks import together

log = logging.getLogger(__name__)


async def serve_node(settings: NodeSettings) -> None:
    """Serve until cancelled, or until a coordinator refuses the node at first contact."""
    secret = NodeSecret(read_secret(settings.secret_file))
    async with AsyncExitStack() as stack:
        folder = _open_folder(settings, stack)
        transport = HttpTransport(settings.ca_file)
        stack.push_async_callback(transport.close)
        heartbeats = Heartbeats(folder, secret, transport)
        routes = NodeService(folder, secret, heartbeats).routes()
        listening = await stack.enter_async_context(serving(routes, settings))
        log.info("Node %s of cluster %s is at %s", folder.name, folder.identity.cluster, listening)
        url = settings.advertise or listening
        await together(
            heartbeats.run(coordinator, url, settings.advertise_external or url)
            for coordinator in settings.coordinators
        )


def _open_folder(settings: NodeSettings, stack: AsyncExitStack) -> DataFolder:
    disk = Disk(settings.data)
    try:
        if settings.init:
            disk.make_folder("")
        stack.enter_context(disk.exclusive())
        return DataFolder(disk, name=settings.name, cluster=settings.cluster, init=settings.init)
    except BlockingIOError:
        raise SettingsError(
            f"Another process is serving {disk.root}. Stop it, or give this node its own folder."
        ) from None
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not settings.init and not disk.root.exists():
            raise blank_folder_error(disk) from None
        raise SettingsError(
            f"Cannot use {error.filename or disk.root} for data: {error.strerror}. "
            "Check that path and its permissions, then start the node again."
        ) from None
