"""A step of the drill: the client container must work in a host folder of any owner.

It must read that user's private files, and what it writes must belong to that user.
"""

import tempfile
from functools import partial

from decastore_deploy.compose.project import Project
from decastore_protocol.errors import DecastoreError

OWNER = "4321:5432"

_WRITTEN = ("copy", "tree", "tree/private", "backup")


async def check_host_files(project: Project) -> None:
    """Runs the check. The drill may not be root, so a container creates and removes the folder."""
    with tempfile.TemporaryDirectory(prefix=project.name) as folder:
        run = partial(project.compose, "run", "--rm", "-T", f"--volume={folder}:/host")
        as_root = partial(run, "--entrypoint=sh", "client", "-ec")
        client = partial(run, "--workdir=/host/home", "client")
        try:
            await as_root(
                "umask 077; mkdir /host/home; echo words > /host/home/private; "
                f"chown -R {OWNER} /host/home"
            )
            await client("put", "private", "host/private")
            await client("get", "host/private", "copy")
            await client("get", "-r", "host", "tree")
            await client("catalog", "backup", "backup")
            owners = await as_root(
                "cd /host/home; cmp private copy; cmp private tree/private; "
                f"stat --format=%u:%g {' '.join(_WRITTEN)}"
            )
        finally:
            await as_root("rm -rf /host/home")
    if set(owners.split()) != {OWNER}:
        found = dict(zip(_WRITTEN, owners.split(), strict=True))
        raise DecastoreError(f"In a folder of {OWNER}, the client container wrote: {found}.")
