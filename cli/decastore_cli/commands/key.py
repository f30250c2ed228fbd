import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_protocol.phrases import local_time


@click.group()
def command() -> None:
    """Make, list and revoke access keys for S3. Each needs an admin token."""


@command.command()
@click.option("--read-only", is_flag=True, help="It may get and list, and no more.")
@click.option("--bucket", metavar="NAME", help="It may use only this bucket.")
@with_client
async def create(client: Client, read_only: bool, bucket: str | None) -> None:
    """Print a new key, as the variables that S3 clients read."""
    key = await client.create_access_key(read_only=read_only, bucket=bucket)
    output.result(key, f"AWS_ACCESS_KEY_ID={key.id}\nAWS_SECRET_ACCESS_KEY={key.secret}")


@command.command("list")
@with_client
async def list_keys(client: Client) -> None:
    """List the keys that were made. The one that goes with a gateway's token is not among them."""
    keys = await client.access_keys()
    roles = {True: "read-only ", False: "read-write"}
    lines = (
        f"{local_time(k.created)}  {k.id}  {roles[k.read_only]}  {k.bucket or '*'}" for k in keys
    )
    output.result({"keys": keys}, "\n".join(lines) or "No key has been made.")


@command.command()
@click.argument("key_id", metavar="ID")
@with_client
async def revoke(client: Client, key_id: str) -> None:
    """Revoke a key, and with it the URLs that it has signed."""
    await client.revoke_access_key(key_id)
    output.result({"id": key_id}, f"Key {key_id} is revoked.")
