from datetime import UTC, datetime
from typing import Any, Literal

import click
from msgspec.structs import replace

from decastore import (
    BucketConfig,
    Client,
    DefaultRetention,
    LifecycleRule,
    NotFound,
)
from decastore.backend import Backend
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import Parsed
from decastore_cli.versions import DAYS, mode_option, parse_period
from decastore_cli.views.bucket import show_bucket
from decastore_protocol.config.units import parse_size
from decastore_protocol.formats.bucket_rules import Versioning
from decastore_protocol.formats.bucket_settings import BucketSettings
from decastore_protocol.formats.locks import RetentionMode
from decastore_protocol.phrases import quoted

_VERSIONING: dict[str | None, Versioning] = {"on": "enabled", "suspended": "suspended"}
_SIZE = Parsed("size", parse_size)


@click.group()
def command() -> None:
    """Show and change a bucket's versioning, lock, lifecycle rules and encryption."""


@command.command()
@click.argument("name")
@with_client
async def show(client: Client, name: str) -> None:
    """Show the settings of the bucket NAME."""
    _report(await client.bucket_config(name))


@command.command("set")
@click.argument("name")
@click.option("--versioning", type=click.Choice(["on", "suspended"]), help="Keep earlier versions.")
@click.option("--lock", is_flag=True, help="Allow locks, and turn versioning on. It is for good.")
@click.option("--retain", metavar="30d|7y|off", help="Lock each new version for this long.")
@mode_option
@click.option("--encrypt/--no-encrypt", default=None, help="Encrypt each new object.")
@with_client
async def set_(
    client: Client,
    name: str,
    versioning: str | None,
    lock: bool,
    retain: str | None,
    mode: RetentionMode | None,
    encrypt: bool | None,
) -> None:
    """Change the settings that are given. The bucket NAME is created if need be."""
    retention: DefaultRetention | Literal[False] | None = False if retain == "off" else None
    if (retain not in (None, "off")) != bool(mode):
        raise click.UsageError(
            "A default retention needs both, like: --retain 30d --mode governance"
        )
    if retain and mode:
        retention = DefaultRetention(mode, *parse_period(retain))
    if not (versioning or lock or retain or encrypt is not None):
        raise click.UsageError("Give a setting to change, such as --versioning on.")
    config = await client.configure_bucket(
        name,
        versioning=_VERSIONING.get(versioning),
        lock=lock or None,
        retention=retention,
        encrypt=encrypt,
    )
    _report(config)


@command.command()
@click.argument("name")
@click.argument("rule_id", metavar="ID")
@click.option("--prefix", default="", help="Only keys that begin with this.")
@click.option("--tag", "tags", multiple=True, metavar="NAME=VALUE", help="Only with this tag.")
@click.option("--larger-than", type=_SIZE, help="Only versions over this size.")
@click.option("--smaller-than", type=_SIZE, help="Only versions under this size.")
@click.option("--expire-after", "expire_days", type=DAYS, help="Delete objects at this age.")
@click.option(
    "--expire-on", type=click.DateTime(["%Y-%m-%d"]), help="Delete objects from this day, in UTC."
)
@click.option("--expire-markers", is_flag=True, help="Remove markers with nothing behind them.")
@click.option(
    "--noncurrent-after", "noncurrent_days", type=DAYS, help="Remove versions so long replaced."
)
@click.option("--keep-noncurrent", type=int, metavar="N", help="But keep the latest N of those.")
@click.option(
    "--abort-uploads-after", "abort_multipart_days", type=DAYS, help="Abort multipart uploads."
)
@with_client
async def add_rule(
    client: Client,
    name: str,
    rule_id: str,
    tags: tuple[str, ...],
    expire_on: datetime | None,
    **fields: Any,
) -> None:
    """Give the bucket NAME a lifecycle rule, in place of any with this ID.

    A worker applies it within the hour. See what that will do with: decastore expire --dry-run
    """
    if not all(tag.find("=") > 0 for tag in tags):
        raise click.UsageError("Write a tag as --tag NAME=VALUE.")
    rule = LifecycleRule(
        id=rule_id,
        tags=dict(tag.split("=", 1) for tag in tags),
        expire_at=expire_on.replace(tzinfo=UTC).timestamp() if expire_on else None,
        **fields,
    )

    def change(old: BucketSettings) -> BucketSettings:
        by_id = {each.id: each for each in (*old.lifecycle, rule)}
        return replace(old, lifecycle=tuple(by_id.values()))

    await Backend(client).settings.change(name, change)
    _report(await client.bucket_config(name))


@command.command()
@click.argument("name")
@click.argument("rule_id", metavar="ID")
@with_client
async def remove_rule(client: Client, name: str, rule_id: str) -> None:
    """Take the lifecycle rule ID from the bucket NAME."""

    def change(old: BucketSettings) -> BucketSettings:
        kept = tuple(each for each in old.lifecycle if each.id != rule_id)
        if kept == old.lifecycle:
            raise NotFound(
                f"Bucket {name} has no rule {quoted(rule_id)}. See its rules with: "
                f"decastore bucket show {name}"
            )
        return replace(old, lifecycle=kept)

    await Backend(client).settings.change(name, change)
    _report(await client.bucket_config(name))


def _report(config: BucketConfig) -> None:
    output.result(config, lambda: show_bucket(config))
