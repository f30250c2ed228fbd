"""Many small changes in few transactions."""

from functools import partial

import pytest

from decastore_coordinator.catalog.schema import CLOCKS, Clock
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Catalog
from decastore_protocol.errors import Conflict, InvalidRequest
from decastore_protocol.runtime.tasks import together


@pytest.fixture
async def catalog(tmp_path):
    engine = SqliteEngine(tmp_path / "catalog.sqlite")
    yield Catalog(engine)
    await engine.close()


async def count(name, transaction):
    total = (await transaction.get(CLOCKS, "total") or Clock(0)).sequence + 1
    transaction.put(CLOCKS, "total", Clock(total))
    transaction.put(CLOCKS, name, Clock(total))
    if name == "refused":
        raise Conflict("No.")
    return total


async def test_steps_share_transactions_and_one_that_refuses_leaves_no_trace(catalog):
    names = [f"{n:03}" for n in range(300)]
    names[100] = "refused"
    outcomes = await run_steps(catalog, [Step(partial(count, name)) for name in names])
    assert isinstance(outcomes.pop(100), Conflict) and outcomes == list(range(1, 300))
    assert await catalog.get(CLOCKS, "refused") is None
    entries = await catalog.engine.scan(b"clock/", b"clock0", 1000)
    assert len({entry.revision for entry in entries}) == 3


async def test_batches_that_race_lose_no_step(catalog):
    batches = [[Step(partial(count, f"{b}-{n}")) for n in range(150)] for b in range(3)]
    outcomes = await together(run_steps(catalog, steps) for steps in batches)
    assert sorted(total for batch in outcomes for total in batch) == list(range(1, 451))


async def test_a_step_that_fits_no_transaction_is_refused_alone(catalog):
    async def too_large(transaction):
        for n in range(200):
            transaction.put(CLOCKS, f"large-{n}", Clock(n))

    steps = [Step(partial(count, "a")), Step(too_large), Step(partial(count, "b"))]
    first, refusal, last = await run_steps(catalog, steps)
    assert (first, type(refusal), last) == (1, InvalidRequest, 2)
