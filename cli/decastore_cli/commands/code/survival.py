"""What a scheme survives and what its repairs read, for people and as JSON."""

from decastore_coding.planning.schemes import Scheme
from decastore_protocol.phrases import counted


def survival_fields(scheme: Scheme) -> dict[str, object]:
    return {
        "survives": scheme.survives,
        "tolerates": {"clusters": scheme.tolerated_clusters, "nodes": scheme.tolerated_nodes},
        "after_cluster": {
            "clusters": scheme.tolerated_clusters - 1,
            "nodes": scheme.nodes_after_cluster,
        },
        "node_reads": scheme.node_reads,
        "node_reads_across": scheme.node_reads_across,
        "cluster_reads": scheme.cluster_reads,
    }


def describe_tolerance(scheme: Scheme) -> str:
    return _either(scheme.tolerated_clusters, scheme.tolerated_nodes)


def describe_after_cluster(scheme: Scheme) -> str:
    """What more can be lost while any one cluster is down."""
    return _either(scheme.tolerated_clusters - 1, scheme.nodes_after_cluster)


def _either(clusters: int, nodes: int) -> str:
    losses = ((clusters, "cluster"), (nodes, "node"))
    return " or ".join(counted(count, noun) for count, noun in losses if count) or "nothing"
