"""python -m benchmarks: run the sections, and print a table in Markdown as it goes."""

import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import click

from benchmarks import (
    coding,
    crossing,
    crowd,
    encryption,
    footprint,
    many,
    packing,
    reshape,
    small,
    wide,
)
from benchmarks.folder import Folder
from benchmarks.large import Large
from benchmarks.measuring import Row
from benchmarks.stores import decastore, seaweedfs
from benchmarks.swift import swift
from decastore_cli.parameters import Parsed
from decastore_protocol.config.units import parse_size

SECTIONS = (
    "coding",
    "large",
    "small",
    "folder",
    "packing",
    "footprint",
    "wide",
    "many",
    "reshape",
    "crossing",
    "crowd",
    "encryption",
    "catalog",
)


@click.command(context_settings={"show_default": True})
@click.argument("sections", type=click.Choice(SECTIONS), nargs=-1)
@click.option("--peers", type=click.Path(path_type=Path), default=".venv/peers", help="Their venv.")
@click.option(
    "--size", type=Parsed("size", parse_size), default="1GiB", help="Of the large object."
)
@click.option("--rounds", default=3)
@click.option("--objects", default=100_000, type=click.IntRange(min=20_000))
@click.option("--swift/--no-swift", "with_swift", default=True, help="Compare with Swift too.")
def main(
    sections: tuple[str, ...], peers: Path, size: int, rounds: int, objects: int, with_swift: bool
) -> None:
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
        if section == "crossing":
            return crossing.rows(store, folder, size, rounds)
        if section == "crowd":
            return crowd.rows(store, folder, rounds)
        if section == "encryption":
            return encryption.rows(store, folder, size, rounds)
        if section == "packing":
            return packing.rows(store, folder)
        if section == "folder":
            other = stack.enter_context(decastore(folder / "other"))
            seaweed = stack.enter_context(seaweedfs(peers, folder / "seaweedfs"))
            return Folder(store, other, seaweed.s3, folder).rows(rounds)
        cluster = stack.enter_context(swift(peers, folder / "swift")) if with_swift else None
        if section == "small":
            return small.rows(store, cluster.url if cluster else None, rounds)
        seaweed = stack.enter_context(seaweedfs(peers, folder / "seaweedfs"))
        return Large(store, cluster, seaweed.url, folder, size).rows(rounds)

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    chosen = sections or SECTIONS
    if in_one_table := [section for section in chosen if section != "catalog"]:
        print("| measure | decastore | against | target | met |\n|---|---|---|---|---|")
    for section in in_one_table:
        with tempfile.TemporaryDirectory(prefix="decastore-bench-") as folder, ExitStack() as stack:
            for row in rows(section, Path(folder), stack):
                print(row, flush=True)
    if "catalog" in chosen:  # It has a table of its own, and needs PostgreSQL and its driver.
        from benchmarks import catalog_scale

        print()
        click.get_current_context().invoke(catalog_scale.main)


main()
