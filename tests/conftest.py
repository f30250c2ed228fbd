"""Fixtures that every folder of tests may use."""

import os
import signal

import pytest
from hypothesis import settings

from tests.support.etcd import running_etcd
from tests.support.grid import running_grid
from tests.support.processes import running_store
from tests.support.recovery import hurry_recovery

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# A shell starts a background job with SIGINT ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI every program is meant to be there, so a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
async def grid(tmp_path):
    """A store inside the test's event loop."""
    async with running_grid(tmp_path / "store") as grid:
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


@pytest.fixture
def quick_recovery(monkeypatch):
    hurry_recovery(monkeypatch)
