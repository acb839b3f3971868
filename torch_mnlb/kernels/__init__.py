"""Compiled CPU versions of the hot path, on NumPy arrays. This module is their only door.

Torch is the reference. A kernel that meets anything unusual, bad input included, *declines*: it
changes nothing and returns false, and the reference then gives the result or the error.
"""

# ruff: noqa: F401
import functools
from typing import TYPE_CHECKING

from torch_mnlb.kernels import groups
from torch_mnlb.kernels.arrays import (
    LARGEST_REQUEST,
    LARGEST_WITHOUT_WIDTHS,
    DeclinedError,
    array,
    cell,
    counter,
    decline_unless,
    flattened,
    in_double,
    is_small,
    per_item,
    per_request,
    state_of,
    whole,
)
from torch_mnlb.kernels.groups import Limits
from torch_mnlb.kernels.switch import compiling, enabled, running_seconds, switched

if TYPE_CHECKING:
    from torch_mnlb.kernels.entry_points import Kernels


@functools.cache
@compiling()
def entries() -> "Kernels":
    """The kernels that Python calls. Without Numba they are plain Python, and slow."""
    from torch_mnlb.kernels.entry_points import Kernels  # This imports Numba, which takes a while.

    return Kernels()
