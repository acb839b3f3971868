"""Tensors as the contiguous NumPy arrays that kernels take, at the least cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
_FLOATS = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
_ACCEPTED = {
    torch.float64: (*_FLOATS, torch.int64, torch.int32),
    torch.int64: (torch.int64, torch.int32),
    torch.bool: (torch.bool,),
}
_ABSENT = {dtype: torch.empty(0, 0, dtype=dtype, device="cpu").numpy() for dtype in _ACCEPTED}


class DeclinedError(Exception):
    """The input is not of the plain kind that kernels take."""


def array(value: Any, dtype: torch.dtype) -> Array:
    if type(value) is not Tensor or not value.is_cpu:
        raise DeclinedError
    if value.dtype is not dtype:
        if value.dtype not in _ACCEPTED[dtype]:
            raise DeclinedError
        value = value.to(dtype)
    try:
        given = (value.detach() if value.requires_grad else value).numpy()
    except (TypeError, RuntimeError):  # sparse, say
        raise DeclinedError from None
    return given if given.flags.c_contiguous else given.copy()


def per_item(value: Any, shape: Sequence[int], dtype: torch.dtype) -> Array:
    """`value` as `[requests, N]`, where leading dimensions may be left out; empty for `None`."""
    if value is None:
        return _ABSENT[dtype]
    given = array(value, dtype)
    if given.shape != shape:
        if not 0 < given.ndim < len(shape) or given.shape != shape[-given.ndim :]:
            raise DeclinedError
        given = np.broadcast_to(given, shape).copy()
    return given[None] if given.ndim == 1 else given.reshape(-1, shape[-1])


def view_of(buffer: Any, rank: int, axis: int) -> Array:
    """An array on the buffer's memory, whose `rank` batch dimensions from `axis` on become one."""
    if type(buffer) is not Tensor or not buffer.is_cpu or not buffer.is_contiguous():
        raise DeclinedError
    shape, stop = buffer.shape, axis + rank
    return buffer.detach().numpy().reshape(*shape[:axis], shape[axis:stop].numel(), *shape[stop:])


class Views(dict[tuple[str, ...], tuple[list[int], tuple[Array, ...]]]):
    """By buffers' names, their addresses and arrays. A copy starts empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Views, ()
