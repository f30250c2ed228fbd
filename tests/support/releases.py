"""Earlier releases, unpacked from the repository's history and run as their own processes."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from tests.support.archives import extract

RELEASES = {"format-1": "8a12c53aa0f19b2beb4a23a6c75c9e4ec99090c0"}
PACKAGES = ("cli", "client", "coding", "coordinator", "deploy", "gateway", "node", "protocol")


def unpack(release, folder):
    """Returns the variables under which Python imports that release."""
    archive = subprocess.run(
        ["git", "archive", RELEASES[release], *PACKAGES],
        cwd=Path(__file__).parents[2],
        capture_output=True,
    )
    if archive.returncode:
        pytest.skip("needs a clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        extract(files, folder)
    return {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in PACKAGES)}
