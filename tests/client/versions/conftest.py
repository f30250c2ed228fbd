import pytest

from tests.support.clocks import TestClock


@pytest.fixture
def clock(monkeypatch):
    return TestClock(monkeypatch)
