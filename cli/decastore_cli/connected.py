"""What the commands that talk to a store have in common."""

from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any

import click

from decastore import Client
from decastore_cli.output import json_option
from decastore_protocol.runtime.process import run

bucket_option = click.option(
    "--bucket", metavar="NAME", default="default", show_default=True, help="The bucket."
)


def with_client(command: Callable[..., Awaitable[int | None]]) -> Callable[..., int | None]:
    """Add --config and --json, and run `command` with a client. It may return an exit code."""

    @click.option(
        "--config", metavar="FILE", help="The client's settings; or set DECASTORE_CONFIG."
    )
    @json_option
    @wraps(command)
    def connect_and_run(config: str | None, **options: Any) -> int | None:
        async def connected() -> int | None:
            async with Client.from_config(config) as client:
                return await command(client, **options)

        return run(connected())

    return connect_and_run
