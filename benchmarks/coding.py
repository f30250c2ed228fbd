"""Encoding alone, on one core, in data bytes a second."""

import os
import time
from collections.abc import Callable, Iterator

import zfec
from pyeclib.ec_iface import ECDriver

from benchmarks.measuring import Row, alternate, ratio
from decastore_coding.codes import ProductCode
from decastore_coding.decoding.plan import encode
from decastore_protocol.limits import MAX_CHUNK_BYTES, MIB

CODE = ProductCode(12, 10, 12, 10)
REPEATS = 5


def rows(rounds: int) -> Iterator[Row]:
    """Ours works in place. The peers allocate their output, and pyeclib copies the data into it."""
    stripe = [memoryview(bytearray(os.urandom(MAX_CHUNK_BYTES))) for _ in range(CODE.length)]
    data = b"".join(stripe[position] for position in CODE.data_positions)
    segments = [data[start : start + MIB] for start in range(0, len(data), MIB)]
    size = len(data) // 9
    blocks = [data[start : start + size] for start in range(0, 9 * size, size)]
    driver, encoder = ECDriver(k=9, m=3, ec_type="isa_l_rs_cauchy"), zfec.Encoder(9, 12)

    def speed(work: Callable[[], object]) -> Callable[[], float]:
        def measure() -> float:
            work()
            began_at = time.perf_counter()
            for _ in range(REPEATS):
                work()
            return REPEATS * len(data) / 1e6 / (time.perf_counter() - began_at)

        return measure

    contenders = {
        "ours": speed(lambda: encode(CODE, stripe)),
        "pyeclib 9+3, the whole stripe": speed(lambda: driver.encode(data)),
        "pyeclib 9+3, by the MiB as in Swift": speed(
            lambda: sum(len(driver.encode(each)) for each in segments)
        ),
        "zfec 9+3": speed(lambda: encoder.encode(blocks, (9, 10, 11))),
    }
    speeds = alternate(rounds, contenders, "MB/s")
    ours = speeds.pop("ours")
    for name, theirs in speeds.items():
        yield ratio("encode of a stripe", ours, name, theirs, 10 * name.startswith("pyeclib"))
