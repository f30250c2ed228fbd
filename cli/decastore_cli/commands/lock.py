import click

from decastore import Client, DefaultRetention, Retention
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.parameters import Parsed
from decastore_cli.versions import (
    TIME,
    bypass_option,
    describe_lock,
    mode_option,
    parse_period,
    version_option,
)
from decastore_protocol.formats.locks import RetentionMode
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime import wall_clock


@click.command()
@click.argument("key")
@click.option("--until", type=TIME, help="Keep it from being deleted until this time.")
@click.option("--for", "period", type=Parsed("30d|7y", parse_period), help="Or for this long.")
@mode_option
@click.option("--clear", is_flag=True, help="Remove its retention.")
@click.option("--hold/--no-hold", default=None, help="Place a legal hold; an admin can lift it.")
@bypass_option
@version_option
@bucket_option
@with_client
async def command(
    client: Client,
    key: str,
    until: float | None,
    period: tuple[int, int] | None,
    mode: RetentionMode | None,
    clear: bool,
    hold: bool | None,
    bypass_governance: bool,
    version: str | None,
    bucket: str,
) -> None:
    """Keep a version of KEY from being deleted. Its bucket needs: decastore bucket set --lock"""
    retains = until is not None or period is not None
    if sum([until is not None, period is not None, clear]) > 1:
        raise click.UsageError("Give only one of --until, --for and --clear.")
    if retains != bool(mode):
        raise click.UsageError("A retention needs an end and a mode: --for 30d --mode governance")
    if not (retains or clear or hold is not None):
        raise click.UsageError(
            "Say how to lock it, such as --for 30d --mode governance, or --hold."
        )
    retention = None
    if mode and period:
        retention = DefaultRetention(mode, *period).starting_at(wall_clock.now())
    elif mode and until is not None:
        retention = Retention(mode, until)
    version = (await client.stat(key, bucket=bucket, version=version)).version
    if retention or clear:
        await client.set_retention(
            key, retention, bucket=bucket, version=version, bypass_governance=bypass_governance
        )
    if hold is not None:
        await client.set_legal_hold(key, hold, bucket=bucket, version=version)
    info = await client.stat(key, bucket=bucket, version=version)
    lock = describe_lock(info.retention, info.legal_hold) or "no lock"
    output.result(info, f"Version {version} of {quoted(key)}: {lock}.")
