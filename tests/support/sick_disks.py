"""Makes the real disks of a test fail, since permissions do not stop tests that run as root."""

import os
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch

from decastore_node.disk import Disk

WRITES = ("create", "rename", "link", "remove")


@dataclass
class _Fault:
    pattern: str
    calls: tuple
    number: int
    times: float


class DiskFaults:
    def __init__(self, monkeypatch):
        self._faults = []
        for method in ("open", "names", "rename", "link", "remove"):
            monkeypatch.setattr(Disk, method, self._failing(method))

    @contextmanager
    def failing(self, pattern, calls, number, times=float("inf")):
        """Fail `calls` on the paths that match. Opening to write is the call "create"."""
        self._faults.append(fault := _Fault(str(pattern), calls, number, times))
        try:
            yield
        finally:
            self._faults.remove(fault)

    def _failing(self, method):
        real = getattr(Disk, method)

        def call(disk, *paths, **options):
            name, path = "create" if options.get("create") else method, f"{disk.root}/{paths[-1]}"
            for fault in list(self._faults):
                if name in fault.calls and fault.times and fnmatch(path, fault.pattern):
                    fault.times -= 1
                    raise OSError(fault.number, os.strerror(fault.number), path)
            return real(disk, *paths, **options)

        return call
