import click
import yaml

from decastore.backend import load_client_settings
from decastore_cli import output
from decastore_protocol.grants import s3_environment


@click.command()
@click.option("--config", metavar="FILE", help="The client's settings; or set DECASTORE_CONFIG.")
@click.option("--s3", is_flag=True, help="Print the variables for an S3 client instead.")
@output.json_option
def command(config: str | None, s3: bool) -> None:
    """Print a settings file, token and all, that gives another client the same access.

    Where the store is published at other URLs, as under Compose, it is for a client out there.
    """
    settings = load_client_settings(config)
    if s3:
        if settings.s3_url is None:
            raise click.UsageError("These settings name no gateway. Add s3_url to them.")
        variables = s3_environment(settings.s3_url, settings.credential())
        output.result(variables, "\n".join(f"{name}={value}" for name, value in variables.items()))
        return
    document = {
        "coordinators": list(settings.published or settings.coordinators),
        "token": settings.credential(),
        "external": settings.external or bool(settings.published),
    } | ({"ca_file": str(settings.ca_file)} if settings.ca_file else {})
    output.result(document, yaml.safe_dump(document, sort_keys=False).rstrip("\n"))
