"""The drill: real containers are killed, replaced, cut off, paused and reshaped under load.

Run it from the root of the repository. Each part has a store of its own, with its own ports and
volumes. They share an image, and everything is removed at the end.
"""

import secrets
import tempfile
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from decastore_deploy.compose.drilled_store import CLUSTER_SCRIPT, drilled_store
from decastore_deploy.compose.fault_steps import run_fault_steps
from decastore_deploy.compose.file import ComposeFile
from decastore_deploy.compose.project import Project
from decastore_deploy.compose.shape_steps import run_shape_steps, shape_with_margin
from decastore_deploy.ports import free_ports
from decastore_deploy.shape import Shape
from decastore_protocol.errors import DecastoreError, SettingsError

PARTS = ("faults", "shapes")

_SHORT_STRIPES = "--chunk-size=32KiB"
"""Small chunks give small objects many stripes, which keeps the drill to minutes."""


async def drill(
    shape: Shape, tell: Callable[[str], None], parts: Collection[str] = PARTS
) -> list[dict[str, object]]:
    """Runs the drill and returns each step's figures. Its second part takes only `shape.ha`.

    Raises DecastoreError at the first failure.
    """
    if not Path(CLUSTER_SCRIPT).exists():
        raise SettingsError("The drill builds an image. Run it from the root of the repository.")
    plans = {
        "faults": (shape, run_fault_steps),
        "shapes": (shape_with_margin(ha=shape.ha), run_shape_steps),
    }
    name, steps = f"decastore-drill-{secrets.token_hex(3)}", []
    with tempfile.TemporaryDirectory(prefix=name) as scratch:
        # A long grace keeps what is only killed, cut off or paused out of the repairs' figures.
        variables = {"DECASTORE_IMAGE": name, "DECASTORE_GRACE": "1h"}
        project = Project(Path(scratch, "compose.yaml"), name, variables)
        await project.find_compose()
        try:
            for part in filter(parts.__contains__, PARTS):
                tell(f"Starting the containers for the part on {part}.")
                its_shape, run_steps = plans[part]
                async with drilled_store(_file_for(its_shape), project, tell) as store:
                    await run_steps(store)
                    steps += store.steps
        finally:
            with suppress(DecastoreError):  # There is no image if its build failed.
                await project.run("docker", "rmi", name)
    return steps


def _file_for(shape: Shape) -> ComposeFile:
    ports = free_ports(ComposeFile(shape).port_count)
    return ComposeFile(
        shape, ports[0], str(Path.cwd()), (_SHORT_STRIPES,), paced_health_checks=True
    )
