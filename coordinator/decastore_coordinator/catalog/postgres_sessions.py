"""Finds the primary among PostgreSQL's servers, and keeps sessions with it.

A session that fails in any way is dropped, and a statement is never cancelled. A cancel would end a
commit's wait for its synchronous standby, and so show readers a change that a failover can still
lose. The driver's own pool and timeouts do send cancels, which is why they are not used.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlencode

import asyncpg

from decastore_coordinator.catalog import postgres_sql as sql
from decastore_coordinator.catalog.postgres_errors import (
    DRIVER_ERRORS,
    USE_THE_PRIMARY,
    Misconfigured,
    silence,
    translated,
)
from decastore_coordinator.catalog.postgres_url import FILE_OPTIONS, Address, PostgresUrl
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError, Unreachable

T = TypeVar("T")

CONNECT_TIMEOUT_S = 3.0
STALL_S = 5.0
LOCK_TIMEOUT_S = 4.0
"""Under STALL_S, so that writers whose coordinators have given up do not pile up in the server."""


class Session:
    """One connection. A statement that is not answered within STALL_S closes it."""

    def __init__(self, connection: "asyncpg.Connection[asyncpg.Record]", address: Address) -> None:
        self._connection = connection
        self.address = address

    @property
    def is_open(self) -> bool:
        return not self._connection.is_closed()

    async def fetch(self, statement: str, *arguments: object) -> list[asyncpg.Record]:
        return await self._answer(self._connection.fetch(statement, *arguments))

    async def execute(self, script: str) -> None:
        await self._answer(self._connection.execute(script))

    def close(self) -> None:
        self._connection.terminate()

    async def _answer(self, asking: Awaitable[T]) -> T:
        stalled = False

        def give_up() -> None:
            nonlocal stalled
            stalled = True
            self.close()

        timer = asyncio.get_running_loop().call_later(STALL_S, give_up)
        try:
            return await asking
        except Exception as error:
            if stalled:  # What the driver raises then depends on the step that it had reached.
                raise silence(self.address, STALL_S) from None
            if isinstance(error, DRIVER_ERRORS):
                raise translated(error, self.address) from None
            raise
        finally:
            timer.cancel()


class Connector:
    """Opens sessions with whichever server is the primary, and creates the table if it is absent.

    The password and the certificates are read each time, so they can be renewed without a restart.
    """

    def __init__(self, url: PostgresUrl, password_file: Path | None) -> None:
        self._url, self._password_file = url, password_file
        self._addresses = list(url.addresses)

    async def connect(self) -> Session:
        """Raises Misconfigured only if no server might do better later."""
        errors = []
        for address in tuple(self._addresses):
            try:
                return await self._connect_to(address)
            except Unreachable as error:
                errors.append(error)
                self._addresses.remove(address)  # The next session tries this one last.
                self._addresses.append(address)
        lasting = all(isinstance(error, Misconfigured) for error in errors)
        reasons = " ".join(sorted({str(error) for error in errors}))
        raise (Misconfigured if lasting else Unreachable)(reasons)

    async def _connect_to(self, address: Address) -> Session:
        session = Session(await self._sign_in(address), address)
        try:
            [found] = await session.fetch(sql.INSPECT)
            if found["is_standby"]:
                raise Misconfigured(
                    f"PostgreSQL at {address} is a read-only standby. {USE_THE_PRIMARY}"
                )
            if found["is_read_only"]:
                raise Misconfigured(
                    f"PostgreSQL at {address} is read-only. Turn default_transaction_read_only off."
                )
            if not found["is_set_up"]:
                for script in sql.SET_UP:
                    await session.execute(script)
        except BaseException:
            session.close()
            raise
        return session

    async def _sign_in(self, address: Address) -> "asyncpg.Connection[asyncpg.Record]":
        self._check_tls_files()
        lock_timeout = {"lock_timeout": f"{LOCK_TIMEOUT_S * 1000:.0f}ms"}
        try:
            return await asyncpg.connect(
                f"postgresql://?{urlencode(self._url.tls_options)}",
                host=address.host,
                port=address.port,
                user=self._url.user,
                password=self._password(),
                database=self._url.database,
                timeout=CONNECT_TIMEOUT_S,
                server_settings=sql.SESSION_SETTINGS | lock_timeout,
            )
        except TimeoutError:
            raise silence(address, CONNECT_TIMEOUT_S) from None
        except DRIVER_ERRORS as error:
            raise translated(error, address) from None

    def _password(self) -> str:
        """Empty if there is none. Given None, the driver would look for one in other places."""
        if self._password_file is None:
            return self._url.password or ""
        try:
            return read_text(self._password_file).strip()
        except SettingsError as error:
            raise Misconfigured(str(error)) from None

    def _check_tls_files(self) -> None:
        """The driver's own errors name no file, and look like those of the network."""
        for name, path in self._url.tls_options:
            try:
                if name in FILE_OPTIONS and b"-----BEGIN" not in Path(path).read_bytes():
                    raise Misconfigured(f"The {name} {path} is not in PEM format. Convert it.")
            except OSError as error:
                raise Misconfigured(
                    f"Cannot read the {name} {path}: {error.strerror}. Check the path."
                ) from None


class Pool:
    """Lends at most `size` sessions, which it opens when they are first needed."""

    def __init__(self, connector: Connector, size: int) -> None:
        self._connector = connector
        self._places = asyncio.Semaphore(size)
        self._idle: list[Session] = []
        self._closed = False

    @property
    def is_exhausted(self) -> bool:
        return self._places.locked()

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        async with self._places:
            if self._closed:
                raise Unreachable("The coordinator is stopping. Try another.")
            self._idle = [session for session in self._idle if session.is_open]
            session = self._idle.pop() if self._idle else await self._connector.connect()
            try:
                yield session
            except BaseException as error:
                session.close()
                if isinstance(error, Unreachable):  # The others lead to the same server.
                    self._close_idle()
                raise
            self._idle.append(session)
            if self._closed:
                self._close_idle()

    def close(self) -> None:
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop().close()
