"""Looking ids up in the hash table of `estimators/adaptive/index.py`."""

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import SCATTER
from torch_mnlb.kernels.jit import kernel


@kernel
def row_in(index: Array, key: int) -> int:
    last = len(index) - 1
    place = np.int64(np.uint64(key) * np.uint64(SCATTER) >> np.uint64(32)) & last
    while index[place, 1] and index[place, 0] != key:
        place = (place + 1) & last
    return index[place, 1]


@kernel
def touch(index: Array, ids: Array, counted: Array, now: int, touched: Array, rows: Array) -> bool:
    """`IdTable.register`, if every id that is `counted` has a row already."""
    for i in range(len(ids)):
        for k in range(ids.shape[1]):
            rows[i, k] = row_in(index, ids[i, k]) if counted[i, k] else 0
            if counted[i, k] and not rows[i, k]:
                return False
    for row in rows.ravel():
        touched[row] = now if row else 0
    return True
