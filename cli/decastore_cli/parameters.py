"""Types for command-line options, which reuse the parsers of the settings files."""

from collections.abc import Callable

import click

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_protocol.config.units import parse_duration, parse_rate
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import canonical_name


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (InvalidRequest, InvalidCode) as error:
            self.fail(str(error), param, ctx)


def parse_metadata(pairs: tuple[str, ...]) -> dict[str, str]:
    if not all(pair.find("=") > 0 for pair in pairs):
        raise click.UsageError("Write metadata as --meta NAME=VALUE.")
    return dict(pair.split("=", 1) for pair in pairs)


CODE = Parsed("n1,k1xn2,k2", ProductCode.parse)
DURATION = Parsed("duration", parse_duration)
NAME = Parsed("name", canonical_name)
RATE = Parsed("rate", parse_rate)
