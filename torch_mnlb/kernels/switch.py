"""Whether the kernels are used, and how long they have taken to load and compile."""

import functools
import importlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from torch_mnlb._host import warn

WANTED = os.environ.get("TORCH_MNLB_KERNELS", "1").lower() not in ("0", "false", "no", "off")
_on, _spent = WANTED, 0.0


def enabled() -> bool:
    return _on and _numba_loads()


@contextmanager
def switched(on: bool) -> Iterator[None]:
    """Use the kernels, or only the reference, within the block and in all threads."""
    global _on
    before, _on = _on, on
    try:
        yield
    finally:
        _on = before


@contextmanager
def compiling() -> Iterator[None]:
    global _spent
    started = time.perf_counter()
    try:
        yield
    finally:
        _spent += time.perf_counter() - started


def running_seconds() -> float:
    """A clock for timings, which stands still while kernels are loaded or compiled."""
    return time.perf_counter() - _spent


@functools.cache
@compiling()
def _numba_loads() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError as error:
        message = f"using torch alone, which is slower, since Numba does not load: {error}"
        warn(f"{message}. TORCH_MNLB_KERNELS=0 silences this")
        return False
    return True
