"""What the commands for versions and locks share: their flags, and how they show a lock."""

import re
from datetime import datetime
from typing import get_args

import click

from decastore import Retention
from decastore_cli.parameters import Parsed
from decastore_protocol.config.units import parse_duration
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.locks import RetentionMode
from decastore_protocol.phrases import local_time
from decastore_protocol.runtime import wall_clock

_PERIOD = re.compile(r"([1-9][0-9]{0,8})\s*(d|days?|y|years?)")

version_option = click.option(
    "--version", metavar="ID", help="This version and not the current one; see ls --versions."
)
bypass_option = click.option(
    "--bypass-governance", is_flag=True, help="Set governance mode aside; needs an admin token."
)
mode_option = click.option(
    "--mode",
    type=click.Choice(get_args(RetentionMode)),
    help="An admin can set governance aside. Nobody can set compliance aside.",
)


def parse_time(text: str) -> float:
    """Seconds since the epoch, from ISO 8601 or `2h ago`. A time with no zone is local."""
    if (stripped := text.strip()).endswith("ago"):
        return wall_clock.now() - parse_duration(stripped.removesuffix("ago"))
    try:
        return datetime.fromisoformat(stripped).timestamp()
    except (ValueError, OverflowError):
        raise InvalidRequest(
            f"{text[:80]!r} is not a time. Write it like '2031-05-04 17:30:00', which is local, "
            "2031-05-04T17:30Z or '2h ago'."
        ) from None


def parse_period(text: str) -> tuple[int, int]:
    """The days and the years in `30d` or `7y`. One of them is zero."""
    if (match := _PERIOD.fullmatch(text.strip().lower())) is None:
        raise InvalidRequest(f"{text[:80]!r} is not a period. Write it like 30d or 7y.")
    return (int(match[1]), 0) if match[2].startswith("d") else (0, int(match[1]))


def parse_days(text: str) -> int:
    days, years = parse_period(f"{text}d" if text.strip().isdigit() else text)
    if years:
        raise InvalidRequest(f"Give {text.strip()} in days, like 365d.")
    return days


def describe_lock(retention: Retention | None, legal_hold: bool) -> str:
    """Empty for a version that has neither."""
    retained = [f"{retention.mode} until {local_time(retention.until)}"] if retention else []
    return ", ".join([*retained, *["legal hold"] * legal_hold])


TIME = Parsed("time", parse_time)
DAYS = Parsed("days", parse_days)
