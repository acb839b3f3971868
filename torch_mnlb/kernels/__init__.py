"""Compiled CPU versions of the hot path, on NumPy arrays. The only code that knows Numba.

Torch is the reference. A kernel that meets anything unusual, bad input included, *declines*: it
changes nothing and returns false, and the reference then gives the result or the error.
"""

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.arrays import DeclinedError
from torch_mnlb.kernels.dispatch import mirrored, switched

__all__ = ["Array", "DeclinedError", "mirrored", "switched"]
