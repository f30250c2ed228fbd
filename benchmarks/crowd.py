"""A fresh put and get through a gateway with 1,024 files, alone and among clients that dawdle."""

import filecmp
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.large import curl
from benchmarks.measuring import Row, Series, alternate, ratio, seconds
from benchmarks.stores import Decastore
from decastore_deploy.ports import LOOPBACK
from decastore_protocol.limits import MIB
from tests.support.crowds import Crowd, limited_gateway, reply_on
from tests.support.s3 import s3_client

FRESH_BYTES = 16 * MIB
LARGE_BYTES = 101 * MIB
DOWNLOADS = 200
SLOW_BYTES_PER_S = 250_000
STEP_S = 0.2
UPLOADS = 50
SENT_BYTES = 20 * MIB
"""What an upload sends before it stalls. It is less than a stripe, so none of it can be stored."""
SETTLING_S = 3.0
TIMINGS_PER_ROUND = 3
MAX_PEAK_BYTES = 1.2e9


def rows(store: Decastore, folder: Path, rounds: int) -> Iterator[Row]:
    source, copy = folder / "source", folder / "copy"
    source.write_bytes(os.urandom(FRESH_BYTES))
    large = os.urandom(LARGE_BYTES)
    with limited_gateway(store) as (gateway, port):
        s3 = s3_client(store, url=f"http://{LOOPBACK}:{port}", signature_version="s3v4")
        s3.create_bucket(Bucket="crowd")
        s3_client(store).put_object(Bucket="crowd", Key="large", Body=large)

        def link(operation: str, key: str) -> str:
            return str(s3.generate_presigned_url(operation, {"Bucket": "crowd", "Key": key}))

        def put() -> float:
            return seconds(curl("-T", source, link("put_object", "fresh")))

        def get() -> float:
            taken_s = seconds(curl("-o", copy, link("get_object", "fresh")))
            filecmp.clear_cache()
            if not filecmp.cmp(source, copy, shallow=False):
                raise RuntimeError("The get gave other bytes.")
            return taken_s

        def timings() -> dict[str, Series]:
            return alternate(rounds * TIMINGS_PER_ROUND, {"put": put, "get": get}, "s")

        timings()  # A new gateway has yet to open its connections and touch its buffers.
        alone = timings()
        for label, slow in (("idle", 0), ("idle or slow", DOWNLOADS // 2), ("slow", DOWNLOADS)):
            with Crowd(port) as crowd:
                downloads = [crowd.download(link("get_object", "large")) for _ in range(DOWNLOADS)]
                for download in downloads:
                    with reply_on(download) as reply:
                        if reply.status != 200:
                            raise RuntimeError(f"A download was refused with {reply.status}.")
                step_bytes = int(SLOW_BYTES_PER_S * STEP_S)
                crowd.crawl(downloads[:slow], lambda each, n=step_bytes: each.recv(n), STEP_S)
                for number in range(UPLOADS):
                    url = link("put_object", f"stalled-{number}")
                    crowd.upload(url, LARGE_BYTES, large[:SENT_BYTES])
                time.sleep(SETTLING_S)
                crowded = timings()
            for name in crowded:
                measure = f"S3 {name} of 16 MiB, with {DOWNLOADS} {label} downloads"
                measure += f" and {UPLOADS} stalled uploads"
                yield ratio(measure, crowded[name], "alone", alone[name], most=2)
        peak_bytes = _peak_bytes(gateway.pid)
    yield Row(
        "the gateway's peak memory among them",
        f"{peak_bytes / 1e6:.0f} MB",
        target=f"under {MAX_PEAK_BYTES / 1e9:g} GB",
        met=peak_bytes < MAX_PEAK_BYTES,
    )


def _peak_bytes(pid: int) -> int:
    [kib] = re.findall(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(kib)
