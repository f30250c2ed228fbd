"""Puts a coordinator together and runs it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.catalog.engine import Engine
from decastore_coordinator.catalog.etcd import EtcdEngine
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_coordinator.catalog.postgres_url import PostgresUrl
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.maintenance import maintain
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.settings import CoordinatorSettings
from decastore_coordinator.state import Current
from decastore_protocol.config.secret_files import ensure_secret, write_private
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError, Unreachable
from decastore_protocol.grants import NodeSecret
from decastore_protocol.net.http_client import HttpTransport
from decastore_protocol.net.http_server import serving

log = logging.getLogger(__name__)

CATALOG_FILE = "catalog.sqlite"
METRICS_TOKEN_FILE = "metrics.token"
RETRY_PAUSE_S = 0.5

T = TypeVar("T")


async def serve_coordinator(settings: CoordinatorSettings) -> None:
    """Serve until cancelled."""
    try:
        settings.data.mkdir(mode=0o700, parents=True, exist_ok=True)
        secret = NodeSecret(ensure_secret(settings.secret_file or settings.data / "node.secret"))
        _write_token_file(settings.data / METRICS_TOKEN_FILE, secret.metrics_token)
        admin_token = ensure_secret(settings.admin_token_file or settings.data / "admin.token")
    except OSError as error:
        raise SettingsError(f"Cannot write {error.filename}: {error.strerror}.") from None
    async with AsyncExitStack() as stack:
        transport = HttpTransport(settings.ca_file)
        stack.push_async_callback(transport.close)
        engine = await _open_engine(settings, stack)
        current = await _retry_until_reachable(
            lambda: Current.open(settings, Catalog(engine), secret, transport)
        )
        if settings.encrypt and current.state.descriptor.keyring is None:
            current.state.keys.first_key()
        routes = coordinator_routes(current, Tokens(admin_token, secret))
        url = await stack.enter_async_context(serving(routes, settings))
        log.info("The coordinator of store %s is at %s", current.state.store_id, url)
        await maintain(current)


async def _open_engine(settings: CoordinatorSettings, stack: AsyncExitStack) -> Engine:
    if settings.postgres:
        return await _open_postgres(settings.postgres, settings.postgres_password_file, stack)
    if settings.etcd:
        return await _open_etcd(settings, stack)
    embedded = SqliteEngine(settings.data / CATALOG_FILE)
    stack.push_async_callback(embedded.close)
    return embedded


async def _open_postgres(
    url: PostgresUrl, password_file: Path | None, stack: AsyncExitStack
) -> Engine:
    if find_spec("asyncpg") is None:
        raise SettingsError(
            "The setting postgres needs the driver asyncpg. Run: pip install 'decastore[postgres]'"
        )
    from decastore_coordinator.catalog.postgres import PostgresEngine

    engine = PostgresEngine(url, password_file)
    stack.push_async_callback(engine.close)
    await _retry_until_reachable(engine.check)
    return engine


async def _open_etcd(settings: CoordinatorSettings, stack: AsyncExitStack) -> Engine:
    login = None
    if path := settings.etcd_password_file:
        password = ensure_secret(path) if settings.etcd_enable_auth else read_text(path).strip()
        login = (settings.etcd_user, password)
    transport = HttpTransport(settings.etcd_ca_file, settings.etcd_cert)
    stack.push_async_callback(transport.close)
    gateway = EtcdGateway(transport, settings.etcd, login, enable_auth=settings.etcd_enable_auth)
    await _retry_until_reachable(gateway.secure)
    return EtcdEngine(gateway, settings.etcd_prefix, settings.etcd_quota)


async def _retry_until_reachable(act: Callable[[], Awaitable[T]]) -> T:
    """Repeats `act` until the catalog answers. Its servers may start late, or lack a quorum."""
    reported = set()
    while True:
        try:
            return await act()
        except Unreachable as error:
            if str(error) not in reported:
                reported.add(str(error))
                log.warning("Waiting. %s", error)
        await asyncio.sleep(RETRY_PAUSE_S)


def _write_token_file(path: Path, token: str) -> None:
    """Writes the file only if it would change, so that a coordinator can start on a full disk."""
    if not path.exists() or path.read_bytes().strip() != token.encode():
        write_private(path, token + "\n")
