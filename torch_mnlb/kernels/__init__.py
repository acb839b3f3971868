"""Compiled CPU versions of the hot path, on NumPy arrays. The only code that knows Numba.

Torch is the reference. A kernel that meets anything unusual, bad input included, *declines*: it
changes nothing and returns false, and the reference then gives the result or the error.
"""

import functools
import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

# Beyond these, a request is scored faster by BLAS.
LARGEST_DIM = 96
LARGEST_REQUEST = 2**17

_enabled = os.environ.get("TORCH_MNLB_KERNELS", "1").lower() not in ("0", "false", "no", "off")


def serving(on_cpu: bool, dtype: torch.dtype, dim: int, candidates: int) -> Any:
    """The kernels, if they serve work of this place, precision and size; else `None`."""
    usable = _enabled and on_cpu and dtype is torch.float64
    if usable and dim <= LARGEST_DIM and dim * candidates <= LARGEST_REQUEST:
        return _compiled()
    return None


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
def _compiled() -> Any:
    try:
        return importlib.import_module("torch_mnlb.kernels.entries")
    except ImportError as error:
        warnings.warn(
            f"using torch alone, which is slower, since Numba does not load: {error}. "
            "TORCH_MNLB_KERNELS=0 silences this",
            stacklevel=2,
        )
        return None
