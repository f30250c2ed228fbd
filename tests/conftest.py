"""Fixtures that every folder of tests may use, and the rule for what `make quick` leaves out."""

import ast
import asyncio
import gc
import os
import shutil
import signal
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.etcd import running_etcd
from tests.support.grid import running_grid
from tests.support.loops import StoreLoop
from tests.support.postgres import running_postgres
from tests.support.processes import running_store
from tests.support.recovery import hurry_recovery

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# A shell starts a background job with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Each of these starts other programs or a whole store.
SLOW_FIXTURES = {"grid", "old_grid", "store", "etcd", "postgres"}
SLOW_IMPORTS = {
    "tests.simulation.scenario",
    "tests.support.browser",
    "tests.support.etcd",
    "tests.support.grid",
    "tests.support.postgres",
    "tests.support.processes",
    "tests.support.releases",
}

# These are about a store's logic, and not about files or threads. They keep their stores in memory,
# and run on a cheaper loop. The rest have a real disk, and asyncio's own pool of threads.
STORE_LOGIC = (
    "tests/client/data/test_degraded.py",
    "tests/client/packs/",
    "tests/client/repair/",
    "tests/client/reshape/",
    "tests/coordinator/garbage/",
    "tests/coordinator/placement/",
    "tests/coordinator/recovery/",
    "tests/coordinator/repair/",
    "tests/coordinator/status/",
    "tests/gateway/",
)
MEMORY_FOLDER = Path("/dev/shm")
MIN_FREE_MEMORY_BYTES = 4 * 2**30

# A worker takes a file at a time, so these start first, or one would be left to run alone.
LONGEST = ("tests/compatibility/", "tests/deploy/")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make quick`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow every test that starts a process or a store, before `-m` selects by marker."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        # A fixture can also be chosen by a parameter that names it.
        fixtures = {*item.fixturenames, *(p for p in parameters if isinstance(p, str))}
        if (
            SLOW_FIXTURES & fixtures
            or SLOW_IMPORTS & _imports(item.path)
            or "subprocess" in _names_used(item.path, item.originalname)
        ):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Spares Python's garbage collector from going through all that was imported."""
    _syntax_tree.cache_clear()
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)  # As in the command.


def pytest_asyncio_loop_factories(item):
    is_logic = item.nodeid.startswith(STORE_LOGIC)
    return {"asyncio": StoreLoop if is_logic else asyncio.new_event_loop}


@cache
def _syntax_tree(path):
    return ast.parse(path.read_text("utf-8"))


@cache
def _imports(path):
    """The dotted name of everything that a file imports, and of each module it imports from."""
    found = set()
    for node in ast.walk(_syntax_tree(path)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            found.update([node.module, *(f"{node.module}.{alias.name}" for alias in node.names)])
    return found


@cache
def _names_used(path, function):
    """The names that a function uses, itself or through other functions of its file."""
    functions = {node.name: node for node in _syntax_tree(path).body if hasattr(node, "name")}
    found, pending = set(), [function]
    while pending:
        name = pending.pop()
        if name in functions and name not in found:
            pending += [n.id for n in ast.walk(functions[name]) if isinstance(n, ast.Name)]
        found.add(name)
    return found


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every program is meant to be there, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def tmp_path(request, tmp_path):
    """pytest's own; or a folder in memory, where syncs cost nothing, and which is not kept."""
    has_room = (
        os.access(MEMORY_FOLDER, os.W_OK)
        and shutil.disk_usage(MEMORY_FOLDER).free >= MIN_FREE_MEMORY_BYTES
    )
    if has_room and request.node.nodeid.startswith(STORE_LOGIC):
        with tempfile.TemporaryDirectory(prefix="decastore-test-", dir=MEMORY_FOLDER) as folder:
            yield Path(folder)
    else:
        yield tmp_path


@pytest.fixture
async def grid(tmp_path):
    """A store inside the test's event loop."""
    async with running_grid(tmp_path / "store") as grid:
        yield grid


@pytest.fixture
async def old_grid(tmp_path):
    """The same in format 1, where a put while a cluster is down leaves holes."""
    async with running_grid(tmp_path / "store", form=1) as grid:
        yield grid


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A default store of real processes, which a module's tests share and leave healthy."""
    with running_store(tmp_path_factory.mktemp("local") / "store") as store:
        yield store


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def postgres():
    """A server that tests share, and leave running."""
    with running_postgres() as server:
        yield server


@pytest.fixture
def quick_recovery(monkeypatch):
    hurry_recovery(monkeypatch)
