"""A group of commands that can print its help without importing any of them."""

import difflib
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import click


class LazyGroup(click.Group):
    """The command `a-b` is `command` in the module `package.a_b`."""

    def __init__(self, *args: Any, package: str, summaries: Mapping[str, str], **kwargs: Any):
        super().__init__(*args, **kwargs)
        self._package = package
        self._summaries = summaries

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._summaries)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in self._summaries:
            module = import_module(f"{self._package}.{cmd_name.replace('-', '_')}")
            command: click.Command = module.command
            return command
        if nearest := difflib.get_close_matches(cmd_name, self._summaries, n=1):
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {nearest[0]}?")
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(self._summaries.items()))
