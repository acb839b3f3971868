"""The one place that decides whether a kernel may serve a call."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import NoneType, UnionType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch

if TYPE_CHECKING:
    from torch_mnlb.kernels.entries import Kernels

# Beyond these, a request is scored faster by BLAS.
LARGEST_DIM = 96
LARGEST_REQUEST = 2**17

_Class = TypeVar("_Class", bound=type)
_enabled = os.environ.get("TORCH_MNLB_KERNELS", "1").lower() not in ("0", "false", "no", "off")


class _Mirrored(NamedTuple):
    methods: frozenset[str]
    parts: dict[str, type | UnionType]


_MIRRORED: dict[type, _Mirrored] = {}


def mirrored(**parts: type | UnionType) -> Callable[[_Class], _Class]:
    """Declare that the kernels do what this very class does, if its `parts` are of these kinds.

    A subclass is not covered, whatever it changes, unless it is declared too.
    """

    def declare(kind: _Class) -> _Class:
        methods = (name for name, _ in inspect.getmembers(kind, inspect.isfunction))
        _MIRRORED[kind] = _Mirrored(frozenset(methods), parts)
        return kind

    return declare


def is_mirrored(thing: object) -> bool:
    """Whether it is of a declared class, with no method replaced, and so are its parts."""
    if (declared := _MIRRORED.get(type(thing))) is None:
        return type(thing) is NoneType
    own = vars(thing)
    if not declared.methods.isdisjoint(own):
        return False
    for name, kind in declared.parts.items():
        part = own["_modules"].get(name, own.get(name))  # `getattr` takes several times as long
        if not isinstance(part, kind) or not is_mirrored(part):
            return False
    return True


def kernels_for(
    agent: object, on_cpu: bool, dtype: torch.dtype, candidates: int, dim: int
) -> "Kernels | None":
    """The kernels, if they may serve this agent's request. A plain function passes no agent."""
    suitable = _enabled and on_cpu and dtype is torch.float64
    small = dim <= LARGEST_DIM and dim * candidates <= LARGEST_REQUEST
    return _loaded() if suitable and small and is_mirrored(agent) else None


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
def _loaded() -> "Kernels | None":
    try:
        from torch_mnlb.kernels.entries import Kernels
    except ImportError as error:
        warnings.warn(
            f"using torch alone, which is slower, since Numba does not load: {error}. "
            "TORCH_MNLB_KERNELS=0 silences this",
            stacklevel=2,
        )
        return None
    return Kernels()
