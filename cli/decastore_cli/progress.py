"""Progress on stderr: bars if that is a terminal, and the steps of a search in any case."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int, int | None], None]
"""Takes the amount done so far, and the total if it is known."""


@contextmanager
def progress_bar(label: str, *, in_bytes: bool = True, shown: bool = True) -> Iterator[Advance]:
    if not shown or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    amounts: list[progress.ProgressColumn] = (
        [progress.DownloadColumn(), progress.TransferSpeedColumn()]
        if in_bytes
        else [progress.MofNCompleteColumn()]
    )
    columns = [progress.TextColumn(label), progress.BarColumn(), *amounts]
    columns.append(progress.TimeRemainingColumn())
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def steps_on_stderr(logger_name: str) -> Iterator[None]:
    """Prints what a part of the library logs about its progress, which is otherwise left out."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # Looked up at each call, since a progress bar swaps it to keep its own line.
            print(record.getMessage(), file=sys.stderr, flush=True)

    logger, handler = logging.getLogger(logger_name), Printer()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
