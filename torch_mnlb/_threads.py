"""Work in a thread of its own, which can be waited for and stopped."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class StoppedError(Exception):
    """Raised within a job that was asked to stop."""


class Job(threading.Thread):
    """A new thread has none of its starter's autocast, inference mode or default device."""

    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(name="torch_mnlb refit")
        self.work, self.stopping, self.done = work, threading.Event(), threading.Event()
        self.value: Any = None
        self.error: BaseException | None = None
        self.start()

    @classmethod
    def call(cls, work: Callable[[], _Result]) -> _Result:
        """Do `work` in a job, and wait for it."""
        return cls(work).result()

    @classmethod
    def check(cls) -> None:
        """Within a job: raise if it was asked to stop, or the program is ending."""
        job = threading.current_thread()
        if isinstance(job, cls) and (
            job.stopping.is_set() or not threading.main_thread().is_alive()
        ):
            raise StoppedError

    def run(self) -> None:
        try:
            self.value = self.work()
        except BaseException as error:
            self.error = error
        finally:
            self.done.set()

    def result(self) -> Any:
        """Signals reach the waiting thread as usual. If a handler raises, the job is stopped."""
        try:
            while not self.done.wait(0.05):
                pass
        except BaseException:
            self.stopping.set()
            raise
        if self.error is not None:
            raise self.error
        return self.value
