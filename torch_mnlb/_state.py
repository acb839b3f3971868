"""Modules whose buffers are statistics rather than weights."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import PurePath
from typing import Self, TypedDict, cast

import torch
from torch import Tensor, nn
from torch.nn.modules.module import _IncompatibleKeys

from torch_mnlb import _checks as checks
from torch_mnlb._files import Section

_TYPICAL_REQUEST = 100 * 16**2


class Placement(TypedDict, total=False):
    """Where state lives: `batch_shape` independent learners on `device`, in `dtype`."""

    batch_shape: Sequence[int]
    device: str | torch.device | None
    dtype: torch.dtype


class Rebuildable(nn.Module):
    """Remembers its constructor's arguments, so that a file needs no pickled code."""

    _arguments: Section

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        module = super().__new__(cls)
        bound = inspect.signature(cls.__init__).bind_partial(module, *args, **kwargs)
        bound.apply_defaults()
        _, *named = bound.arguments.items()
        arguments: dict[str, object] = {}
        for name, value in named:
            kind = bound.signature.parameters[name].kind
            if kind != inspect.Parameter.VAR_POSITIONAL:
                arguments |= value if kind == inspect.Parameter.VAR_KEYWORD else {name: value}
        arguments.pop("device", None)
        kept = {name: plain(v) for name, v in arguments.items() if not isinstance(v, nn.Module)}
        module.__dict__["_arguments"] = kept
        return module


def plain(value: object) -> object:
    """`value` without the NumPy and config types that a weights-only load refuses."""
    if isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str | PurePath):
        return str(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Sequence) else value


def is_plain(value: object) -> bool:
    if isinstance(value, dict):
        return all(map(is_plain, [*value, *value.values()]))
    if isinstance(value, list):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str, torch.dtype)


class _Member:
    """Finds a buffer or a child several times as fast as `nn.Module.__getattr__` does."""

    def __init__(self, name: str, store: str) -> None:
        self.name, self.store = name, store

    def __get__(self, module: nn.Module | None, _: type) -> object:
        try:
            return module.__dict__[self.store][self.name]
        except (AttributeError, KeyError):
            raise AttributeError(self.name) from None


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("torch_mnlb.")


class Era:
    current = object()


class TracksChanges:
    """Replaces `Era.current` whenever an attribute of one of the library's own objects is set.

    What was derived from such objects, as an agent's compiled round is, holds for one era.
    """

    def __setattr__(self, name: str, value: object) -> None:
        self._note_change()
        super().__setattr__(name, value)

    def _note_change(self) -> None:
        if is_built_in(type(self)):
            Era.current = object()


class Statistics(TracksChanges, nn.Module):
    """Follows a parent to another device, but keeps its precision under `.half()` and the like."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, kind in inspect.get_annotations(cls).items():
            is_member = isinstance(kind, type) and issubclass(kind, Tensor | nn.Module)
            if is_member and not hasattr(cls, name):
                setattr(cls, name, _Member(name, "_buffers" if kind is Tensor else "_modules"))

    def __init__(
        self,
        *,
        batch_shape: Sequence[int] = (),
        device: str | torch.device | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        if not isinstance(batch_shape, Sequence):
            raise TypeError(f"batch_shape must be a sequence such as (20,), got {batch_shape!r}")
        checks.one_of("dtype", dtype, (torch.float64, torch.float32))
        self.batch_shape = tuple(checks.integer("batch_shape", size) for size in batch_shape)
        self.dtype = dtype
        # An agent does not know its candidates yet, so "auto" reckons with a typical request.
        resolved = checks.device(device, work=math.prod(self.batch_shape) * _TYPICAL_REQUEST)
        _refuse_mps(resolved)
        self.device = torch.empty(0, device=resolved).device

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._note_change()
        super().add_module(name, module)

    @property
    def placement(self) -> Placement:
        return {"batch_shape": self.batch_shape, "device": self.device, "dtype": self.dtype}

    def load_state_dict(
        self, state_dict: Mapping[str, object], strict: bool = True, assign: bool = False
    ) -> _IncompatibleKeys:
        """As torch's, except that a refused state is not left half loaded."""
        parts = [cast(Section, part) for m in self.modules() for part in (m._buffers, m._modules)]
        held = [part.copy() for part in parts]
        before = copy.deepcopy(self.state_dict())
        try:
            return super().load_state_dict(state_dict, strict, assign)
        except Exception:
            for part, entries in zip(parts, held, strict=True):  # Some may have been replaced.
                part.clear()
                part.update(entries)
            super().load_state_dict(before)
            raise

    def _copy_learner(self, single: Self) -> None:
        for name, value in single.named_buffers(recurse=False):
            self.get_buffer(name).copy_(value)
        for name, child in single.named_children():
            own = self.get_submodule(name)
            if isinstance(own, Statistics) and isinstance(child, Statistics):
                own._copy_learner(child)
            else:
                own.load_state_dict(child.state_dict())

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if torch.is_inference_mode_enabled():
            self._keep(**dict(self.named_buffers(recurse=False)))

    def _zeros(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return torch.zeros(self.batch_shape + shape, device=self.device, dtype=dtype or self.dtype)

    def _keep(self, **buffers: Tensor) -> None:
        # Made outside inference mode, or `load_state_dict` could not write to them later.
        with torch.inference_mode(False):
            for name, value in buffers.items():
                own = value.detach().clone(memory_format=torch.contiguous_format)
                self.register_buffer(name, own)

    def _counter(self, start: int = 0) -> Tensor:
        return torch.tensor(start, device=self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(buffer: Tensor) -> Tensor:
            moved = fn(buffer)
            return moved if moved.dtype == buffer.dtype else buffer.to(moved.device)

        device = fn(torch.empty(0, device=self.device)).device
        _refuse_mps(device)
        for child in self.children() if recurse else ():
            child._apply(fn)
        self.device = device
        return super()._apply(move, recurse=False)


def copy_learner(single: Statistics, batch: Statistics) -> None:
    """Give every learner of `batch` the state of `single`, a like module with no batch shape."""
    batch._copy_learner(single)


def _refuse_mps(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "MPS has no float64, which the assortment search needs whatever the state's dtype; "
            "keep the agent on the CPU, which takes features from any device"
        )


class GrowingStatistics(Statistics):
    """Statistics whose buffers grow, and so take their shape from the state that is loaded.

    Their sizes depend on each other, so they load all together or not at all.
    """

    may_grow = True

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, *reports: list[str]
    ) -> None:
        given = {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
        if not given:
            # This list holds the missing keys.
            reports[-3].extend(prefix + name for name in self._buffers)
        elif not self._accepts(given):
            reports[-1].append(f"the entries {prefix}* are incomplete, or do not fit together")
        else:
            dtypes = {name: value.dtype for name, value in self.named_buffers()}
            self._buffers.clear()
            self._keep(**{name: v.to(self.device, dtypes.get(name)) for name, v in given.items()})

    def _accepts(self, state: dict[str, Tensor]) -> bool:
        try:
            return {name: value.shape for name, value in state.items()} == self._shapes_of(state)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            return False

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        """The shapes that a whole `state` of its size has, or `None` if it counts beyond that."""
        raise NotImplementedError

    def _copy_learner(self, single: Self) -> None:
        raise ValueError("an agent that stores its rounds cannot be repeated")
