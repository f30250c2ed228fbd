"""One large object, with whole commands: put, get, a range, a cluster down, and its repair."""

import filecmp
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measuring import Command, Row, Series, alternate, bytes_under, ratio, seconds
from benchmarks.stores import Decastore
from benchmarks.swift import Swift
from tests.support.s3 import s3_client


def curl(*arguments: str | Path) -> Command:
    return ["curl", "--silent", "--show-error", "--fail", "--noproxy", "*", *arguments]


class Large:
    """Without Swift, the rows that compare with it give decastore's figure alone."""

    def __init__(
        self, store: Decastore, swift: Swift | None, seaweed: str, folder: Path, size_bytes: int
    ) -> None:
        self._store, self._swift, self._seaweed = store, swift, seaweed
        self._size_bytes = size_bytes
        self._source, self._copy = folder / "source", folder / "copy"
        with self._source.open("wb") as file:
            for start in range(0, size_bytes, 1 << 24):
                file.write(os.urandom(min(1 << 24, size_bytes - start)))

    def rows(self, rounds: int) -> Iterator[Row]:
        store, source, copy = self._store, self._source, self._copy
        seaweed = f"{self._seaweed}/large"
        puts = {
            "ours": self._put(store.command("put", source, "large")),
            "s3": self._put(curl("-T", source, self._presigned("put_object"))),
            "seaweed": self._put(curl("-T", source, seaweed)),
        }
        gets = {
            "ours": self._get(store.command("get", "large", copy)),
            "s3": self._get(curl("-o", copy, self._presigned("get_object"))),
            "seaweed": self._get(curl("-o", copy, seaweed)),
        }
        if self._swift:
            puts["swift"] = self._put(curl("-T", source, f"{self._swift.url}/large"))
            gets["swift"] = self._get(curl("-o", copy, f"{self._swift.url}/large"))
        put, get = alternate(rounds, puts, "MB/s"), alternate(rounds, gets, "MB/s")
        yield ratio("put", put["ours"], "SeaweedFS", put["seaweed"])
        yield ratio("get", get["ours"], "SeaweedFS", get["seaweed"], 0.7)
        if self._swift:
            yield ratio("put", put["ours"], "Swift", put["swift"], 3)
            yield ratio("get", get["ours"], "Swift", get["swift"], 1.5)
        yield _against_swift("put through S3", put["s3"], put.get("swift"), 2)
        yield _against_swift("get through S3", get["s3"], get.get("swift"), 1)
        yield self._bytes_on_disk()

        store.chaos("kill", "--cluster=red")
        if self._swift:
            self._swift.kill_a_zone()
        down = alternate(rounds, {n: gets[n] for n in ("ours", "swift") if n in gets}, "MB/s")
        yield ratio("get, a cluster down", down["ours"], "our healthy get", get["ours"], 0.7)
        if self._swift:
            yield ratio("get, a cluster down", down["ours"], "Swift, a zone down", down["swift"], 1)
        repair = alternate(rounds, {"ours": store.repair_s}, "s")["ours"]
        put_s = Series([self._size_bytes / 1e6 / speed for speed in put["ours"].values], "s")
        yield ratio("repair of a cluster", repair, "our put", put_s, most=1)

    def _bytes_on_disk(self) -> Row:
        self._store.ask("gc", "--grace", "0")
        ours = f"{bytes_under(self._store.root / 'nodes') / self._size_bytes:.3f}x"
        if not self._swift:
            return Row("bytes on disk", ours)
        if not 1.3 < (theirs := bytes_under(self._swift.root) / self._size_bytes) < 1.5:
            raise RuntimeError(f"Swift stores {theirs:.2f}x, so its policy is not in force.")
        return Row("bytes on disk", ours, f"Swift: {theirs:.3f}x")

    def _presigned(self, operation: str) -> str:
        """So that S3 is measured with the same client as Swift. It takes the MD5, as Swift does."""
        s3 = s3_client(self._store, signature_version="s3v4")
        return str(s3.generate_presigned_url(operation, {"Bucket": "default", "Key": "large"}))

    def _put(self, command: Command) -> Callable[[], float]:
        return lambda: self._size_bytes / 1e6 / seconds(command)

    def _get(self, command: Command) -> Callable[[], float]:
        def measure() -> float:
            speed = self._put(command)()
            filecmp.clear_cache()
            if not filecmp.cmp(self._source, self._copy, shallow=False):
                raise RuntimeError(f"{command} gave other bytes.")
            self._copy.unlink()
            return speed

        return measure


def _against_swift(measure: str, ours: Series, swift: Series | None, least: float) -> Row:
    return ratio(measure, ours, "Swift", swift, least) if swift else Row(measure, str(ours))
