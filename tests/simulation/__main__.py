"""python -m tests.simulation FIRST [COUNT]: run seeds, and print what happened in them."""

import logging
import sys
import time
import traceback
from collections import Counter

from tests.simulation.scenario import simulate

logging.disable()
first, count = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1
totals, failed, began_at = Counter(), [], time.process_time()
for seed in range(first, first + count):
    try:
        counts, digest = simulate(seed)
    except Exception:
        failed.append(seed)
        traceback.print_exc()
    else:
        totals += counts
        if count == 1:
            print("digest of all requests:", digest)
print(dict(sorted(totals.items())))
print(f"{count} seeds in {time.process_time() - began_at:.0f} s of CPU; failed: {failed}")
sys.exit(bool(failed))
