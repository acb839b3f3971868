"""The thread that a refit runs in."""

import math
import threading
import time
from collections.abc import Callable

from torch_mnlb.encoders.inputs import Named

# While requests come in, a background refit rests this many times as long as it works.
_REST = 2.0
_BUSY_SECONDS = 1.0


class StoppedError(Exception):
    """Raised within a job that was asked to stop."""


class Job:
    """One refit, and the `arrivals` that it has yet to catch up on. A copy is not `running`.

    Its thread has none of the caller's autocast, inference mode or default device.
    """

    def __init__(self) -> None:
        self.arrivals: list[Named] = []
        self.last_request = -math.inf
        self.stopping = False
        self._thread: threading.Thread | None = None
        self._ended = threading.Event()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Job, ()

    @property
    def running(self) -> bool:
        # A forked process has the job, but not its thread.
        return self._thread is not None and self._thread.is_alive() and not self._ended.is_set()

    def start(self, work: Callable[[], None]) -> None:
        self._thread = threading.Thread(target=work, name="torch_mnlb refit")
        self._thread.start()

    def end(self) -> None:
        self._ended.set()

    def wait(self) -> None:
        """Ctrl-C ends the wait, and not the job."""
        while self.running:
            self._ended.wait(0.05)

    def pause(self, worked: float = 0.0) -> None:
        """Between steps: raise if the job should stop, and make way for requests."""
        if self.stopping or not threading.main_thread().is_alive():
            raise StoppedError
        # Training is mostly Python, so it holds the interpreter's lock against those who serve.
        if time.monotonic() - self.last_request < _BUSY_SECONDS:
            time.sleep(_REST * min(worked, 0.1))
