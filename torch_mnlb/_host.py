"""Living inside someone else's program, with its compiler, signals, warnings and forks."""

import functools
import importlib
import inspect
import os
import signal
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import ModuleType
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_SECONDS_BEFORE_A_FORK = 2.0
_FIRST_PROCESS = os.getpid()
_GRAPH_MODES = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY
_MODULE, _DDP = (
    torch.nn.Module.__module__,
    ("torch.nn.parallel.distributed", "torch.distributed.utils"),
)


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without importing the compiler, which takes seconds."""
    disabled: list[Callable[_Arguments, _Result]] = []

    @functools.wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return run


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    is_on = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def refuse_tracing() -> None:
    """A graph would hold one offer as a constant, and give it for every request."""
    if torch._C._get_tracing_state() or any(map(torch._C._get_dispatch_mode, _GRAPH_MODES)):
        raise RuntimeError(
            "an agent cannot be traced or exported, since its offer would become a constant; trace "
            "the model that gives its features or scores, and call select outside"
        )


def is_listed_for_ddp() -> bool:
    """Whether `DistributedDataParallel` is who asks for a parent's modules or buffers."""
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_name == "named_modules" or frame.f_globals.get("__name__") == _MODULE
    ):
        frame = frame.f_back
    return frame.f_globals.get("__name__") in _DDP


def in_a_thread(work: Callable[[], _Result]) -> _Result:
    """Where Lightning leaves signal handlers alone. Signals reach the waiting caller as usual."""
    pool = ThreadPoolExecutor(1, "torch_mnlb")
    try:
        return pool.submit(work).result()
    finally:
        pool.shutdown(wait=False)


@contextmanager
def deferred(*signals: signal.Signals) -> Iterator[list[int]]:
    """Note the first of these signals in the list. A second does what it usually does.

    It is no `Event`, whose lock a handler would wait for in vain if it interrupted the holder.
    """
    caught: list[int] = []
    may_handle = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in signals if may_handle}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        caught.append(number)
        restore()

    for number in usual:
        signal.signal(number, note)
    try:
        yield caught
    finally:
        restore()


def warn(message: str) -> None:
    """Warn in the name of the first caller outside this library and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in (__package__, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class _FromThisThread:
    """Stands in a warning filter for the pattern of a module's name."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self.thread, self.active = prefix, threading.get_ident(), True

    def match(self, module: str) -> bool:
        here = self.active and threading.get_ident() == self.thread
        return here and module.startswith(self.prefix)


@contextmanager
def silenced(module: str = "") -> Iterator[None]:
    """Drop this thread's warnings from `module`. `catch_warnings` would drop every thread's."""
    source = _FromThisThread(module)
    entry, filters = ("ignore", None, Warning, source, 0), vars(warnings)["filters"]
    filters.insert(0, entry)
    try:
        yield
    finally:
        source.active = False  # Another thread may have copied the filters meanwhile.
        with suppress(ValueError):
            filters.remove(entry)


class Lock:
    """A re-entrant lock, of which a copy or a forked process gets a new one.

    `before_a_fork` is called with the lock held.
    """

    def __init__(self, before_a_fork: Callable[[], object] | None = None) -> None:
        self.held, self.before_a_fork = threading.RLock(), before_a_fork
        _LOCKS.add(weakref.ref(self, _LOCKS.discard))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()


_LOCKS: set[weakref.ref[Lock]] = set()
_TAKEN: list[Lock] = []


def _all_locks() -> list[Lock]:
    return [lock for reference in _LOCKS.copy() if (lock := reference()) is not None]


def _before_a_fork() -> None:
    """Let calls in other threads end, so that the child gets no agent in the middle of one."""
    # The wait is limited, since a holder may itself be waiting for the thread that forks.
    _TAKEN.extend(k for k in _all_locks() if k.held.acquire(timeout=_SECONDS_BEFORE_A_FORK))
    for lock in _TAKEN:
        if lock.before_a_fork is not None:
            lock.before_a_fork()


def _in_the_parent() -> None:
    while _TAKEN:
        _TAKEN.pop().held.release()


def _in_the_child() -> None:
    _TAKEN.clear()
    for lock in _all_locks():
        lock.held = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_a_fork, after_in_parent=_in_the_parent, after_in_child=_in_the_child
    )


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"install the extra, in a torch-mnlb checkout: pip install '.[{extra}]'"
        raise ImportError(f"{module} is missing; {advice}") from error


def one_thread_if_forked() -> None:
    """OpenMP does not survive a fork: the child would hang in its first parallel call to torch."""
    if os.getpid() != _FIRST_PROCESS and torch.get_num_threads() > 1:
        torch.set_num_threads(1)
