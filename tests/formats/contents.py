"""What the fixture of every format version holds."""

from decastore import LifecycleRule, Retention
from decastore_coding.codes import ProductCode

SETTINGS = {
    "code": ProductCode(4, 2, 4, 2),
    "clusters": ("red", "blue"),
    "chunk_size": 64,
    "small_object_size": 32,
}
OBJECTS = {
    "empty": b"",
    "small": b"one copy in each cluster",
    "coded/\N{SNOWMAN}": bytes(range(256)) * 2 + b"and a short last stripe",
    "overwritten": b"the later version",
}
METADATA = {"origin": "fixture"}
PACKED = {"first": b"in a pack", "second": b"that has lost an object"}
"""From format 2 on, in the bucket `packed`, beside `copy`, a copy of OUTAGE."""
OUTAGE = bytes(range(200))
"""From format 2 on, which is also reshaped to a third cluster, green."""
HISTORY = [None, b"encrypted" * 50, b"the null version"]
"""From format 2 on, the versions of `k` in the bucket `kept`: a marker, an encrypted and locked
version, and a plain one.
"""
RETENTION = Retention("compliance", 4_000_000_000.0)
RULE = LifecycleRule(id="old", prefix="k", noncurrent_days=30, keep_noncurrent=2)
