"""python -m benchmarks: run the sections, and print a table in Markdown as it goes."""

import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import click

from benchmarks import coding, crowd, footprint, many, reshape, small, wide
from benchmarks.large import Large
from benchmarks.measuring import Row
from benchmarks.stores import decastore, seaweedfs
from benchmarks.swift import swift
from decastore_cli.parameters import Parsed
from decastore_protocol.config.units import parse_size

SECTIONS = ("coding", "large", "small", "footprint", "wide", "many", "reshape", "crowd")


@click.command(context_settings={"show_default": True})
@click.argument("sections", type=click.Choice(SECTIONS), nargs=-1)
@click.option("--peers", type=click.Path(path_type=Path), default=".venv/peers", help="Their venv.")
@click.option(
    "--size", type=Parsed("size", parse_size), default="1GiB", help="Of the large object."
)
@click.option("--rounds", default=3)
@click.option("--objects", default=100_000, type=click.IntRange(min=20_000))
def main(sections: tuple[str, ...], peers: Path, size: int, rounds: int, objects: int) -> None:
    """Measure decastore beside its peers, under TMPDIR, which should be a real disk."""

    peers = peers.absolute()

    def rows(section: str, folder: Path, stack: ExitStack) -> Iterator[Row]:
        if section == "coding":
            return coding.rows(rounds)
        if section == "wide":
            return wide.rows(folder)
        store = stack.enter_context(decastore(folder / "decastore"))
        if section == "footprint":
            return footprint.rows(store, folder, size, rounds)
        if section == "many":
            return many.rows(store, objects)
        if section == "reshape":
            return reshape.rows(store, folder, size, rounds)
        if section == "crowd":
            return crowd.rows(store, folder, rounds)
        cluster = stack.enter_context(swift(peers, folder / "swift"))
        if section == "small":
            return small.rows(store, cluster.url, rounds)
        seaweed = stack.enter_context(seaweedfs(peers, folder / "seaweedfs"))
        return Large(store, cluster, seaweed, folder, size).rows(rounds)

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| measure | decastore | against | target | met |\n|---|---|---|---|---|")
    for section in sections or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="decastore-bench-") as folder, ExitStack() as stack:
            for row in rows(section, Path(folder), stack):
                print(row, flush=True)


main()
