"""`asyncio.to_thread` on the event loop of decastore's programs."""

import asyncio
import threading
import time
import weakref

import pytest

from decastore_protocol.runtime.process import new_event_loop
from decastore_protocol.runtime.threads import MAX_THREADS


def run(main):
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


def test_results_and_errors_come_back():
    async def main():
        assert await asyncio.to_thread(int, "11", base=2) == 3
        with pytest.raises(ValueError, match="invalid literal"):
            await asyncio.to_thread(int, "x")
        with pytest.raises(RuntimeError, match="StopIteration"):
            await asyncio.to_thread(next, iter(()))

    run(main())


def test_work_runs_side_by_side_up_to_the_limit():
    barrier = threading.Barrier(MAX_THREADS, timeout=30)

    def meet():
        barrier.wait()
        return threading.get_ident()

    async def main():
        return await asyncio.gather(*(asyncio.to_thread(meet) for _ in range(3 * MAX_THREADS)))

    assert len(set(run(main()))) == MAX_THREADS


def test_cancelled_work_is_skipped_unless_it_has_begun_and_is_then_awaited_at_the_end():
    all_busy, go_on, ended = threading.Barrier(MAX_THREADS + 1, timeout=30), threading.Event(), []

    def hold():
        all_busy.wait()
        go_on.wait(30)
        time.sleep(0.05)
        ended.append("begun")

    async def main():
        loop = asyncio.get_running_loop()
        futures = [loop.run_in_executor(None, hold) for _ in range(MAX_THREADS)]
        futures.append(loop.run_in_executor(None, ended.append, "queued"))
        all_busy.wait()
        for future in futures:
            future.cancel()
        go_on.set()

    run(main())
    assert ended == ["begun"] * MAX_THREADS


def test_an_idle_thread_keeps_nothing_alive():
    async def main():
        freed, data = threading.Event(), {1}
        weakref.finalize(data, freed.set)
        await asyncio.to_thread(len, data)
        del data
        assert freed.wait(30)

    run(main())
