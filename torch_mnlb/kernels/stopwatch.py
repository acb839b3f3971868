"""The time that has gone into loading and compiling kernels, for timings to leave out."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_spent = 0.0


@contextmanager
def compiling() -> Iterator[None]:
    global _spent
    started = time.perf_counter()
    try:
        yield
    finally:
        _spent += time.perf_counter() - started


def running_seconds() -> float:
    """A clock that stands still meanwhile."""
    return time.perf_counter() - _spent
