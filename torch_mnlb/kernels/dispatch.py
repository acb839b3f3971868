"""The one place that decides whether a kernel may serve a call."""

import functools
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import UnionType
from typing import TYPE_CHECKING, TypeVar

import torch

from torch_mnlb.kernels.stopwatch import compiling
from torch_mnlb.kernels.switch import WANTED

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels

_Class = TypeVar("_Class", bound=type)
_enabled = WANTED

_PARTS: dict[type, dict[str, type | UnionType]] = {}


def mirrored(**parts: type | UnionType) -> Callable[[_Class], _Class]:
    """Declare that the kernels do what this very class does, if its `parts` are of these kinds.

    A subclass is not covered, whatever it changes, unless it is declared too.
    """

    def declare(kind: _Class) -> _Class:
        _PARTS[kind] = parts
        return kind

    return declare


def is_mirrored(thing: object) -> bool:
    """Whether it is of a declared class, with no method replaced, and so are its parts."""
    if (kinds := _PARTS.get(type(thing))) is None:
        return thing is None
    if any(inspect.isfunction(getattr(type(thing), name, None)) for name in vars(thing)):
        return False
    parts = ((getattr(thing, name), kind) for name, kind in kinds.items())
    return all(isinstance(part, kind) and is_mirrored(part) for part, kind in parts)


class TracksChanges:
    """The base of declared classes. `is_mirrored` is slow, so it is asked only after a change."""

    _era = object()  # replaced on each change
    _verdict: tuple[object, bool] = None, False

    def __setattr__(self, name: str, value: object) -> None:
        self._note_change()
        super().__setattr__(name, value)

    def _note_change(self) -> None:
        if type(self) in _PARTS:
            TracksChanges._era = object()


def kernels_for(agent: TracksChanges | None, on_cpu: bool, dtype: torch.dtype) -> "Kernels | None":
    """The kernels, if they may serve this agent. A plain function passes none."""
    if not (_enabled and on_cpu and dtype is torch.float64):
        return None
    if agent is not None and agent._verdict[0] is not TracksChanges._era:
        vars(agent)["_verdict"] = TracksChanges._era, is_mirrored(agent)
    return _loaded() if agent is None or agent._verdict[1] else None


@contextmanager
def switched(on: bool) -> Iterator[None]:
    """Use the kernels, or only the reference, within the block and in all threads."""
    global _enabled
    before, _enabled = _enabled, on
    try:
        yield
    finally:
        _enabled = before


@functools.cache
@compiling()
def _loaded() -> "Kernels | None":
    try:
        importlib.import_module("numba")
        from torch_mnlb.kernels.entries import Kernels
    except ImportError as error:
        message = f"using torch alone, which is slower, since Numba does not load: {error}"
        warnings.warn(f"{message}. TORCH_MNLB_KERNELS=0 silences this", stacklevel=2)
        return None
    return Kernels()
