"""python -m tests.simulation FIRST [COUNT [SECONDS]]: run seeds, and print what happened."""

import logging
import math
import sys
import time
import traceback
from collections import Counter

from tests.simulation.scenario import simulate


def main(first, count=1, seconds=math.inf):
    totals, failed, began_at, digest = Counter(), [], time.monotonic(), None
    for seed in range(first, first + count):
        try:
            counts, digest = simulate(seed)
            totals += counts
        except Exception:
            failed.append(seed)
            traceback.print_exc()
        if time.monotonic() - began_at > seconds:
            break
    print("digest of the last seed's requests:", digest)
    print(dict(sorted(totals.items())))
    print(f"{seed - first + 1} seeds in {time.monotonic() - began_at:.0f} s; failed: {failed}")
    return bool(failed)


logging.disable()
sys.exit(main(*map(int, sys.argv[1:])))
