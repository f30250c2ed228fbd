from typing import get_args

import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import NAME
from decastore_protocol.api.reports import Role
from decastore_protocol.phrases import local_time


@click.group()
def command() -> None:
    """Make, list and revoke tokens. Each needs an admin token."""


@command.command()
@click.argument("name", type=NAME)
@click.option("--role", type=click.Choice(get_args(Role)), required=True)
@with_client
async def create(client: Client, name: str, role: Role) -> None:
    """Print a new token. It cannot be shown again."""
    token = await client.create_token(name, role)
    output.result({"name": name, "role": role, "token": token}, token)


@command.command("list")
@with_client
async def list_tokens(client: Client) -> None:
    """List the tokens that were made. The first admin token is a file, and not among them."""
    tokens = await client.tokens()
    lines = (f"{local_time(token.created)}  {token.role:10}  {token.name}" for token in tokens)
    output.result({"tokens": tokens}, "\n".join(lines) or "No token has been made.")


@command.command()
@click.argument("name", type=NAME)
@with_client
async def revoke(client: Client, name: str) -> None:
    """Revoke a token, at once. Grants that it has had run out within ten minutes."""
    await client.revoke_token(name)
    output.result({"name": name}, f"Token {name} is revoked.")
