"""Every name, argument, flag and route that a release offered is still offered."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.releases import RELEASES, unpack


def surface(variables):
    script = Path(__file__).with_name("list_surface.py")
    listing = subprocess.check_output([sys.executable, script], env=os.environ | variables)
    return set(json.loads(listing))


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_that_was_released_is_gone(release, tmp_path):
    released, present = surface(unpack(release, tmp_path)), surface({})
    assert len(released) > 500
    assert released != present
    assert sorted(released - present) == []
