"""Makes the command that runs a server, with a flag for each of its settings."""

import dataclasses
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import click

from decastore_cli import output
from decastore_protocol.config.settings import parse_switch
from decastore_protocol.config.settings_file import S, load_settings
from decastore_protocol.runtime.process import as_service, run


def server_command(
    kind: type[S],
    serve: Callable[[S], Coroutine[Any, Any, None]],
    about: str,
    config_variable: str | None = None,
) -> click.Command:
    def start(config: str | None, **flags: str | bool | tuple[str, ...] | None) -> None:
        given = {
            name: list(value) if isinstance(value, tuple) else str(value)
            for name, value in flags.items()
            if value not in (None, ())
        }
        run(as_service(serve(load_settings(kind, Path(config) if config else None, given))))
        output.result({"stopped": True}, lambda: None)

    config = click.Option(
        ["--config"], metavar="FILE", envvar=config_variable, help="Settings; flags win over them."
    )
    command = click.Command(None, callback=start, help=about, params=[config])
    command.params += map(_flag, dataclasses.fields(kind))
    return output.json_option(command)


def _flag(field: dataclasses.Field[Any]) -> click.Option:
    name, about = "--" + field.name.replace("_", "-"), field.metadata["about"]
    if field.metadata["parse"] is parse_switch:
        if field.default is True:
            return click.Option(
                [f"{name}/--no-{name[2:]}"], default=None, help=f"{about}  [default: on]"
            )
        return click.Option([name], is_flag=True, default=None, help=about)
    if field.default not in (None, (), dataclasses.MISSING):
        about += f"  [default: {field.default}]"
    metavar = "PATH" if field.metadata["parse"] is Path else "VALUE"
    return click.Option([name], metavar=metavar, multiple=field.metadata["many"], help=about)
