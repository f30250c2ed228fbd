"""python -m tests.simulation FIRST [COUNT]: run seeds, and print what happened as one JSON line.

Every number in that line is a total, so the lines of several runs can be added up:
python -m tests.simulation --sum FILE...
On SIGTERM a run ends after its present seed, and prints the totals so far.
"""

import argparse
import gc
import json
import logging
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from pathlib import Path

from tests.simulation.plans import PARTS
from tests.simulation.scenario import simulate


def run(first, count, only):
    totals, failed, digest, began_at = Counter(), [], None, time.process_time()
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    seed = first
    while seed < first + count and not stopping.is_set():
        try:
            counts, digest = simulate(seed, only)
            totals += counts
        except Exception:
            failed.append(seed)
            traceback.print_exc()
        seed += 1
    return {
        "seeds": seed - first,
        "failed": failed,
        "processor_s": round(time.process_time() - began_at, 1),
        "counts": dict(sorted(totals.items())),
        "last_digest": digest,
    }


def add_up(paths):
    runs = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
    return {
        "seeds": sum(run["seeds"] for run in runs),
        "failed": sorted(seed for run in runs for seed in run["failed"]),
        "processor_s": round(sum(run["processor_s"] for run in runs), 1),
        "counts": dict(sorted(sum((Counter(run["counts"]) for run in runs), Counter()).items())),
    }


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=1, help="how many seeds to run")
    parser.add_argument("--only", choices=PARTS, help="play just this part of each seed")
    parser.add_argument("--sum", type=Path, nargs="+", metavar="FILE", help="add up earlier runs")
    arguments = parser.parse_args()
    logging.disable()
    gc.freeze()  # The collections between seeds then pass over all that was imported.
    if arguments.sum:
        summary = add_up(arguments.sum)
    else:
        summary = run(arguments.first, arguments.count, arguments.only)
    print(json.dumps(summary))
    return 1 if summary["failed"] else 0


sys.exit(main())
