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
    if type(value) is not Tensor or not value.is_cpu or value.layout is not torch.strided:
        raise DeclinedError
    if value.dtype is not dtype:
        if value.dtype not in _ACCEPTED[dtype]:
            raise DeclinedError
        value = value.to(dtype)
    return (value.detach() if value.requires_grad else value).contiguous().numpy()


def per_item(value: Any, shape: Sequence[int], dtype: torch.dtype) -> Array:
    """`value` as `[requests, N]`, where leading dimensions may be left out; empty for `None`."""
    if value is None:
        return _ABSENT[dtype]
    given = array(value, dtype)
    if given.shape != shape:
        if not 0 < given.ndim < len(shape) or given.shape != shape[-given.ndim :]:
            raise DeclinedError
        given = np.broadcast_to(given, shape).copy()
    return given.reshape(-1, shape[-1])


class Views:
    """A module's buffers as arrays that share their memory, made again when one is replaced."""

    def __init__(self) -> None:
        self.made: dict[tuple[str, ...], tuple[list[int], tuple[Array, ...]]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Views, ()

    def of(self, buffers: Any, names: tuple[str, ...], rank: int, axis: int) -> tuple[Array, ...]:
        """The `rank` batch dimensions from `axis` on become one."""
        addresses = [buffers[name].data_ptr() for name in names]
        made = self.made.get(names)
        if made is None or made[0] != addresses:
            tensors = [buffers[name] for name in names]
            if not all(type(t) is Tensor and t.is_cpu and t.is_contiguous() for t in tensors):
                raise DeclinedError
            arrays = [tensor.detach().numpy() for tensor in tensors]
            merged = [
                a.reshape(
                    *a.shape[:axis],
                    int(np.prod(a.shape[axis : axis + rank])),
                    *a.shape[axis + rank :],
                )
                for a in arrays
            ]
            made = self.made[names] = addresses, tuple(merged)
        return made[1]
