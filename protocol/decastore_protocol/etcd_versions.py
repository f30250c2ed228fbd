"""Which releases of etcd can be trusted with a catalog.

etcd's changelog records that a member of 3.5.0 to 3.5.2 can lose commits when it is killed under
load, and one of up to 3.5.5 when it is killed while it is being defragmented. Members of 3.4 had a
fault of durability until 3.4.22.
"""

import re

SAFE_VERSIONS = "3.5.6 or later (in the 3.4 series, 3.4.22 or later)"


def can_lose_commits(version: str) -> bool:
    """False also for text in which no version can be found."""
    found = re.search(r"(\d+)\.(\d+)\.(\d+)", version)
    if not found:
        return False
    release = tuple(map(int, found.groups()))
    return release < (3, 4, 22) or (3, 5, 0) <= release < (3, 5, 6)
