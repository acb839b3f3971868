"""Modules whose buffers are statistics rather than weights."""

import copy
import hashlib
import inspect
import math
import threading
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any, Self, TypedDict

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb.kernels.arrays import Array, Views, view_of

_TYPICAL_REQUEST = 100 * 16**2
_address: Any = Tensor.data_ptr


class Placement(TypedDict, total=False):
    """Where state lives: `batch_shape` independent learners on `device`, in `dtype`."""

    batch_shape: Sequence[int]
    device: str | torch.device | None
    dtype: torch.dtype


class Rebuildable(nn.Module):
    """Remembers its constructor's arguments, so that a file needs no pickled code."""

    _arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        bound = inspect.signature(cls.__init__).bind_partial(module, *args, **kwargs)
        bound.apply_defaults()
        _, *named = bound.arguments.items()
        arguments: dict[str, Any] = {}
        for name, value in named:
            kind = bound.signature.parameters[name].kind
            if kind != inspect.Parameter.VAR_POSITIONAL:
                arguments |= value if kind == inspect.Parameter.VAR_KEYWORD else {name: value}
        module.__dict__["_arguments"] = {
            name: plain(value)
            for name, value in arguments.items()
            if name != "device" and not isinstance(value, nn.Module)
        }
        return module


def adopt_released_names(kind: type, *names: str) -> None:
    """Make `_name`, which the first guide had subclasses define, the same method as `name`."""
    for name in names:
        method = vars(kind).get(name) or vars(kind).get(f"_{name}")
        if method is not None:
            setattr(kind, name, method)
            setattr(kind, f"_{name}", method)


def plain(value: Any) -> Any:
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


def is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(is_plain, [*value, *value.values()]))
    if isinstance(value, list):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str, torch.dtype)


class Statistics(nn.Module):
    """Follows a parent to another device, but keeps its precision under `.half()` and the like."""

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
        self.device, self.on_cpu = torch.empty(0, device=resolved).device, resolved.type == "cpu"
        self._views = Views()

    def arrays(
        self, names: tuple[str, ...], batched: bool = True, axis: int = 0
    ) -> tuple[Array, ...]:
        """Own buffers for a kernel to work on, with one batch dimension at `axis`."""
        addresses = [*map(_address, map(self._buffers.get, names))]
        made = self._views.get(names)
        if made is None or made[0] != addresses:
            rank = len(self.batch_shape) if batched else 0
            views = tuple(view_of(self._buffers[name], rank, axis) for name in names)
            made = self._views[names] = addresses, views
        return made[1]

    @property
    def placement(self) -> Placement:
        return {"batch_shape": self.batch_shape, "device": self.device, "dtype": self.dtype}

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As torch's, except that a refused state is not left half loaded."""
        buffers = {module: dict(module._buffers) for module in self.modules()}
        before = copy.deepcopy(self.state_dict())
        try:
            return super().load_state_dict(*args, **kwargs)
        except Exception:
            for module, held in buffers.items():
                module._buffers = held  # some may have grown, or been added
            super().load_state_dict(before)
            raise

    def copy_learner(self, single: Self) -> None:
        """Give every learner the state of `single`, a like module that has no batch shape."""
        for name, value in single.named_buffers(recurse=False):
            self.get_buffer(name).copy_(value)
        for name, child in single.named_children():
            own = self.get_submodule(name)
            if isinstance(own, Statistics):
                own.copy_learner(child)  # type: ignore[arg-type]
            else:
                own.load_state_dict(child.state_dict())

    def __setstate__(self, state: dict[str, Any]) -> None:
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
        self.device, self.on_cpu = device, device.type == "cpu"
        return super()._apply(move, recurse=False)


def _refuse_mps(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "MPS has no float64, which the assortment search needs whatever the state's dtype; "
            "keep the agent on the CPU, which takes features from any device"
        )


class GrowingStatistics(Statistics):
    """Statistics whose buffers grow, and so take their shape from the state that is loaded."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for key, value in state.items():
            name = key.removeprefix(prefix)
            own = key.startswith(prefix) and "." not in name
            if own and isinstance(value, Tensor) and self._grows(name, value):
                self._keep(**{name: value.to(self.device)})
        super()._load_from_state_dict(state, prefix, *args)

    def copy_learner(self, single: Self) -> None:
        raise ValueError("an agent that stores its rounds cannot be repeated")

    def _grows(self, name: str, value: Tensor) -> bool:
        raise NotImplementedError


def seeded_generator(*keys: int | str) -> torch.Generator:
    """A CPU generator that depends on `keys` alone, so that draws agree on every device."""
    return torch.Generator().manual_seed(_hashed(*keys))


def _hashed(*keys: int | float | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())


class _Spare(threading.local):
    """A generator for each thread to reseed, which is cheaper than making one."""

    def __init__(self) -> None:
        self.generator = torch.Generator()


_SPARE = _Spare()


def standard_normal(
    generator: torch.Generator | None, shape: Sequence[int], like: Tensor
) -> Tensor:
    """Drawn on the CPU, and returned in the precision and on the device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


class RandomSource(Statistics):
    """A generator whose whole state is a seed and a count of draws."""

    seed: Tensor
    draws: Tensor

    def __init__(self, seed: int, device: torch.device) -> None:
        super().__init__(device=device)
        self._keep(seed=self._counter(checks.integer("seed", seed, 0)), draws=self._counter())

    def peek(self) -> torch.Generator:
        return torch.Generator().manual_seed(self._next_seed())

    def _next_seed(self) -> int:
        # Replicas share their state, and must still explore differently.
        replicated = torch.distributed.is_available() and torch.distributed.is_initialized()
        rank = torch.distributed.get_rank() if replicated else 0
        state: list[Any] = [self._buffers["seed"], self._buffers["draws"]]
        # On a GPU, stacking them makes one wait for the device, and not two.
        seed, draws = map(Tensor.item, state) if self.on_cpu else torch.stack(state).tolist()
        return _hashed(seed, draws, rank)

    def aside(self) -> "RandomSource":
        """A source of other draws, which differ each time that this one has advanced."""
        return RandomSource(_hashed(int(self.seed), int(self.draws), "aside"), torch.device("cpu"))

    def normal_array(self, shape: Sequence[int]) -> Array:
        """What `standard_normal` draws from `peek`, for a kernel."""
        generator = _SPARE.generator.manual_seed(self._next_seed())
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").numpy()

    def advance(self, draws: int = 1) -> None:
        if self.on_cpu:  # several times as fast as through torch
            self.arrays(("draws",))[0][0] += draws
        else:
            self.draws.add_(draws)
