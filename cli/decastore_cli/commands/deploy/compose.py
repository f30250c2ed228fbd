import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from decastore_cli import output
from decastore_cli.shapes import given_options, shape_options
from decastore_deploy.compose.earlier import EarlierFile
from decastore_deploy.compose.file import DEFAULT_PORT, ComposeFile
from decastore_deploy.shape import Shape
from decastore_protocol.config.store_key_files import LOSS_WARNING
from decastore_protocol.config.text_files import read_text
from decastore_protocol.errors import SettingsError
from decastore_protocol.phrases import listed


@click.command()
@shape_options
@click.option("--encrypt", is_flag=True, help="Encrypt every new object.")
@click.option("--port", default=DEFAULT_PORT, show_default=True, help="The first port on the host.")
@click.option("-o", "--output", "path", type=click.Path(path_type=Path), help="Default: stdout.")
@output.json_option
def command(encrypt: bool, port: int, path: Path | None, **shape: Any) -> None:
    """Write a Compose file. Run this in the root of the repository, from which it builds.

    Written over an earlier file, it keeps that file's ports and members of etcd.
    """
    context = os.path.relpath(Path.cwd(), path.parent) if path else "."
    file = ComposeFile(Shape.requested(given_options(shape)), port, context, encrypt=encrypt)
    if encrypt:
        output.warn(f"The first start makes a store key in the volume store-key. {LOSS_WARNING}")
    if not path:
        text = file.text()
        output.result({"text": text}, text.rstrip("\n"))
        return
    earlier = _read_earlier(path)
    path.write_text(file.replacing(earlier).text())
    steps = _next_steps(f"docker compose -f {path}", earlier, file.shape)
    output.result({"file": str(path)}, "\n".join(steps))


def _read_earlier(path: Path) -> EarlierFile | None:
    if not (path.is_file() and path.stat().st_size):
        return None
    with suppress(SettingsError):
        if earlier := EarlierFile.parse(read_text(path)):
            return earlier
    output.warn(f"{path} was not readable as a file of this command, so its ports are not kept.")
    return None


def _next_steps(compose: str, earlier: EarlierFile | None, shape: Shape) -> Iterator[str]:
    yield f"Start it with: {compose} up"
    if not earlier or not earlier.can_become(shape):
        return
    reshape = f"  {compose} run --rm client reshape --clusters {','.join(shape.clusters)}"
    if dropped := [name for name in earlier.clusters if name not in shape.clusters]:
        yield f"A store of the earlier file has to give up {listed(dropped)} before that:"
        yield reshape
        yield "Then give --remove-orphans to up."
    elif added := [name for name in shape.clusters if name not in earlier.clusters]:
        yield f"A store of the earlier file then takes in {listed(added)} with:"
        yield reshape
