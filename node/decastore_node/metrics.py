"""What a node counts, as Prometheus sees it."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric

from decastore_node.folder import DataFolder


@dataclass
class Tally:
    """Counters since the process started. The bytes are those of chunks, without headers."""

    chunks_served: int = 0
    bytes_served: int = 0
    bytes_received: int = 0
    damaged_shards: int = 0


def node_metrics(folder: DataFolder, tally: Tally) -> Iterator[Metric]:
    identity = folder.identity
    labels = {"node": folder.name, "cluster": identity.cluster, "store": identity.store or ""}
    yield InfoMetricFamily("decastore_node", "Who this node is.", labels)
    free_bytes, total_bytes = folder.disk.space()
    yield GaugeMetricFamily("decastore_node_free_bytes", "Free space on its disk.", free_bytes)
    yield GaugeMetricFamily("decastore_node_disk_bytes", "The size of its disk.", total_bytes)
    for name, about, value in (
        ("served_chunks", "Chunks sent to readers and repairers.", tally.chunks_served),
        ("served_bytes", "Bytes of those chunks.", tally.bytes_served),
        ("received_bytes", "Bytes of chunks stored.", tally.bytes_received),
        ("damaged_shards", "Checks that found a shard damaged.", tally.damaged_shards),
    ):
        yield CounterMetricFamily(f"decastore_node_{name}", about, value)
