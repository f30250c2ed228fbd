"""The drill's first part: clusters are killed, replaced, cut off and paused, and all come back."""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from decastore_deploy.compose.drilled_store import (
    CLUSTER_SCRIPT,
    FIRST_OBJECT_BYTES,
    POLL_S,
    DrilledStore,
)
from decastore_deploy.compose.host_files import check_host_files
from decastore_deploy.shape import Shape
from decastore_protocol.api.reports import RepairReport
from decastore_protocol.config.etcd_versions import can_lose_commits
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import DecastoreError

MAX_READS_PER_CHUNK = 2.8
"""The limit for replacing a cluster of the default code.

A stripe has then lost 36 chunks, and both this code and Reed-Solomon read 100 to rebuild them, if
they do so in one pass.
"""
LAST_REPORT_WAIT_S = 30.0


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
    reports = await _later_reports(store, earlier)
    read_bytes = sum(report.bytes_read for report in reports)
    rebuilt = sum(report.chunks_rebuilt for report in reports)
    default = Shape()
    is_default = store.shape.code == default.code and len(store.shape.clusters) == len(
        default.clusters
    )
    require_few_reads(reports, MAX_READS_PER_CHUNK if is_default else None)
    read = sum(map(_decoding_reads, reports))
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


async def _later_reports(store: DrilledStore, earlier: Collection[str]) -> list[RepairReport]:
    """Waits for the workers' last words, since a running repair has read more than it has used."""
    reports: list[RepairReport] = []
    with suppress(TimeoutError):
        async with asyncio.timeout(LAST_REPORT_WAIT_S):
            while True:
                reports = [each for each in await store.client.traffic() if each.id not in earlier]
                if all(report.finished for report in reports):
                    break
                await asyncio.sleep(POLL_S)
    return reports


def require_few_reads(reports: Sequence[RepairReport], limit: float | None) -> None:
    """Allows `limit` reads for a rebuilt chunk, by default the bound, and one for a copied chunk.

    Chunks are copied when a put has gone around a slow node. Neither allowance helps the other.
    """
    read, decoding = sum(each.chunks_read for each in reports), sum(map(_decoding_reads, reports))
    rebuilt = sum(report.chunks_rebuilt for report in reports)
    copied = sum(report.chunks_copied for report in reports)
    if not rebuilt or decoding > (limit or reports[0].bound) * rebuilt or read - decoding > copied:
        summary = (
            f"The workers read {decoding} chunks to rebuild {rebuilt}, "
            f"and {read - decoding} to copy {copied}."
        )
        raise DecastoreError("\n".join([summary, *map(_describe, reports)]))


def _decoding_reads(report: RepairReport) -> int:
    return sum(flow.chunks for flow in report.flows if flow.iteration)


def _describe(report: RepairReport) -> str:
    """A report does not name its worker, but the bytes that crossed show where that was."""
    return (
        f"Repair {report.id}{'' if report.finished else ', unfinished'}: {report.stripes} stripes, "
        f"{report.chunks_read} read, {report.chunks_rebuilt} rebuilt, {report.chunks_copied} "
        f"copied, {report.bytes_crossing} of {report.bytes_read + report.bytes_written} bytes "
        f"crossed. {' '.join(report.left_undone)}"
    ).rstrip()
