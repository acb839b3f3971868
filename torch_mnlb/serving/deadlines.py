"""Work on the database that its caller can stop waiting for, whatever holds it up.

A server's own timeouts do nothing while it is frozen, or while a name is looked up. So the work
runs in a thread, and the caller keeps the time.
"""

import _thread
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

_Result = TypeVar("_Result", covariant=True)
_this_thread = threading.local()


class Task(Generic[_Result]):
    """Starts `work` at once. After `give_up`, none of its transactions begins or commits."""

    def __init__(self, work: Callable[[], _Result]) -> None:
        self.is_given_up = False
        self._began: float | None = None
        self._socket: int | None = None
        self._error: BaseException | None = None
        self._running, self._cutting = threading.Lock(), threading.Lock()
        self._running.acquire()
        # Nothing waits for such a thread at exit, and it starts faster than a `Thread`.
        _thread.start_new_thread(self._run, (work,))

    def wait(self, seconds: float) -> bool:
        """Whether it has ended within so many seconds."""
        if has_ended := self._running.acquire(timeout=max(seconds, 0)):
            self._running.release()
        return has_ended

    def result(self) -> _Result:
        if self._error is not None:
            raise self._error
        return self._result

    def give_up(self) -> None:
        """Cutting the connection wakes the thread, if it is waiting for the server."""
        self.is_given_up = True
        with self._cutting, suppress(OSError):
            if self._socket is not None:
                with socket.socket(fileno=socket.dup(self._socket)) as copy:
                    copy.shutdown(socket.SHUT_RDWR)

    def note_transaction(self, is_open: bool, descriptor: int | None = None) -> None:
        with self._cutting:
            self._began, self._socket = time.monotonic() if is_open else None, descriptor

    def seconds_in_transaction(self) -> float:
        return 0.0 if (began := self._began) is None else time.monotonic() - began

    def _run(self, work: Callable[[], _Result]) -> None:
        _this_thread.task = self
        try:
            self._result = work()
        except BaseException as error:
            self._error = error
        del _this_thread.task
        self._running.release()


def current_task() -> Task[object] | None:
    return getattr(_this_thread, "task", None)
