"""Which cluster a coordinator or a member of etcd is in. Nothing records it, so it is inferred."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from urllib.parse import urlsplit

from decastore_coordinator.nodes.node_map import NodeMap


def remote_host(url: str) -> str | None:
    """The host of a URL, unless it is loopback, which says nothing of where a server is."""
    try:
        host = urlsplit(url).hostname or ""
    except ValueError:
        return None
    try:
        return None if ip_address(host).is_loopback else host
    except ValueError:
        return None if host in ("", "localhost") else host


def clusters_on_host(url: str, node_map: NodeMap) -> set[str]:
    """The clusters of the nodes that share a machine with the server at `url`."""
    host = remote_host(url)
    return {n.member.cluster for n in node_map if host and remote_host(n.member.url) == host}


def cluster_named_in(text: str, clusters: Sequence[str]) -> str | None:
    """The one cluster whose name is a word of `text`, as in `etcd-red` or `db.red.example`."""
    found = [name for name in clusters if _has_word(text, name)]
    # With clusters `rack` and `rack-2`, `etcd-rack-2` names the second.
    found = [a for a in found if not any(a != b and _has_word(b, a) for b in found)]
    return found[0] if len(found) == 1 else None


def cluster_of(name: str, url: str, clusters: Sequence[str], node_map: NodeMap) -> str | None:
    """Infers a server's cluster from the nodes on its host, or else from its name or host name."""
    if neighbours := clusters_on_host(url, node_map):
        return neighbours.pop() if len(neighbours) == 1 else None
    host = remote_host(url) or ""
    is_address = not re.search("[a-z]", host) or ":" in host
    return cluster_named_in(name, clusters) or (
        None if is_address else cluster_named_in(host, clusters)
    )


def losses_survived(domains: Iterable[str | None], needed: int) -> int:
    """How many failure domains can be lost, whichever they are, with `needed` servers left.

    `domains` has an entry for each live server. Those whose domain is None may all be in the one
    that holds most of the others, and are counted so.
    """
    counts = Counter(domains)
    left, unknown = counts.total(), counts.pop(None, 0)
    sizes = sorted(counts.values(), reverse=True) or [0]
    sizes[0] += unknown
    for lost, size in enumerate(sizes):
        left -= size
        if left < needed:
            return lost
    return len(sizes)


def _has_word(text: str, word: str) -> bool:
    return bool(re.search(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", text, re.IGNORECASE))
