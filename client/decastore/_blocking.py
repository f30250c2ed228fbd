"""The client for programs without an event loop."""

import asyncio
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Iterator, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from decastore._arguments import StrPath
from decastore._client import Client
from decastore._settings import load_client_settings
from decastore_protocol.net.transport import Transport
from decastore_protocol.runtime.process import new_event_loop

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Client, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["BlockingClient", P], T]:
    @wraps(method)
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._wait(method(self._client, *args, **kwargs))

    return call


def _iterating(
    method: Callable[Concatenate[Client, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate["BlockingClient", P], Iterator[T]]:
    @wraps(method)
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        items = method(self._client, *args, **kwargs)

        async def following() -> T | None:
            return await anext(items, None)

        self._iterations.add(items)
        try:
            while (item := self._wait(following())) is not None:
                yield item
            if items not in self._iterations:
                raise RuntimeError("The client was closed before this iteration had ended.")
        finally:
            self._end(items)

    return call


class BlockingClient:
    """Offers Client's methods as blocking calls. Several threads may share one.

    The calls run on an event loop in a background thread, which `close` stops.
    """

    def __init__(
        self,
        coordinators: str | Sequence[str],
        token: str,
        *,
        ca_file: StrPath | None = None,
        external: bool = False,
        transport: Transport | None = None,
        cluster: str | None = None,
    ) -> None:
        """Takes the same arguments as Client.

        A transport is used and closed on the client's loop.
        """
        self._client = Client(
            coordinators,
            token,
            ca_file=ca_file,
            external=external,
            transport=transport,
            cluster=cluster,
        )
        self._iterations: set[AsyncGenerator[Any, None]] = set()
        self._loop = new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    @classmethod
    def from_config(cls, path: StrPath | None = None) -> Self:
        """Makes a client from a settings file, as `Client.from_config` does."""
        settings = load_client_settings(path)
        return cls(
            settings.coordinators,
            settings.credential(),
            ca_file=settings.ca_file,
            external=settings.external,
            cluster=settings.cluster,
        )

    put = _blocking(Client.put)
    put_file = _blocking(Client.put_file)
    get = _blocking(Client.get)
    get_file = _blocking(Client.get_file)
    stream = _iterating(Client.stream)
    stat = _blocking(Client.stat)
    list = _iterating(Client.list)
    delete = _blocking(Client.delete)
    put_many = _blocking(Client.put_many)
    put_folder = _blocking(Client.put_folder)
    get_folder = _blocking(Client.get_folder)
    sync_from_folder = _blocking(Client.sync_from_folder)
    sync_to_folder = _blocking(Client.sync_to_folder)
    copy = _blocking(Client.copy)
    move = _blocking(Client.move)
    copy_prefix = _blocking(Client.copy_prefix)
    move_prefix = _blocking(Client.move_prefix)
    delete_prefix = _blocking(Client.delete_prefix)
    usage = _blocking(Client.usage)
    buckets = _blocking(Client.buckets)
    list_folders = _iterating(Client.list_folders)
    bucket_config = _blocking(Client.bucket_config)
    configure_bucket = _blocking(Client.configure_bucket)
    revert = _blocking(Client.revert)
    delete_versions = _blocking(Client.delete_versions)
    set_retention = _blocking(Client.set_retention)
    set_legal_hold = _blocking(Client.set_legal_hold)
    expire = _blocking(Client.expire)
    clock = _blocking(Client.clock)
    list_versions = _iterating(Client.list_versions)
    status = _blocking(Client.status)
    dashboard_link = _blocking(Client.dashboard_link)
    repair = _blocking(Client.repair)
    watch = _blocking(Client.watch)
    traffic = _blocking(Client.traffic)
    scrub = _blocking(Client.scrub)
    pack = _blocking(Client.pack)
    gc = _blocking(Client.gc)
    rebalance = _blocking(Client.rebalance)
    upgrade = _blocking(Client.upgrade)
    reshape = _blocking(Client.reshape)
    drain = _blocking(Client.drain)
    undrain = _blocking(Client.undrain)
    backup_catalog = _blocking(Client.backup_catalog)
    restore_catalog = _blocking(Client.restore_catalog)
    rebuild_catalog = _blocking(Client.rebuild_catalog)
    store_key = _blocking(Client.store_key)
    export_store_key = _blocking(Client.export_store_key)
    rotate_store_key = _blocking(Client.rotate_store_key)
    abandon_store_key = _blocking(Client.abandon_store_key)
    retire = _blocking(Client.retire)
    create_token = _blocking(Client.create_token)
    revoke_token = _blocking(Client.revoke_token)
    create_access_key = _blocking(Client.create_access_key)
    revoke_access_key = _blocking(Client.revoke_access_key)
    access_keys = _blocking(Client.access_keys)
    tokens = _blocking(Client.tokens)

    def close(self) -> None:
        """Ends unfinished iterations, closes the transport and stops the background thread."""
        if not self._loop.is_closed():
            for items in list(self._iterations):
                self._end(items)
            self._wait(self._loop.shutdown_asyncgens())
            self._wait(self._client.close())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _end(self, items: AsyncGenerator[Any, None]) -> None:
        """Closes an unfinished generator, which in turn closes the generators that it reads from.

        Left to the loop's shutdown, they would all be closed at the same time, and an outer one
        would try to close an inner one that is already closing.
        """

        async def close() -> None:
            if not items.ag_running:  # type: ignore[attr-defined]
                await items.aclose()

        # The garbage collector can call this on the loop's own thread, which must not wait.
        if items in self._iterations and threading.current_thread() is not self._thread:
            self._iterations.discard(items)
            self._wait(close())

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After a KeyboardInterrupt, the work stops too.
