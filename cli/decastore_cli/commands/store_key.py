from pathlib import Path

import click

from decastore import Client, StoreKeyInfo
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_protocol.config.store_key_files import LOSS_WARNING
from decastore_protocol.phrases import counted, listed

_KEEP_IT = "Keep that file away from the store. Without it, no encrypted object can be recovered."


@click.group()
def command() -> None:
    """Show, export and rotate the key that encrypts the store. Each needs an admin token."""


@command.command()
@with_client
async def show(client: Client) -> None:
    """Print the key's fingerprint, and what it covers. The key itself is not shown."""
    info = await client.store_key()
    if info.fingerprint is None:
        output.result(info, "The store has no key, since nothing has been encrypted yet.")
        return
    scope = "every new object" if info.encrypts_all else "the objects and buckets that ask for it"
    rotated = f"has been rotated {counted(info.rotations, 'time')}"
    lines = [f"The store key {info.fingerprint} encrypts {scope}, and {rotated}."]
    if not info.exported:
        lines.append(f"It has not been exported. {LOSS_WARNING}")
    output.result(info, "\n".join([*lines, *_behind(info)]))


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@with_client
async def export(client: Client, file: Path) -> None:
    """Write the key to FILE, in the form that a coordinator reads."""
    info = await client.export_store_key(file)
    output.result(info, f"Wrote the store key {info.fingerprint} to {file}. {_KEEP_IT}")


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@with_client
async def rotate(client: Client, file: Path) -> None:
    """Change to the key in FILE, which is made if it does not exist. No data is rewritten.

    Every coordinator must be up. If the command is cut short, run it again with the same FILE.
    """
    info = await client.rotate_store_key(file)
    news = f"The store key is now {info.fingerprint}, which is in {file}. {_KEEP_IT}"
    output.result(info, "\n".join([news, *_behind(info)]))


@command.command()
@click.argument("fingerprint")
@with_client
async def abandon(client: Client, fingerprint: str) -> None:
    """Give up the lost key with this FINGERPRINT, and go on with a new one.

    What the lost key has encrypted cannot be read, and a rebuild recovers only the other objects.
    gc may then free their bytes, so do this only when you have stopped looking for the key.
    """
    info = await client.abandon_store_key(fingerprint)
    output.result(info, f"The store key is now {info.fingerprint}. {LOSS_WARNING}")


def _behind(info: StoreKeyInfo) -> list[str]:
    if not (info.nodes_behind and info.rotations):
        return []
    return [
        f"Keep the former key for now. The rotation has yet to reach {listed(info.nodes_behind)}."
    ]
