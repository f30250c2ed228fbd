"""Starts the programs of a local store, waits until they serve, and ends them."""

import asyncio
import signal
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path

from decastore import Client
from decastore_deploy import ports
from decastore_deploy.local import programs
from decastore_deploy.local.description import Description
from decastore_deploy.local.processes import Process
from decastore_deploy.local.programs import LocalProcess
from decastore_protocol.config.secret_files import read_secret
from decastore_protocol.errors import DecastoreError, Unreachable
from decastore_protocol.runtime.tasks import together

START_TIMEOUT_S = 60.0
START_TIMEOUT_PER_PROGRAM_S = 2.0
POLL_S = 0.1

_SEARCH_MARK = "Designing the layout: "
"""What a coordinator logs before each step of its search for a new store's layout."""


class Supervisor:
    """Runs whichever programs it is given. `LocalStore` decides which those are."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.description = Description.load(self.root)
        self.on_search: Callable[[str], None] = lambda step: None
        """Is told each step of the search for a new store's layout."""
        self._processes: dict[str, Process] = {}

    def running(self) -> dict[str, int]:
        """The id of each running process, by name."""
        names = (path.stem for path in sorted(self.root.glob("run/*.pid")))
        return {name: pid for name in names if (pid := self._process(name).pid)}

    async def resume(self, chosen: Sequence[LocalProcess]) -> None:
        for program in chosen:
            self._process(program.name).send(signal.SIGCONT)

    async def _start(
        self, chosen: Sequence[LocalProcess], dispensable: Collection[str] = ()
    ) -> list[str]:
        """Starts programs and waits until they serve. Returns the errors of those in `dispensable`.

        If any other fails to start, all that this call started are stopped again.
        """
        self._require_coordinator(chosen)
        await self.resume(chosen)
        stopped = [program for program in chosen if not self._process(program.name).pid]
        timeout_s = START_TIMEOUT_S + START_TIMEOUT_PER_PROGRAM_S * len(chosen)
        processes = [self._process(program.name) for program in chosen]
        try:
            for program in stopped:
                self._process(program.name).start(program.arguments)
            deadline = time.monotonic() + timeout_s
            while True:
                failed = {
                    process.name: process.failure_message()
                    for process in processes
                    if not process.pid
                }
                if self._report_search(processes):
                    deadline = time.monotonic() + timeout_s
                for name in failed.keys() - set(dispensable):
                    raise DecastoreError(failed[name])
                if await self._serves({p.name for p in chosen if p.role == "node"} - failed.keys()):
                    break
                if time.monotonic() > deadline:
                    raise DecastoreError(
                        f"The store did not come up in {timeout_s:.0f} s. See {self.root / 'logs'}."
                    )
                await asyncio.sleep(POLL_S)
        except BaseException:
            await self._end([program.name for program in stopped], signal.SIGTERM)
            raise
        self.description.formatted |= {p.name for p in chosen if p.role == "node"}
        self.description.save(self.root)
        return list(failed.values())

    def _report_search(self, processes: Sequence[Process]) -> bool:
        """Passes on the steps that a coordinator's search has logged, and says if it had any."""
        coordinators = self.description.shape.coordinators()
        lines = (line for p in processes if p.name in coordinators for line in p.new_log_lines())
        steps = [line.partition(_SEARCH_MARK)[2] for line in lines if _SEARCH_MARK in line]
        for step in steps:
            self.on_search(step)
        return bool(steps)

    def _client_of(self, coordinator: str) -> Client:
        token = read_secret(self.root / programs.ADMIN_TOKEN)
        return Client(programs.url_of(self.description, coordinator), token)

    async def _serves(self, nodes: set[str]) -> bool:
        """Whether the gateway listens, and each running coordinator has heard from these nodes."""
        running = self.running()
        if "s3" in running and not ports.is_listening(self.description.ports["s3"]):
            return False
        for name in filter(running.__contains__, self.description.shape.coordinators()):
            async with self._client_of(name) as client:
                if not await _has_heard(client, nodes):
                    return False
        return True

    def _require_coordinator(self, chosen: Sequence[LocalProcess]) -> None:
        expected = {*self.running(), *(program.name for program in chosen)}
        everything = programs.programs(self.description)
        if not any(p.role == "coordinator" and p.name in expected for p in everything):
            raise Unreachable(f"The store is not running. Start it: decastore up --dir {self.root}")

    async def _end(self, names: Sequence[str], number: signal.Signals) -> None:
        await together(self._process(name).end(number) for name in names)

    def _process(self, name: str) -> Process:
        return self._processes.setdefault(name, Process(self.root, name))


async def _has_heard(client: Client, nodes: set[str]) -> bool:
    with suppress(Unreachable):
        return nodes <= {
            node.name for node in (await client.status()).nodes if node.state != "down"
        }
    return False
