"""The etcd on the PATH, which a local store with --ha runs."""

import re
import shutil
import subprocess
from contextlib import suppress

from decastore_deploy.shape import Shape
from decastore_protocol.config.etcd_versions import can_lose_commits, upgrade_advice
from decastore_protocol.errors import SettingsError

VERSION_TIMEOUT_S = 30.0


def require_etcd(shape: Shape) -> None:
    if shape.ha and not shutil.which("etcd"):
        raise SettingsError(
            "--ha needs etcd on the PATH: 3.5.6 or later, or a 3.4 from 3.4.22 on. Get it with one "
            "of: apt install etcd-server; brew install etcd"
        )


def etcd_warnings(shape: Shape) -> list[str]:
    if not shape.ha or not can_lose_commits(version := _version()):
        return []
    return [
        f"{shutil.which('etcd')} is etcd {version}, which can lose commits when it is killed. "
        f"Upgrade it to {upgrade_advice(version)}."
    ]


def _version() -> str:
    """The version of the etcd on the PATH; empty if it does not report one."""
    with suppress(OSError, subprocess.SubprocessError):
        said = subprocess.check_output(["etcd", "--version"], timeout=VERSION_TIMEOUT_S, text=True)
        if found := re.search(r"etcd Version: (\S+)", said):
            return found[1]
    return ""
