import click
import yaml

from decastore._settings import load_client_settings
from decastore_cli import output


@click.command()
@click.option("--config", metavar="FILE", help="The client's settings; or set DECASTORE_CONFIG.")
@output.json_option
def command(config: str | None) -> None:
    """Print a settings file, token and all, that gives another client the same access.

    Where the store is published at other URLs, as under Compose, it is for a client out there.
    """
    settings = load_client_settings(config)
    document = {
        "coordinators": list(settings.published or settings.coordinators),
        "token": settings.credential(),
        "external": settings.external or bool(settings.published),
    } | ({"ca_file": str(settings.ca_file)} if settings.ca_file else {})
    output.result(document, yaml.safe_dump(document, sort_keys=False).rstrip("\n"))
