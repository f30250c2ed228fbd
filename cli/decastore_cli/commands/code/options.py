"""The options that the commands of `code` share."""

import click

from decastore_cli.parameters import CODE
from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode

MAX_STUDIED_CHUNKS = 4096


def _study_sized(
    context: click.Context, option: click.Parameter, code: ProductCode | None
) -> ProductCode | None:
    if code is not None and code.length > MAX_STUDIED_CHUNKS:
        raise InvalidCode(
            f"{code.label} has over {MAX_STUDIED_CHUNKS} chunks. Give a shorter code."
        )
    return code


code_option = click.option(
    "--code", type=CODE, required=True, callback=_study_sized, help="Such as 12,10x12,10."
)
optional_code_option = click.option(
    "--code",
    type=CODE,
    callback=_study_sized,
    help="Such as 12,10x12,10. --survive can choose one.",
)
colors_option = click.option("--colors", type=click.IntRange(1, 256), default=4, show_default=True)
seed_option = click.option("--seed", type=int, default=0, show_default=True)
matrix_option = click.option(
    "--matrix",
    metavar="ROWS",
    help='A coloring of your own, such as "RGB BRG GBR" or "012 201 120".',
)
