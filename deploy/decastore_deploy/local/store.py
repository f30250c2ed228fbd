"""A local store: what `up`, `down` and `chaos` do with its programs."""

import asyncio
import fcntl
import os
import shutil
import signal
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from decastore import Client, Status
from decastore_deploy import ports
from decastore_deploy.etcd_members import set_members
from decastore_deploy.local import programs, reshaping
from decastore_deploy.local.description import DESCRIPTION_FILE, DESCRIPTION_FORMAT, Description
from decastore_deploy.local.etcd_program import etcd_warnings, require_etcd
from decastore_deploy.local.programs import LocalProcess
from decastore_deploy.local.supervisor import Supervisor
from decastore_deploy.shape import Shape
from decastore_protocol.config.secret_files import ensure_secret, read_secret, write_private
from decastore_protocol.config.store_key_files import LOSS_WARNING
from decastore_protocol.errors import DecastoreError, NotFound, SettingsError
from decastore_protocol.phrases import listed


class UpgradeNeeded(SettingsError):
    """The store is up as it was, because its format lets no cluster be added."""


class LocalStore(Supervisor):
    def __init__(self, root: Path) -> None:
        """Open the store in `root`. Raises SettingsError if there is none."""
        super().__init__(root)
        self.config = self.root / programs.CLIENT_SETTINGS
        self._requested: Mapping[str, Any] = {}

    @classmethod
    def prepare(cls, root: Path, requested: Mapping[str, Any]) -> Self:
        """Open the store in `root`, or describe a new one. See `Shape.requested`."""
        if not (root / DESCRIPTION_FILE).exists():
            description = Description(DESCRIPTION_FORMAT, Shape.requested(requested))
            require_etcd(description.shape)
            if root.exists() and set(os.listdir(root)) - {"lost+found"}:
                raise SettingsError(
                    f"{root} has files and is not a local store. Give a new or empty folder."
                )
            root.mkdir(parents=True, exist_ok=True)
            description.save(root)
        store = cls(root)
        if requested.get("ha") and not store.description.shape.ha:
            raise SettingsError(
                f"The store in {store.root} was made without --ha, which cannot change. "
                "Leave --ha out, or give another folder."
            )
        if requested and not (store.description.formatted or store.running()):
            store._redescribe(Shape.requested(requested))
        store._requested = requested
        require_etcd(store.description.shape)
        return store

    def client(self) -> Client:
        return Client.from_config(self.config)

    def select(
        self, clusters: Collection[str] = (), names: Collection[str] = ()
    ) -> list[LocalProcess]:
        """All programs of these clusters, and those with these names."""
        known = {program.name: program for program in programs.programs(self.description)}
        for noun, given, valid in (
            ("cluster", clusters, self.description.counts),
            ("node", names, known),
        ):
            if unknown := [name for name in given if name not in valid]:
                raise NotFound(f"There is no {noun} {unknown[0]!r}, only {listed(valid)}.")
        return [p for p in known.values() if p.cluster in clusters or p.name in names]

    async def up(self, *, worker: bool | None = None, encrypt: bool = False) -> list[str]:
        """Starts whatever is not running, and returns when the nodes have registered.

        A store can do without some of its nodes, so a node that ran before and now fails to start
        is not an error. Returns warnings: of such nodes, of an unsafe etcd, and of flags that a
        reshape has overtaken.

        A coordinator starts first. It searches for a new store's layout undisturbed, and of an old
        store it tells the shape, which decides what else is started.
        """
        with self._exclusive():
            if worker is not None:
                self.description.worker = worker
            if encrypt and not self.description.encrypt:  # Coordinators read it as they start.
                self.description.encrypt = True
                await self._end(list(self.description.shape.coordinators()), signal.SIGTERM)
            had_key = (key_file := self.root / programs.STORE_KEY).exists()
            if not self.description.worker:
                await self._end(["worker"], signal.SIGTERM)
            await self._assign_ports()
            self._write_files()
            before = self.running()
            try:
                status = await self._start_catalog()
                reshaping.follow(self.description, status)
                self.description.save(self.root)
                if not before:
                    await self._move_catalog_servers()
                warnings = await self._start_the_rest(status)
            except UpgradeNeeded:
                raise
            except BaseException:
                await self._end([n for n in self.running() if n not in before], signal.SIGTERM)
                raise
            advice = list(reshaping.advice(self.description, self._requested))
            if key_file.exists() and not had_key:
                advice.append(f"A store key was made in {key_file}. {LOSS_WARNING}")
            return [*etcd_warnings(self.description.shape), *warnings, *advice]

    async def down(self) -> list[str]:
        """Stops every process, and returns the names of those that were running."""
        names = list(self.running())
        await self._end(names, signal.SIGTERM)
        return names

    async def kill(self, chosen: Sequence[LocalProcess]) -> None:
        await self._end([program.name for program in chosen], signal.SIGKILL)

    async def pause(self, chosen: Sequence[LocalProcess]) -> None:
        for program in chosen:
            self._process(program.name).send(signal.SIGSTOP)

    async def start(self, chosen: Sequence[LocalProcess]) -> None:
        with self._exclusive():
            await self._start(chosen)

    async def wipe(self, chosen: Sequence[LocalProcess]) -> None:
        """Destroy the data of the chosen nodes, and start blank ones under their names."""
        with self._exclusive():
            self._require_coordinator(chosen)
            await self.kill(chosen)
            nodes = {program.name for program in chosen if program.role == "node"}
            self.description.formatted -= nodes
            self.description.save(self.root)
            for name in nodes:
                _empty(self.root / "nodes" / name)
            await self._start(self.select(names=[program.name for program in chosen]))

    def _redescribe(self, shape: Shape) -> None:
        """Gives another shape to a store that never came up, as when its search found no layout."""
        if shape.homes == self.description.shape.homes and not any(self.root.glob("nodes/*/*")):
            self.description.shape = shape
            self.description.save(self.root)

    async def _start_catalog(self) -> Status:
        """Starts etcd, and a coordinator unless some are running. Returns the store's status."""
        shape, running = self.description.shape, self.running()
        names = list(shape.coordinators())
        names = [name for name in names if name in running] or names[:1]
        # The member of a cluster that was given up may have lost its data, or have been removed.
        members = shape.etcd_members()
        dispensable = members if self.description.formatted else {}
        await self._start(self.select(names=[*members, *names]), dispensable)
        async with self._client_of(names[0]) as client:
            return await client.status()

    async def _move_catalog_servers(self) -> None:
        """Gives each cluster of the shape a coordinator, and takes etcd out of those given up.

        Nodes learn of the coordinators only as they start, so none may be running.
        """
        description = self.description
        while (shape := description.shape).ha:
            if (homes := shape.homes.towards(shape.clusters)) == shape.homes:
                return
            description.shape = replace(shape, moved_homes=homes)
            old, new = shape.etcd_members().keys(), description.shape.etcd_members().keys()
            await self._end([*shape.coordinators(), *(old - new)], signal.SIGTERM)
            for name in programs.port_owners(description).keys() - description.ports.keys():
                [description.ports[name]] = ports.free_ports(1, description.ports.values())
            for name in new - old:
                _empty(self.root / "etcd" / name)
                await asyncio.to_thread(
                    set_members,
                    [programs.url_of(description, staying) for staying in old & new],
                    read_secret(self.root / programs.ETCD_PASSWORD),
                    programs.etcd_peer_urls(description).values(),
                )
            self._write_files()
            await self._start_catalog()

    async def _start_the_rest(self, status: Status) -> list[str]:
        """Starts every program that the shape and the flags call for, and returns warnings."""
        description = self.description
        reshaping.grow(description, self._requested)
        refused = status.format != 2 and list(description.joining)
        if refused:
            description.joining = {}
        idle = reshaping.idle_nodes(description, status)
        wanted = [program for program in programs.programs(description) if program.name not in idle]
        left_over = {program.name for program in wanted if program.cluster in description.given_up}
        warnings = await self._start(wanted, description.formatted | left_over)
        if refused:
            raise UpgradeNeeded(
                f"The store is up, but without {listed(refused)}: it is of format 1, which takes "
                f"no new cluster. First run: decastore --config {self.config} upgrade. Then repeat "
                "this command."
            )
        stopped = idle - self.running().keys()
        async with self.client() as client:
            for name in (node.name for node in status.nodes if node.name in stopped):
                try:
                    await client.retire(name)
                except DecastoreError as error:
                    warnings.append(f"Node {name} is no longer started, nor yet retired. {error}")
        return warnings

    async def _assign_ports(self) -> None:
        """Keeps each port unless another program has taken it.

        If one changes, everything is stopped, so that all programs restart with the new address.
        """
        known, running = self.description.ports, self.running()
        for name, owner in programs.port_owners(self.description).items():
            if name not in known or not (owner in running or ports.is_free(known[name])):
                if name in known and name.endswith(".peer"):  # etcd keeps these in its data.
                    raise SettingsError(
                        f"{owner} needs port {known[name]}, which "
                        "another program has. Stop that one."
                    )
                [known[name]] = ports.free_ports(1, known.values())
                await self.down()

    def _write_files(self) -> None:
        self.description.save(self.root)
        (self.root / "secrets").mkdir(mode=0o700, exist_ok=True)
        for secret in (programs.NODE_SECRET, programs.ADMIN_TOKEN):
            ensure_secret(self.root / secret)
        write_private(self.config, programs.client_settings(self.description))
        token = read_secret(self.root / programs.ADMIN_TOKEN)
        write_private(
            self.root / programs.S3_ENVIRONMENT, programs.s3_variables(self.description, token)
        )
        if not (extra := self.root / programs.COORDINATOR_SETTINGS).exists():
            extra.write_text("# More settings for the coordinator, such as small_object_size: 0\n")

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Locks out other commands that start programs here, and reloads what they have saved."""
        descriptor = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            self.description = Description.load(self.root)
            yield
        finally:
            os.close(descriptor)


def _empty(folder: Path) -> None:
    """Deletes a folder's contents.

    The folder stays, since it may be a mount point or a link to one.
    """
    for path in folder.glob("*"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
