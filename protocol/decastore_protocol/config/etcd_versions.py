"""Which releases of etcd can be trusted with a catalog.

etcd's changelog recommends at least 3.4.22 or 3.5.6 for production. It records that a member of
3.5.0 to 3.5.2 can lose commits when it is killed under load, that one of up to 3.5.5 can come to
disagree with the others when it is killed while being defragmented, and that one of up to 3.4.21
can do so after it recovers from a snapshot.
"""

import re


def can_lose_commits(version: str) -> bool:
    """Whether `version` names one of the unsafe releases. False if it holds no version number."""
    found = re.search(r"(\d+)\.(\d+)\.(\d+)", version)
    if not found:
        return False
    release = tuple(map(int, found.groups()))
    return release < (3, 4, 22) or (3, 5, 0) <= release < (3, 5, 6)


def upgrade_advice(version: str) -> str:
    """What to replace an unsafe release with. etcd cannot go back to an earlier series."""
    if version.startswith("3.5."):
        return "3.5.6 or a later 3.5, and not to 3.4, which cannot take over its data"
    return "3.4.22 or later"
