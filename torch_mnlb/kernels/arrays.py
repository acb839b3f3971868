"""Tensors as the contiguous NumPy arrays that kernels take, at the least cost."""

import math
from collections.abc import Sequence
from typing import TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.groups import Flags, Floats, RequestArrays, Whole

# Beyond these, BLAS is faster: for work of d² an item or more, and for work of d an item.
LARGEST_DIM, LARGEST_REQUEST = 96, 2**17
LARGEST_WITHOUT_WIDTHS = 2**20

Group = TypeVar("Group", bound=tuple[Array, ...])
_FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_ACCEPTED = {
    torch.float64: (*_FLOATS, torch.int64, torch.int32),
    torch.int64: (torch.int64, torch.int32),
    torch.bool: (torch.bool,),
}
_DTYPES = {Floats: torch.float64, Whole: torch.int64, Flags: torch.bool}
_ABSENT = {dtype: torch.empty(0, 0, dtype=dtype, device="cpu").numpy() for dtype in _ACCEPTED}


class DeclinedError(Exception):
    """The input is not of the plain kind that kernels take."""


def decline_unless(accepted: object) -> None:
    if not accepted:
        raise DeclinedError


def array(value: object, dtype: torch.dtype) -> Array:
    """On the tensor's own memory, if that is contiguous and of this `dtype`."""
    if type(value) is not Tensor:
        raise DeclinedError
    if value.dtype is not dtype:
        if value.dtype not in _ACCEPTED[dtype]:
            raise DeclinedError
        if value.dtype is torch.float32:  # NumPy converts faster than torch.
            return array(value, torch.float32).astype(np.float64)
        value = value.to(dtype)
    try:
        return np.ascontiguousarray(value.numpy()) if value.ndim else value.numpy()
    except (TypeError, RuntimeError):
        decline_unless(value.requires_grad)  # Otherwise it is sparse, or on another device.
        return array(value.detach(), dtype)


def counter(buffer: Tensor, dtype: torch.dtype = torch.int64) -> Array:
    """An array that follows a small buffer, and through which it can be written."""
    decline_unless(buffer.dtype is dtype and buffer.is_contiguous())
    return array(buffer, dtype)


def cell(buffer: Tensor) -> "memoryview[int]":
    """A single integer that follows a buffer. Python reads and writes it faster than an array."""
    return counter(buffer).reshape(1).data


def whole(value: object) -> Array:
    """An int64 array, from a tensor or a Python integer."""
    is_plain = type(value) is int and abs(value) < 2**63
    return np.array(value, np.int64) if is_plain else array(value, torch.int64)


def in_double(requests: RequestArrays) -> RequestArrays:
    """For the kernels that take no float32 features."""
    if requests.features.itemsize == 8:
        return requests
    return requests._replace(features=requests.features.astype(np.float64))


def flattened(
    features: object, batch_shape: tuple[int, ...], dim: int, each: object = None
) -> tuple[Array, tuple[int, ...]]:
    """Features `[..., *batch_shape, N, d]` as `[requests, N, d]`, and their shape but for d.

    float32 stays as it is, and all else becomes float64. Where there are no features, something
    that is given for `each` item tells the shape.
    """
    if features is None and not dim and type(each) is Tensor:
        given = np.empty((*each.shape, 0))
    else:
        single = type(features) is Tensor and features.dtype is torch.float32
        given = array(features, torch.float32 if single else torch.float64)
    shape = given.shape[:-1]
    if len(shape) == 1 and shape[0] and not batch_shape and given.shape[1] == dim:
        return given[None], shape  # A single request skips the slower checks below.
    if (
        not shape
        or 0 in shape
        or given.shape[-2 - len(batch_shape) :] != (*batch_shape, shape[-1], dim)
    ):
        raise DeclinedError
    return given.reshape(math.prod(shape[:-1]), shape[-1], dim), shape


def is_small(features: Array) -> bool:
    _, candidates, dim = features.shape
    return dim <= LARGEST_DIM and candidates * dim <= LARGEST_REQUEST


def per_request(value: object, shape: tuple[int, ...]) -> Array:
    """Whole numbers as `[requests, 1]`, for requests of `shape` `[..., N]`; empty for `None`."""
    if value is None:
        return _ABSENT[torch.int64]
    given = whole(value)
    if given.shape != shape[:-1]:
        decline_unless(not given.ndim)
        given = np.full(shape[:-1], given)
    return given.reshape(-1, 1)


def per_item(value: object, shape: Sequence[int], dtype: torch.dtype) -> Array:
    """`value` as `[requests, N]`, where leading dimensions may be left out; empty for `None`."""
    if value is None:
        return _ABSENT[dtype]
    given = array(value, dtype)
    if given.shape != shape:
        if not 0 < given.ndim < len(shape) or given.shape != shape[-given.ndim :]:
            raise DeclinedError
        given = np.broadcast_to(given, shape).copy()
    return given[None] if given.ndim == 1 else given.reshape(-1, shape[-1])


def state_of(
    group: type[Group], module: torch.nn.Module, batch_shape: tuple[int, ...], size: int
) -> Group:
    """Arrays on the `module`'s buffers that `group` names, if they have its dimensions."""
    lengths: dict[str | int, int] = {"size": size}
    arrays = []
    for name, annotation in group.__annotations__.items():
        buffer = vars(module)["_buffers"].get(name)
        if type(buffer) is not Tensor or not buffer.is_cpu:
            raise DeclinedError
        decline_unless(buffer.is_contiguous() and buffer.numel())
        (kind, *dimensions), shape = get_args(annotation), list(buffer.shape)
        if "runs" in dimensions:
            batch = slice(dimensions.index("runs"), dimensions.index("runs") + len(batch_shape))
            decline_unless(tuple(shape[batch]) == batch_shape)
            shape[batch] = [buffer.shape[batch].numel()]
        shape = shape or [1]
        decline_unless(len(shape) == len(dimensions) and _DTYPES[kind] is buffer.dtype)
        for key, length in zip(dimensions, shape, strict=True):
            wanted = key if isinstance(key, int) else lengths.setdefault(key, length)
            decline_unless(length == wanted)
        arrays.append(buffer.detach().numpy().reshape(shape))
    return group(*arrays)
