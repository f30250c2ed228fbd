"""The entry point, and the table of commands."""

import gc
import os
import sys
from itertools import takewhile

import click

from decastore_cli import output, streams
from decastore_cli.groups import LazyGroup

COMMANDS = {
    "put": "Store a file, a folder or stdin.",
    "get": "Fetch an object, a range of it or a folder.",
    "sync": "Transfer what differs between a folder and a prefix.",
    "ls": "List objects, folders or versions.",
    "stat": "Describe one object.",
    "cp": "Copy objects within the store.",
    "mv": "Rename objects, or move them to another bucket.",
    "rm": "Delete objects.",
    "du": "Add up the objects under a prefix.",
    "buckets": "List buckets.",
    "bucket": "Set a bucket's versioning, lock, lifecycle rules and encryption.",
    "lock": "Keep a version from being deleted.",
    "revert": "Bring a prefix back to how it was at a given time.",
    "status": "Show the nodes, and what the store survives now.",
    "dashboard": "Print a link that signs in to the live page.",
    "settings": "Print settings for another client.",
    "repair": "Rebuild what is lost, once or as a worker.",
    "traffic": "Show past repairs against the bound.",
    "scrub": "Check every chunk on the nodes, and repair what is bad.",
    "gc": "Free the space of what was deleted, overwritten or moved.",
    "pack": "Put small objects into shared stripes, and compact those.",
    "expire": "Apply the lifecycle rules now.",
    "clock": "Show or set the clock by which locks end.",
    "rebalance": "Spread data onto new nodes.",
    "reshape": "Change the clusters, the code or the margin, while serving.",
    "upgrade": "Turn format 2 on in a store of the first release.",
    "drain": "Move everything off a node.",
    "retire": "Give up a node that is gone for good.",
    "token": "Make, list and revoke tokens.",
    "key": "Make, list and revoke access keys for S3.",
    "store-key": "Show, export and rotate the key that encrypts the store.",
    "catalog": "Back up, restore or rebuild the catalog.",
    "demo": "Lose a cluster and get everything back, on a throw-away store.",
    "up": "Start a local store of real processes.",
    "down": "Stop a local store, and keep its data.",
    "chaos": "Kill, pause, wipe or start parts of a local store.",
    "deploy": "Write the files for Compose or for real machines; run the drill.",
    "coordinator": "Run a coordinator.",
    "node": "Run a storage node.",
    "s3": "Run an S3 gateway.",
    "plan": "Choose a code for your clusters and nodes.",
    "code": "Study product codes and their colorings; needs no store.",
}


@click.group(
    cls=LazyGroup,
    package="decastore_cli.commands",
    summaries=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="decastore")
@click.option("--config", metavar="FILE", help="The client's settings; or set DECASTORE_CONFIG.")
@output.json_option
def decastore(config: str | None) -> None:
    """An object store that survives the loss of a whole cluster. Try: decastore demo"""
    if config:
        os.environ["DECASTORE_CONFIG"] = config


def main() -> None:
    streams.replace_closed()
    # No command uses BLAS's threads, and starting them slows numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # At the default threshold, Python's garbage collector runs many times during the imports.
    gc.set_threshold(20_000)
    output.prepare(json="--json" in takewhile(lambda word: word != "--", sys.argv))
    try:
        exit_code = _invoke()
        sys.stdout.flush()
    except BaseException as error:
        from decastore_cli.failures import report

        exit_code = report(error)
    gc.freeze()  # Speeds up the exit, by sparing the interpreter a last full collection.
    sys.exit(exit_code)


def _invoke() -> int:
    """Runs the command.

    It bypasses click's `main`, which would handle Ctrl-C and closed pipes itself.
    """
    try:
        with decastore.make_context("decastore", sys.argv[1:]) as context:
            return decastore.invoke(context) or 0
    except click.exceptions.Exit as early:
        return early.exit_code
