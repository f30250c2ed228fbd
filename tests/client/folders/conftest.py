import pytest


@pytest.fixture(params=["grid", "old_grid"])
def any_grid(request):
    """A store of each format in turn."""
    return request.getfixturevalue(request.param)
