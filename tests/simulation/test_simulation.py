"""A fixed number of seeds, and proof that the simulation notices broken code."""

import inspect
import json
import logging
import os
import subprocess
import sys
import textwrap

import pytest

from decastore._data.fetching import StripeFetch
from decastore_coordinator import uploads
from decastore_node.folder import DataFolder
from tests.simulation.scenario import simulate

SEEDS = 200


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def run_seeds(*arguments, hash_seed="random"):
    """In a process of their own, as a replay is, so that no other test can affect them."""
    command = [sys.executable, "-m", "tests.simulation", *map(str, arguments)]
    environment = os.environ | {"PYTHONHASHSEED": hash_seed}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE).stdout)


@pytest.mark.parametrize("first", range(0, SEEDS, 20))
def test_nothing_is_lost_or_leaked(first):
    for seed in range(first, first + 20):
        simulate(seed)


def test_a_seed_replays_exactly_whatever_ran_before():
    alone, after_others = run_seeds(7, hash_seed="1"), run_seeds(5, 3, hash_seed="2")
    assert alone["failed"] == []
    assert alone["last_digest"] == after_others["last_digest"]


@pytest.mark.parametrize(
    ("owner", "name", "line", "mutant"),
    [
        (DataFolder, "write", "file.sync()", "pass"),
        (DataFolder, "write", "self.disk.sync_folder(folder)", "pass"),
        (
            StripeFetch,
            "_receive",
            " and chunk_is_intact(name, self.checksums, position, [chunk])",
            "",
        ),
        (uploads, "_leased", " or upload.expires_at < world.now()", ""),
    ],
    ids=["fsync of a file", "fsync of a folder", "checksum", "lease"],
)
def test_a_dropped_safeguard_is_caught(monkeypatch, owner, name, line, mutant):
    function = getattr(owner, name)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(line) == 1
    scope = {}
    exec(source.replace(line, mutant), function.__globals__, scope)
    monkeypatch.setattr(owner, name, scope[name])
    with pytest.raises(Exception, match="Replay it with"):
        for seed in range(SEEDS):
            simulate(seed)
