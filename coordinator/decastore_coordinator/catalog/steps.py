"""Runs many small changes in as few transactions as the engines' limits allow.

Each step is atomic, sees the steps before it, and is committed no earlier than they are. A step
that raises a DecastoreError is undone, and the rest go on. Together they are not atomic: if the
catalog fails halfway, the earlier ones stay. So every step must be safe to repeat.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Generic, TypeVar

from decastore_coordinator.catalog.engine import MAX_TRANSACTION_OPERATIONS, Change
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_protocol.errors import DecastoreError, InvalidRequest, Unreachable

T = TypeVar("T")


@dataclass(frozen=True)
class Step(Generic[T]):
    run: Callable[[Transaction], Awaitable[T]]
    reads: Sequence[bytes] = ()
    """Keys that it is likely to read, which are fetched along with those of its neighbours."""


async def run_steps(catalog: Catalog, steps: Sequence[Step[T]]) -> list[T | DecastoreError]:
    """Returns each step's result, or the error with which it refused."""
    outcomes: list[T | DecastoreError] = []
    while len(outcomes) < len(steps):
        following = steps[len(outcomes) : len(outcomes) + MAX_TRANSACTION_OPERATIONS]
        outcomes += await catalog.transact(partial(_run_while_they_fit, following))
    return outcomes


async def _run_while_they_fit(
    steps: Sequence[Step[T]], transaction: Transaction
) -> list[T | DecastoreError]:
    reads = chain.from_iterable(step.reads for step in steps)
    await transaction.prefetch(islice(reads, MAX_TRANSACTION_OPERATIONS))
    outcomes: list[T | DecastoreError] = []
    for step in steps:
        expected, writes = dict(transaction.expected), dict(transaction.writes)
        outcome: T | DecastoreError
        try:
            outcome = await step.run(transaction)
        except Unreachable:
            raise
        except DecastoreError as refusal:  # Its reads stay, so that the commit checks the refusal.
            outcome, transaction.writes = refusal, dict(writes)
        try:
            Change(transaction.expected, transaction.writes)
        except InvalidRequest as too_large:
            transaction.expected, transaction.writes = expected, writes
            return outcomes or [too_large]
        outcomes.append(outcome)
    return outcomes
