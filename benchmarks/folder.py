"""A real folder of small files: its space on disk, and the time to put, get and repair it.

It is compared with its own tar as one object, and with rclone into and out of SeaweedFS. One of our
stores takes the commands and another takes rclone, so that each is new when its space is measured.
"""

import os
import tarfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Command, Row, Series, ratio, seconds
from benchmarks.stores import Decastore, S3Access
from benchmarks.trees import check_and_remove, copy_standard_library, files_in

TRANSFERS = 16
BUCKET = "bench"


class Folder:
    def __init__(
        self, store: Decastore, s3_store: Decastore, seaweed: S3Access, work: Path
    ) -> None:
        self._store, self._s3_store, self._seaweed, self._work = store, s3_store, seaweed, work
        self._tree, self._tar, self._copy = work / "tree", work / "tree.tar", work / "copy"
        copy_standard_library(self._tree)
        with tarfile.open(self._tar, "w") as tar:
            tar.add(self._tree, "tree")
        self._names = files_in(self._tree)
        self._times_s: dict[str, list[float]] = defaultdict(list)

    def rows(self, rounds: int) -> Iterator[Row]:
        megabytes = self._size_bytes(self._names) / 1e6
        yield Row("the folder", f"{len(self._names)} files, {megabytes:.1f} MB")
        for access in (self._s3_store.s3(), self._seaweed):
            seconds(self._rclone(access, "mkdir", f"store:{BUCKET}"))
        for number in range(rounds):
            self._put_and_get()
            if number == 0:
                yield self._space("after `put -r`", self._store, self._names, 1.6)
            self._repair_both()
            self._through_s3("seaweed", self._seaweed, f"{BUCKET}/{number}")
            self._through_s3("gateway", self._s3_store.s3(), BUCKET)
            if number == 0:
                yield from self._pack_and_thin()
            self._s3_store.empty(BUCKET)
        yield from self._times()

    def _put_and_get(self) -> None:
        self._time("put", self._store.command("put", "-r", self._tree, "tree"))
        self._time("get", self._store.command("get", "-r", "tree", self._copy))
        check_and_remove(self._copy, self._tree, self._names)

    def _repair_both(self) -> None:
        """Repairs the store with the folder in it, and then with only the tar. Leaves it empty."""
        store = self._store
        self._times_s["repair"].append(store.repair_s())
        store.ask("get", "-r", "tree", self._copy)
        check_and_remove(self._copy, self._tree, self._names)
        store.empty()
        self._time("tar put", store.command("put", self._tar, "tar/tree.tar"))
        self._times_s["tar repair"].append(store.repair_s())
        store.ask("get", "-r", "tar", self._copy)
        check_and_remove(self._copy, self._work, [self._tar.name])
        store.empty()

    def _through_s3(self, name: str, access: S3Access, place: str) -> None:
        self._time(f"{name} in", self._rclone(access, "copy", self._tree, f"store:{place}"))
        self._time(f"{name} out", self._rclone(access, "copy", f"store:{place}", self._copy))
        check_and_remove(self._copy, self._tree, self._names)

    def _pack_and_thin(self) -> Iterator[Row]:
        store = self._s3_store
        yield self._space("after an upload through S3", store, self._names)
        yield self._packed("after that, `pack` and `gc`", self._names)
        store.ask("rm", "--bucket", BUCKET, *self._names[1::2])
        yield self._packed("after deleting every second file, `pack` and `gc`", self._names[::2])

    def _packed(self, when: str, names: list[str]) -> Row:
        store = self._s3_store
        pack_s = seconds(store.command("pack"))
        gc_s = seconds(store.command("gc", "--grace=0"))
        store.ask("get", "-r", "--bucket", BUCKET, "", self._copy)
        check_and_remove(self._copy, self._tree, names)
        return self._space(f"{when} ({pack_s:.1f} s and {gc_s:.1f} s)", store, names, 1.7)

    def _space(self, when: str, store: Decastore, names: list[str], most: float = 0) -> Row:
        os.sync()
        disk_bytes, live_bytes = store.disk_bytes(), self._size_bytes(names)
        row = (
            f"disk blocks {when}",
            f"{disk_bytes / 1e6:.1f} MB",
            f"the files: {live_bytes / 1e6:.1f} MB; **{disk_bytes / live_bytes:.2f}x**",
        )
        return (
            Row(*row, f"at most {most:g}x", disk_bytes <= most * live_bytes) if most else Row(*row)
        )

    def _times(self) -> Iterator[Row]:
        took = {name: Series(times_s, "s") for name, times_s in self._times_s.items()}
        rate = {
            name: Series([len(self._names) / each_s for each_s in times_s], "files/s")
            for name, times_s in self._times_s.items()
        }
        yield ratio("`put -r`", took["put"], "a put of its tar", took["tar put"], most=5)
        yield ratio("`put -r`", rate["put"], "rclone into SeaweedFS", rate["seaweed in"], 1)
        yield ratio("`get -r`", rate["get"], "rclone from SeaweedFS", rate["seaweed out"], 1)
        yield ratio("rclone in", rate["gateway in"], "SeaweedFS", rate["seaweed in"], 0.4)
        yield ratio("rclone out", rate["gateway out"], "SeaweedFS", rate["seaweed out"], 0.5)
        yield ratio("repair of a cluster", took["repair"], "the tar's", took["tar repair"], most=3)

    def _time(self, name: str, command: Command) -> None:
        os.sync()
        self._times_s[name].append(seconds(command))

    def _size_bytes(self, names: list[str]) -> int:
        return sum((self._tree / name).stat().st_size for name in names)

    def _rclone(self, access: S3Access, *arguments: str | Path) -> Command:
        """Its remote `store:` is that server. It gets none of the user's settings or proxies."""
        remote = {
            "TYPE": "s3",
            "PROVIDER": "Other",
            "ENDPOINT": access.url,
            "ACCESS_KEY_ID": access.key_id,
            "SECRET_ACCESS_KEY": access.secret,
        }
        variables = [f"PATH={os.environ['PATH']}", f"HOME={self._work}"]
        variables += (f"RCLONE_CONFIG_STORE_{name}={value}" for name, value in remote.items())
        flags = ["--quiet", "--retries=1", f"--transfers={TRANSFERS}"]
        return ["env", "-i", *variables, "rclone", *flags, *arguments]
