"""A Compose store under a drill: its load, the checks that all steps share, and their figures."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from decastore import Client
from decastore_deploy.compose.earlier import EarlierFile
from decastore_deploy.compose.file import ComposeFile
from decastore_deploy.compose.load import Act, Load
from decastore_deploy.compose.project import Project
from decastore_deploy.shape import Shape
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError

CLUSTER_SCRIPT = "deploy/cluster"
FIRST_OBJECT_BYTES = 20_000_000
"""Larger than a get reads ahead, so that some stripes are still unread when a cluster dies."""
MAX_PAUSE_S = 10.0
HEALING_TIMEOUT_S = 300.0
POLL_S = 0.5
LOG_LINES = 8
WORKER_LOGS_CHARACTERS = 1400
"""For all workers together."""


@asynccontextmanager
async def drilled_store(
    file: ComposeFile, project: Project, tell: Callable[[str], None]
) -> AsyncIterator["DrilledStore"]:
    """Starts the containers of a new store, and removes them and their volumes afterwards."""
    project.file.write_text(file.text())
    try:
        await project.compose("up", "--wait")
        settings = Path(project.file.parent, "client.yaml")
        settings.write_text(await project.compose("run", "--rm", "-T", "client", "settings"))
        async with Client.from_config(settings) as client:
            yield DrilledStore(file, project, client, Load(client), tell)
    except BaseException as failure:
        # A second error must not take the place of the first, which is printed last.
        try:
            if isinstance(failure, Exception):
                with suppress(DecastoreError):
                    await _tell_logs(project, tell)
        finally:
            try:
                await project.remove()
            except DecastoreError:
                tell(f"The containers or volumes of {project.name} could not all be removed.")
        raise
    await project.remove()


async def _tell_logs(project: Project, tell: Callable[[str], None]) -> None:
    """The workers' logs come last and are kept short, since a CI may keep only the very end."""
    logs = partial(project.compose, "logs", f"--tail={LOG_LINES}")
    tell(await logs())
    services = (await project.compose("config", "--services")).split()
    workers = sorted(name for name in services if name.startswith("worker-"))
    for worker in workers:
        log = (await logs("--no-log-prefix", worker)).strip()
        tell(f"The log of {worker} ends:\n{log[-(WORKER_LOGS_CHARACTERS // len(workers)) :]}")


@dataclass
class DrilledStore:
    file: ComposeFile
    project: Project
    client: Client
    load: Load
    tell: Callable[[str], None]
    steps: list[dict[str, object]] = field(default_factory=list)

    @property
    def shape(self) -> Shape:
        return self.file.shape

    async def kill(self, cluster: str) -> None:
        await self.project.run(CLUSTER_SCRIPT, "kill", cluster)

    async def redeploy(self, shape: Shape) -> None:
        """Writes the file again for another shape, as `deploy compose` would, and applies it."""
        earlier = EarlierFile.parse(self.project.file.read_text())
        self.file = replace(self.file, shape=shape).replacing(earlier)
        self.project.file.write_text(self.file.text())
        await self.project.compose("up", "--wait", "--remove-orphans")

    async def survive(self, title: str, fault: Act) -> None:
        async with self.load.running():
            await self.load.across(fault)
        if (await self.client.status()).health != "degraded":
            raise DecastoreError(f"After the step {title!r}, status does not say degraded.")
        await self.check_load(title)

    async def check_load(self, title: str) -> None:
        """Ends a step that ran under load: nothing was slow, and everything reads back."""
        checked, longest_s = await self.load.check_everything(), round(self.load.longest_s, 1)
        if longest_s > MAX_PAUSE_S:
            raise DecastoreError(f"In the step {title!r}, a put or a get took {longest_s} s.")
        self.steps.append({"step": title, "bytes_checked": checked, "longest_s": longest_s})
        self.tell(
            f"{title}: no put or get failed, the slowest took {longest_s} s, and all "
            f"{format_size(checked)} read back."
        )

    async def restart(self) -> None:
        await self.project.compose("stop")
        # etcd is left out: it ends by sending itself the signal again, so its code is never 0.
        codes = (await self.project.exit_codes()).items()
        if unclean := {name: code for name, code in codes if code and not name.startswith("etcd-")}:
            raise DecastoreError(f"These did not stop cleanly on SIGTERM: {unclean}.")
        await self.project.compose("down")
        await self.project.compose("up", "--wait")
        await self.wait_until_healed()
        checked = await self.load.check_everything()
        self.steps.append({"step": "restart", "bytes_checked": checked})
        self.tell(f"restart: all stopped on SIGTERM, and all {format_size(checked)} read back.")

    async def wait_until_healed(self) -> None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + HEALING_TIMEOUT_S
        while True:
            if not (trouble := await self._trouble()):
                return
            if clock() > deadline:
                raise DecastoreError(f"The store did not heal. {trouble}")
            await asyncio.sleep(POLL_S)

    async def _trouble(self) -> str:
        status = await self.client.status()
        if status.health != "healthy":
            return " ".join((f"It is {status.health}.", *status.notes))
        if not all(report.finished for report in await self.client.traffic(1)):
            return "A repair has not finished."
        if (await self.client.reshape(dry_run=True)).bytes_planned:
            return "What was put during an outage has not been converted."
        # An etcd member rejoins later than its nodes. Breaking another first would lose the quorum.
        members = self.shape.etcd_members()
        for member in members:
            if await self.project.etcd_peers(member) < len(members) - 1:
                return f"{member} has not rejoined the others."
        return ""
