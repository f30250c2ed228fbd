"""Processes that outlive the command that started them, and are found again by later commands.

Each process inherits a lock on its pid file, and so holds it until it ends. A pid is signalled only
while that lock is held, which keeps a stale file from hitting a process that has reused the pid.
"""

import asyncio
import fcntl
import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from decastore_protocol.errors import DecastoreError

POLL_S = 0.02
STOP_TIMEOUT_S = 10.0
_LOG_TAIL_BYTES = 2000


class Process:
    def __init__(self, root: Path, name: str) -> None:
        self.name = name
        self._root = root
        self._pid_file = root / "run" / f"{name}.pid"
        self.log_file = root / "logs" / f"{name}.log"
        self._log_start = self._log_read = 0
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        """The process id, or None if it is not running."""
        if self._child:
            self._child.poll()
        with suppress(FileNotFoundError), self._pid_file.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return int(file.read() or 0) or None
        return None

    def start(self, arguments: Sequence[str]) -> None:
        for folder in (self._pid_file.parent, self.log_file.parent):
            folder.mkdir(exist_ok=True)
        with self._pid_file.open("w") as pid_file, self.log_file.open("ab") as log:
            fcntl.flock(pid_file, fcntl.LOCK_EX)
            self._log_start = self._log_read = log.tell()
            self._child = subprocess.Popen(
                arguments,
                cwd=self._root,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[pid_file.fileno()],
                start_new_session=True,
            )
            pid_file.write(str(self._child.pid))

    def new_log_lines(self) -> list[str]:
        """The whole lines logged since the last call. Empty unless this command started it."""
        if not self._child:
            return []
        with self.log_file.open("rb") as log:
            log.seek(self._log_read)
            lines, newline, _ = log.read().rpartition(b"\n")
        self._log_read += len(lines) + len(newline)
        return lines.decode(errors="replace").splitlines()

    def failure_message(self) -> str:
        """The error message for a process that exited during its start, with the end of its log."""
        with self.log_file.open("rb") as log:
            log.seek(max(self._log_start, self.log_file.stat().st_size - _LOG_TAIL_BYTES))
            tail = log.read().decode(errors="replace").strip()
        return f"{self.name} did not start. From {self.log_file}:\n{tail}"

    def send(self, number: signal.Signals) -> None:
        if pid := self.pid:
            with suppress(ProcessLookupError):
                os.killpg(pid, number)  # The whole group, in case the program is a wrapper.

    async def end(self, number: signal.Signals) -> None:
        """Sends the signal and waits for the process to end.

        If that takes too long, it is killed.
        """
        for attempt in (number, signal.SIGKILL):
            self.send(attempt)
            self.send(signal.SIGCONT)
            with suppress(TimeoutError):
                async with asyncio.timeout(STOP_TIMEOUT_S):
                    while self.pid:
                        await asyncio.sleep(POLL_S)
                    return
        raise DecastoreError(f"{self.name} (process {self.pid}) does not end. Check its disk.")
