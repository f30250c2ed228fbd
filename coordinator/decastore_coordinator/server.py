"""Puts a coordinator together and runs it."""

import asyncio
import logging
from contextlib import AsyncExitStack
from pathlib import Path

from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.settings import CoordinatorSettings
from decastore_coordinator.state import State
from decastore_coordinator.tokens import Tokens
from decastore_protocol.errors import SettingsError
from decastore_protocol.grants import NodeSecret
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving
from decastore_protocol.secret_files import ensure_secret, write_private

log = logging.getLogger(__name__)

CATALOG_FILE = "catalog.sqlite"
METRICS_TOKEN_FILE = "metrics.token"


async def serve_coordinator(settings: CoordinatorSettings) -> None:
    """Serve until cancelled."""
    try:
        settings.data.mkdir(mode=0o700, parents=True, exist_ok=True)
        secret = NodeSecret(ensure_secret(settings.secret_file or settings.data / "node.secret"))
        _publish(settings.data / METRICS_TOKEN_FILE, secret.metrics_token)
        admin_token = ensure_secret(settings.admin_token_file or settings.data / "admin.token")
    except OSError as error:
        raise SettingsError(f"Cannot write {error.filename}: {error.strerror}.") from None
    async with AsyncExitStack() as stack:
        engine = SqliteEngine(settings.data / CATALOG_FILE)
        stack.push_async_callback(engine.close)
        transport = HttpTransport(settings.ca_file)
        stack.push_async_callback(transport.close)
        state = await State.open(settings, Catalog(engine), secret, transport)
        routes = coordinator_routes(state, Tokens(admin_token, secret))
        url = await stack.enter_async_context(serving(routes, settings))
        log.info("The coordinator of store %s is at %s", state.shape.id, url)
        await asyncio.Future()


def _publish(path: Path, token: str) -> None:
    """Writes only what has changed, so that a coordinator starts on a full disk too."""
    if not path.exists() or path.read_bytes().strip() != token.encode():
        write_private(path, token + "\n")
