"""A fixed number of seeds, and proof that the simulation replays and notices broken code."""

import json
import logging
import os
import random
import re
import subprocess
import sys
import threading
from collections import Counter
from itertools import combinations

import pytest

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.plan import can_decode
from decastore_protocol.runtime import ids, wall_clock
from tests.simulation.mutations import MUTATIONS
from tests.simulation.plans import EPISODES
from tests.simulation.platters import decodes
from tests.simulation.scenario import simulate
from tests.simulation.store import Store

REQUIRED_SEEDS = 200
"""All of them run, however slow the machine."""
REQUIRED_SEEDS_WITH_PACKS = 40
REQUIRED_SEEDS_WITH_VERSIONS = 10
SEEDS_PER_TEST = 10
MAX_SEEDS_PER_MUTATION = 200


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def command(*arguments, hash_seed="random"):
    return subprocess.check_output(
        [sys.executable, "-m", "tests.simulation", *map(str, arguments)],
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
    )


@pytest.mark.parametrize("first", range(0, REQUIRED_SEEDS, SEEDS_PER_TEST))
def test_nothing_is_lost_or_leaked(first):
    for seed in range(first, first + SEEDS_PER_TEST):
        counts, _ = simulate(seed)
        assert counts["heal"] >= EPISODES


@pytest.mark.parametrize("first", range(0, REQUIRED_SEEDS_WITH_PACKS, SEEDS_PER_TEST))
def test_nothing_is_lost_or_leaked_when_objects_share_blobs(first):
    seeds = range(first, first + SEEDS_PER_TEST)
    counts = sum((simulate(seed, "packs")[0] for seed in seeds), Counter())
    assert all(counts[event] for event in ("switch into a pack", "copied", "moved", "disaster"))


def test_no_version_or_lock_is_lost_or_leaked():
    seeds = range(REQUIRED_SEEDS_WITH_VERSIONS)
    counts = sum((simulate(seed, "versions")[0] for seed in seeds), Counter())
    events = ("marker added", "delete refused by a lock", "expired", "encrypted store", "disaster")
    assert all(counts[event] for event in events)


def test_a_seed_with_an_encrypted_store_replays_exactly():
    alone = json.loads(command(1, "--only", "versions", hash_seed="1"))
    assert alone["counts"]["encrypted store"]
    assert alone["last_digest"] == simulate(1, "versions")[1]


def test_a_seed_with_packs_replays_exactly():
    alone = json.loads(command(3, "--only", "packs", hash_seed="1"))
    assert alone["last_digest"] == simulate(3, "packs")[1]


def test_a_seed_replays_exactly_whatever_ran_before_and_runs_add_up(tmp_path):
    lines = [command(7, hash_seed="1"), command(5, 3, hash_seed="2")]
    alone, after_others = map(json.loads, lines)
    assert alone["last_digest"] == after_others["last_digest"] == simulate(7)[1]

    (tmp_path / "runs").write_bytes(b"".join(lines))
    total = json.loads(command("--sum", tmp_path / "runs"))
    assert (total["seeds"], total["failed"]) == (4, [])
    assert total["counts"]["put"] == alone["counts"]["put"] + after_others["counts"]["put"]


def test_another_thread_neither_disturbs_a_seed_nor_gets_its_clock(monkeypatch):
    undisturbed, tell, times = simulate(7), Store.tell, []

    def intrude():
        ids.random_hex(8)
        random.uniform(0, 1)
        times.append(wall_clock.now())

    def tell_and_intrude(*arguments):
        thread = threading.Thread(target=intrude)
        thread.start()
        thread.join()
        tell(*arguments)

    monkeypatch.setattr(Store, "tell", tell_and_intrude)
    began_at = wall_clock.now()
    assert simulate(7) == undisturbed
    assert began_at <= min(times) <= max(times) <= wall_clock.now()


def test_the_oracles_decoder_agrees_with_the_products():
    code = ProductCode.parse("3,2x4,2")
    everything = frozenset(range(code.length))
    for count in range(code.length + 1):
        for lost in map(frozenset, combinations(everything, count)):
            assert decodes((3, 2, 4, 2), everything - lost) == can_decode(code, lost, everything)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("safeguard", MUTATIONS)
def test_a_dropped_safeguard_is_caught(safeguard):
    mutation, other_failures = MUTATIONS[safeguard], []
    for seed in range(mutation.first_seed, mutation.first_seed + MAX_SEEDS_PER_MUTATION):
        with mutation.applied():
            try:
                simulate(seed, mutation.part)
                continue
            except Exception as error:
                failure = "\n".join([str(error), *error.__notes__])
        if re.search(mutation.symptom, failure):
            print("Caught by seed", seed)
            simulate(seed, mutation.part)  # With the safeguard, the same seed passes.
            return
        other_failures.append(failure.partition("\n")[0])
    pytest.fail(f"No seed showed {mutation.symptom!r}. Other failures: {other_failures}")
