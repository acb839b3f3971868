"""Argument checks. Each names the argument, what came and what was expected."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import TypeVar

import torch
from torch import Tensor

from torch_mnlb._constants import MAX_MAGNITUDE

_Default = TypeVar("_Default")
_Result = TypeVar("_Result")
# One core does this many in about 5 ms, several times what a round's GPU launches should cost.
_GPU_WORK = 50_000_000


def passed_on(function: Callable[..., _Result], /, *values: object, **keys: object) -> _Result:
    """Call a function that checks its own arguments, with values from a file, config or user."""
    return function(*values, **keys)


def integer(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def positive(
    name: str, value: object, *, or_zero: bool = False, at_most: float = math.inf
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or number > at_most or not (number or or_zero):
        interval = f"{'[' if or_zero else '('}0, {at_most:g}{')' if at_most == math.inf else ']'}"
        raise ValueError(f"{name} must lie in {interval}, got {value}")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return value


def one_of(name: str, value: object, options: Sequence[object]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def device(value: str | torch.device | None, work: int | None = None) -> torch.device:
    """The device. "auto" is any GPU, unless a round's `work`, in multiplications, is small."""
    if value is None:
        return torch.get_default_device()
    if value == "auto":
        worth_a_gpu = work is None or work >= _GPU_WORK
        return torch.device("cuda" if worth_a_gpu and torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(value)
    except RuntimeError:
        raise ValueError(f"device must be auto, cpu or cuda, got {value!r}") from None
    if resolved.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device is {value}, but CUDA is not available here; use cpu or auto")
    return resolved


def tensor(name: str, value: object, min_dims: int = 0) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    if value.layout is not torch.strided:
        raise TypeError(f"{name} must be dense, got {value.layout}; use .to_dense()")
    if value.dim() < min_dims:
        raise ValueError(f"{name} needs at least {min_dims} dimensions, got {list(value.shape)}")
    return value


def floating(name: str, value: object, min_dims: int = 0) -> Tensor:
    if not (given := tensor(name, value, min_dims)).is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, got {given.dtype}")
    return given


def per_item(name: str, value: object, shape: Sequence[int], on: torch.device) -> Tensor:
    """One value for each item. Leading dimensions may be left out, and are then shared."""
    if (given := tensor(name, value)).shape != shape:
        if not 0 < given.dim() < len(shape) or given.shape != tuple(shape[-given.dim() :]):
            raise ValueError(f"{name} must have shape {list(shape)}, got {list(given.shape)}")
        given = given.expand(shape)
    return given if given.device == on else given.to(on)


def mask(
    value: object, shape: Sequence[int], on: torch.device, name: str = "mask"
) -> Tensor | None:
    if value is None:
        return None
    if (dtype := tensor(name, value).dtype) != torch.bool:
        raise TypeError(f"{name} must be a bool tensor, got {dtype}")
    return per_item(name, value, shape, on)


def finite(name: str, value: Tensor) -> float:
    """The largest magnitude in `value`, which is checked to be finite."""
    largest = magnitude(value)
    if not largest < math.inf:
        where = (~value.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name} must be finite, got {value[tuple(where)].item()} at {where}")
    return largest


def magnitude(value: Tensor) -> float:
    if not value.numel():
        return 0.0
    lowest, highest = read(*value.aminmax())
    return max(highest, -lowest)  # NaN if any value is


def read(*numbers: Tensor) -> list[float]:
    """Single numbers of one precision, for which a GPU is waited for only once."""
    return [n.item() for n in numbers] if numbers[0].is_cpu else torch.stack(numbers).tolist()


def visible(name: str, value: Tensor, shown: Tensor | None) -> Tensor:
    """`value` with zeros under a false mask, checked to be finite everywhere else."""
    if shown is not None:
        value = torch.where(shown, value, 0)
    finite(name, value)
    return value


def known(value: Tensor) -> Tensor:
    """`value` with zero for NaN, so that a check refuses only what is infinite."""
    return value.nan_to_num(0, math.inf, -math.inf)


def scores(value: object, shown: Tensor, unknowns: bool = False) -> Tensor:
    """An existing model's logits, one for each of `shown`, and zero where that is false."""
    given = per_item("scores", value, shown.shape, shown.device).detach()
    given = torch.where(shown, given, 0)
    if (largest := finite("scores", known(given) if unknowns else given)) > MAX_MAGNITUDE:
        raise ValueError(f"scores must be logits, within ±{MAX_MAGNITUDE:g}, got {largest:g}")
    return given


def ids(value: object, shown: Tensor, name: str = "ids") -> Tensor:
    return per_item(name, indices(name, value, shown.device), shown.shape, shown.device)


def per_request(name: str, value: Tensor, shape: Sequence[int], on: torch.device) -> Tensor:
    """As `per_item`, where a single value serves all."""
    return per_item(name, value if value.dim() else value.expand(shape), shape, on)


def user(value: object, shown: Tensor) -> Tensor:
    return per_request("user", indices("user", value, shown.device), shown.shape[:-1], shown.device)


def row_bound(
    name: str, features: Tensor, shown: Tensor | None = None, tight: bool = False
) -> float:
    """A bound on the norm of a shown row, which also proves all of them finite and in range."""
    # Long rows are quicker to measure than to search for their extremes.
    if not tight and features.shape[-1] < 32:
        bound = magnitude(features) * math.sqrt(features.shape[-1])
        if bound <= MAX_MAGNITUDE:
            return bound
    norms = torch.linalg.vector_norm(features, dim=-1)
    bound = magnitude(norms if shown is None else torch.where(shown, norms, 0))
    if not bound <= MAX_MAGNITUDE:
        visible(name, features, None if shown is None else shown.unsqueeze(-1))
        raise ValueError(f"{name} must have norms of at most {MAX_MAGNITUDE:g}, got {bound:g}")
    return bound


def features(name: str, value: object, batch_shape: tuple[int, ...], dim: int) -> Tensor:
    shape = (given := tensor(name, value)).shape
    lead = len(shape) - len(batch_shape) - 2
    if lead < 0 or shape[-1] != dim or shape[lead:-2] != batch_shape:
        expected = ", ".join(map(str, ["*requests", *batch_shape, "N", dim]))
        raise ValueError(f"{name} must have shape [{expected}], got {list(shape)}")
    return given


def indices(name: str, value: object, on: torch.device) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(value, device=on)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must hold integers, got {value!r}") from None
    if value.dtype == torch.long and value.device == on:
        return value
    inexact = value.is_floating_point() or value.is_complex() or value.dtype == torch.bool
    if inexact and value.numel():
        raise TypeError(f"{name} must hold integers, got {value.dtype}")
    return value.to(on, torch.long)


def choice(value: object, shape: Sequence[int], on: torch.device) -> Tensor:
    chosen = indices("choice", value, on)
    if chosen.shape != shape:
        raise ValueError(f"choice must have shape {list(shape)}, got {list(chosen.shape)}")
    return chosen


def ranking(value: object, shape: Sequence[int], on: torch.device) -> Tensor:
    ranked = indices("ranking", value, on)
    if not ranked.dim() or ranked.shape[:-1] != shape or not ranked.shape[-1]:
        raise ValueError(f"ranking must have shape {[*shape, 'R']}, got {list(ranked.shape)}")
    return ranked


def broadcast(**named: tuple[Tensor, int]) -> torch.Size:
    """The common batch shape of tensors that end in d, given with their non-batch ranks."""
    try:
        sizes = [value.shape[-1] for value, _ in named.values()]
        if all(size == sizes[0] for size in sizes):
            return torch.broadcast_shapes(*(value.shape[:-rank] for value, rank in named.values()))
    except RuntimeError:
        pass
    shapes = ", ".join(f"{name} {list(value.shape)}" for name, (value, _) in named.items())
    raise ValueError(f"shapes must share their last size and broadcast, got {shapes}")


def optional(
    name: str, value: object, default: _Default, *, or_zero: bool = False
) -> float | _Default:
    """A positive setting, or `default` where it is left out."""
    return default if value is None else positive(name, value, or_zero=or_zero)


def leading(
    name: str, values: dict[str, Tensor], shape: Sequence[int], shown: Tensor | None = None
) -> None:
    """Raw inputs start with `shape`, and are finite wherever they are shown."""
    for key, value in values.items():
        label = f"{name}[{key!r}]" if key else name
        if value.shape[: len(shape)] != tuple(shape):
            raise ValueError(
                f"{label} must start with shape {list(shape)}, got {list(value.shape)}"
            )
        if value.is_floating_point():
            finite(label, value if shown is None else value[shown.to(value.device)])
