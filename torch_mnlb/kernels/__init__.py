"""Compiled CPU versions of the hot path, on NumPy arrays. This module is their only door.

Torch is the reference. A kernel that meets anything unusual, bad input included, *declines*: it
changes nothing and returns false, and the reference then gives the result or the error.

An agent's `_compile` returns a `Round`, which holds NumPy views of its state and calls the kernels.
To write one:

- Take state as the named `groups`, which are checked, since a kernel checks no index.
- Always pass arrays of the same precision and rank. An entry point is compiled for its first call.
- Loop over indices. Numba does not know that the rows of `for row in matrix` are contiguous, and
  such a loop runs five times slower.
- Keep constants in this folder or in `_constants.py`, which are all that the cache is keyed by.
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
