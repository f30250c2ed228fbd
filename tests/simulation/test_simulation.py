"""A few hundred seeds, and proof that the simulation notices broken code."""

import inspect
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
BATCH = 20


@pytest.fixture(autouse=True)
def quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_nothing_is_lost_or_leaked(first):
    counts = [simulate(seed)[0] for seed in range(first, first + BATCH)]
    assert all(count["heal"] >= 2 for count in counts)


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
