"""The drill's first part: clusters are killed, replaced, cut off and paused, and all come back."""

from functools import partial
from pathlib import Path

from decastore_deploy.compose.drilled_store import CLUSTER_SCRIPT, FIRST_OBJECT_BYTES, DrilledStore
from decastore_deploy.compose.host_files import check_host_files
from decastore_deploy.shape import Shape
from decastore_protocol.config.etcd_versions import can_lose_commits
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError

MAX_READS_PER_CHUNK = 2.8
"""The limit for replacing a cluster of the default code.

A stripe has then lost 36 chunks, and both this code and Reed-Solomon read 100 to rebuild them, if
they do so in one pass.
"""


async def run_fault_steps(store: DrilledStore) -> None:
    shape, project = store.shape, store.project
    await _require_safe_etcd(store)
    await store.wait_until_healed()
    await _use_the_client_container(store)
    await store.load.put(FIRST_OBJECT_BYTES)
    for cluster in shape.clusters:
        await store.survive(f"kill {cluster}", partial(store.kill, cluster))
        await _replace(store, cluster)
        if shape.ha or cluster == shape.clusters[0]:
            addresses = await project.addresses(cluster)
            await store.survive(f"cut off {cluster}", partial(project.cut_off, cluster))
            await project.reconnect(cluster, addresses)
            await store.wait_until_healed()
    paused = shape.clusters[1]
    await store.survive(f"pause {paused}", partial(project.pause, paused))
    await project.unpause(paused)
    await store.wait_until_healed()
    await store.restart()


async def _require_safe_etcd(store: DrilledStore) -> None:
    for member in store.shape.etcd_members():
        said = await store.project.compose("exec", "-T", member, "etcd", "--version")
        if can_lose_commits(said):
            raise DecastoreError(f"{member} runs an etcd that can lose commits:\n{said}")


async def _use_the_client_container(store: DrilledStore) -> None:
    client = partial(store.project.compose, "run", "--rm", "-T", "client")
    await client("put", "README.md")
    text = Path("README.md").read_text()
    if await client("get", "README.md", "-") != text:
        raise DecastoreError("The client container got other bytes than it put.")
    await check_host_files(store.project)


async def _replace(store: DrilledStore, cluster: str) -> None:
    earlier = {report.id for report in await store.client.traffic()}
    await store.project.run(CLUSTER_SCRIPT, "replace", cluster)
    await store.wait_until_healed()
    reports = [report for report in await store.client.traffic() if report.id not in earlier]
    read = sum(report.chunks_read for report in reports)
    read_bytes = sum(report.bytes_read for report in reports)
    rebuilt = sum(report.chunks_rebuilt for report in reports)
    default = Shape()
    is_default = store.shape.code == default.code and len(store.shape.clusters) == len(
        default.clusters
    )
    if not rebuilt or read > (MAX_READS_PER_CHUNK if is_default else reports[0].bound) * rebuilt:
        raise DecastoreError(f"The worker read {read} chunks to rebuild {rebuilt}.")
    written_bytes = sum(report.bytes_written for report in reports)
    reed_solomon_bytes = sum(report.reed_solomon.bytes_read for report in reports)
    if is_default and reed_solomon_bytes > MAX_READS_PER_CHUNK * written_bytes:
        raise DecastoreError(
            f"The worker says that Reed-Solomon would read {reed_solomon_bytes} bytes to "
            f"rebuild {written_bytes}, which is more than it would."
        )
    store.steps.append({"step": f"replace {cluster}", "repairs": reports})
    store.tell(
        f"replace {cluster}: the worker read {format_size(read_bytes)}, "
        f"{read / rebuilt:.2f} chunks for each of {rebuilt} rebuilt; the bound is "
        f"{reports[0].bound}. Reed-Solomon would read {format_size(reed_solomon_bytes)}."
    )
