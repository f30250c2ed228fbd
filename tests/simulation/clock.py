"""An event loop on virtual time, with no threads, so that a seed decides everything."""

import asyncio
import selectors


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("Every task is waiting for another.")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, rng):
        self._rng = rng
        self._virtual = _Selector()
        super().__init__(self._virtual)

    def time(self):
        return self._virtual.now

    def run_in_executor(self, executor, work, *arguments):
        """The work is done in one step a little later; as in a thread, even if it is cancelled."""
        future = self.create_future()

        def run():
            try:
                outcome, settle = work(*arguments), future.set_result
            except Exception as error:
                outcome, settle = error, future.set_exception
            if not future.done():
                settle(outcome)

        self.call_later(self._rng.random() * 0.002, run)
        return future
