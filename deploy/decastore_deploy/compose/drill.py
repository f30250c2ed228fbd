"""The drill: real containers are killed, replaced, cut off, paused and restarted under load.

Run it from the root of the repository. It uses a project, ports and volumes of its own, and removes
them.
"""

import asyncio
import secrets
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from decastore import Client
from decastore_deploy.compose.file import ComposeFile
from decastore_deploy.compose.host_files import check_host_files
from decastore_deploy.compose.load import Act, Load
from decastore_deploy.compose.project import Project
from decastore_deploy.ports import free_ports
from decastore_deploy.shape import Shape
from decastore_protocol.config.etcd_versions import can_lose_commits
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError, SettingsError

FIRST_OBJECT_BYTES = 20_000_000
"""Larger than a get reads ahead, so that some stripes are still unread when a cluster dies."""
MAX_PAUSE_S = 10.0
HEALING_TIMEOUT_S = 300.0
POLL_S = 0.5
MAX_READS_PER_CHUNK = 2.8
"""The limit for replacing a cluster of the default code.

A stripe has then lost 36 chunks, and both this code and Reed-Solomon read 100 to rebuild them, if
they do so in one pass.
"""

_SHORT_STRIPES = "--chunk-size=32KiB"
"""Small chunks give small objects many stripes, which keeps the drill to minutes."""
_CLUSTER_SCRIPT = "deploy/cluster"


async def drill(shape: Shape, tell: Callable[[str], None]) -> list[dict[str, object]]:
    """Runs the drill and returns each step's figures.

    Raises DecastoreError at the first failure.
    """
    if not Path(_CLUSTER_SCRIPT).exists():
        raise SettingsError("The drill builds an image. Run it from the root of the repository.")
    ports = free_ports(ComposeFile(shape).port_count)
    name = f"decastore-drill-{secrets.token_hex(3)}"
    with tempfile.TemporaryDirectory(prefix=name) as scratch:
        folder = Path(scratch)
        file = folder / "compose.yaml"
        file.write_text(ComposeFile(shape, ports[0], str(Path.cwd()), (_SHORT_STRIPES,)).text())
        # A long grace keeps what is only killed, cut off or paused out of the repairs' figures.
        project = Project(file, name, {"DECASTORE_IMAGE": name, "DECASTORE_GRACE": "1h"})
        await project.find_compose()
        try:
            tell("Building the image and starting the containers.")
            await project.compose("up", "--wait")
            (folder / "client.yaml").write_text(
                await project.compose("run", "--rm", "-T", "client", "settings")
            )
            async with Client.from_config(folder / "client.yaml") as client:
                return await _Drill(shape, project, client, Load(client), tell).run()
        except DecastoreError:
            tell(await project.compose("logs", "--tail=8"))
            raise
        finally:
            await project.compose(
                "down", "--volumes", "--remove-orphans", "--rmi=all", "--timeout=1"
            )


@dataclass
class _Drill:
    shape: Shape
    project: Project
    client: Client
    load: Load
    tell: Callable[[str], None]
    steps: list[dict[str, object]] = field(default_factory=list)

    async def run(self) -> list[dict[str, object]]:
        shape = self.shape
        await self._require_safe_etcd()
        await self._wait_until_healed()
        await self._use_the_client_container()
        await self.load.put(FIRST_OBJECT_BYTES)
        script = partial(self.project.run, _CLUSTER_SCRIPT)
        for cluster in shape.clusters:
            await self._survive(f"kill {cluster}", partial(script, "kill", cluster))
            await self._replace(cluster)
            if shape.ha or cluster == shape.clusters[0]:
                addresses = await self.project.addresses(cluster)
                await self._survive(f"cut off {cluster}", partial(self.project.cut_off, cluster))
                await self.project.reconnect(cluster, addresses)
                await self._wait_until_healed()
        paused = shape.clusters[1]
        await self._survive(f"pause {paused}", partial(self.project.pause, paused))
        await self.project.unpause(paused)
        await self._wait_until_healed()
        await self._restart()
        return self.steps

    async def _require_safe_etcd(self) -> None:
        for member in self.shape.etcd_members():
            said = await self.project.compose("exec", "-T", member, "etcd", "--version")
            if can_lose_commits(said):
                raise DecastoreError(f"{member} runs an etcd that can lose commits:\n{said}")

    async def _use_the_client_container(self) -> None:
        client = partial(self.project.compose, "run", "--rm", "-T", "client")
        await client("put", "README.md")
        text = Path("README.md").read_text()
        if await client("get", "README.md", "-") != text:
            raise DecastoreError("The client container got other bytes than it put.")
        await check_host_files(self.project)

    async def _survive(self, title: str, fault: Act) -> None:
        async with self.load.running():
            await self.load.across(fault)
        if (await self.client.status()).health != "degraded":
            raise DecastoreError(f"After the step {title!r}, status does not say degraded.")
        checked, longest_s = await self.load.check_everything(), round(self.load.longest_s, 1)
        if longest_s > MAX_PAUSE_S:
            raise DecastoreError(f"In the step {title!r}, a put or a get took {longest_s} s.")
        self.steps.append({"step": title, "bytes_checked": checked, "longest_s": longest_s})
        self.tell(
            f"{title}: no put or get failed, the slowest took {longest_s} s, and all "
            f"{format_size(checked)} read back."
        )

    async def _replace(self, cluster: str) -> None:
        earlier = {report.id for report in await self.client.traffic()}
        await self.project.run(_CLUSTER_SCRIPT, "replace", cluster)
        await self._wait_until_healed()
        reports = [report for report in await self.client.traffic() if report.id not in earlier]
        read = sum(report.chunks_read for report in reports)
        read_bytes = sum(report.bytes_read for report in reports)
        rebuilt = sum(report.chunks_rebuilt for report in reports)
        default = Shape()
        is_default = self.shape.code == default.code and len(self.shape.clusters) == len(
            default.clusters
        )
        if (
            not rebuilt
            or read > (MAX_READS_PER_CHUNK if is_default else reports[0].bound) * rebuilt
        ):
            raise DecastoreError(f"The worker read {read} chunks to rebuild {rebuilt}.")
        written_bytes = sum(report.bytes_written for report in reports)
        reed_solomon_bytes = sum(report.reed_solomon.bytes_read for report in reports)
        if is_default and reed_solomon_bytes > MAX_READS_PER_CHUNK * written_bytes:
            raise DecastoreError(
                f"The worker says that Reed-Solomon would read {reed_solomon_bytes} bytes to "
                f"rebuild {written_bytes}, which is more than it would."
            )
        self.steps.append({"step": f"replace {cluster}", "repairs": reports})
        self.tell(
            f"replace {cluster}: the worker read {format_size(read_bytes)}, "
            f"{read / rebuilt:.2f} chunks for each of {rebuilt} rebuilt; the bound is "
            f"{reports[0].bound}. Reed-Solomon would read {format_size(reed_solomon_bytes)}."
        )

    async def _restart(self) -> None:
        await self.project.compose("stop")
        # etcd is left out: it ends by sending itself the signal again, so its code is never 0.
        codes = (await self.project.exit_codes()).items()
        if unclean := {name: code for name, code in codes if code and not name.startswith("etcd-")}:
            raise DecastoreError(f"These did not stop cleanly on SIGTERM: {unclean}.")
        await self.project.compose("down")
        await self.project.compose("up", "--wait")
        await self._wait_until_healed()
        checked = await self.load.check_everything()
        self.steps.append({"step": "restart", "bytes_checked": checked})
        self.tell(f"restart: all stopped on SIGTERM, and all {format_size(checked)} read back.")

    async def _wait_until_healed(self) -> None:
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
        # An etcd member rejoins later than its nodes. Breaking another first would lose the quorum.
        members = self.shape.etcd_members()
        for member in members:
            if await self.project.etcd_peers(member) < len(members) - 1:
                return f"{member} has not rejoined the others."
        return ""
