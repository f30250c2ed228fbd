"""Two minutes of seeds at most, and proof that the simulation notices broken code."""

import inspect
import logging
import os
import subprocess
import sys
import textwrap
import time

import pytest

from decastore._data.fetching import StripeFetch
from decastore_coordinator import uploads
from decastore_node.folder import DataFolder
from tests.simulation.scenario import simulate

SEEDS = 200
BUDGET_S = 120


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def test_nothing_is_lost_or_leaked():
    deadline = time.monotonic() + BUDGET_S
    for seed in range(SEEDS):
        assert simulate(seed)[0]["heal"] >= 2
        if time.monotonic() > deadline:
            break


def test_a_seed_replays_exactly():
    def digest(hash_seed):
        command = [sys.executable, "-m", "tests.simulation", "7"]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": hash_seed})
        return printed.splitlines()[0].split()[-1].decode()

    assert digest("1") == digest("2") == simulate(7)[1]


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
