"""Looking ids up in the hash table of `estimators/adaptive/index.py`."""

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import SCATTER
from torch_mnlb.kernels.groups import TableState
from torch_mnlb.kernels.jit import kernel


@kernel
def _place_of(index: Array, key: int) -> int:
    last = len(index) - 1
    place = np.int64(np.uint64(key) * np.uint64(SCATTER) >> np.uint64(32)) & last
    while index[place, 1] and index[place, 0] != key:
        place = (place + 1) & last
    return int(place)


@kernel
def row_in(index: Array, key: int) -> int:
    return index[_place_of(index, key), 1]


@kernel
def register(
    index: Array,
    table: TableState,
    count: int,
    limit: int,
    ids: Array,
    counted: Array,
    now: int,
    rows: Array,
) -> int:
    """`IdTable.register`. Returns the number of ids, or -1 if the new ones may not have room."""
    new = 0
    for i in range(len(ids)):
        for k in range(ids.shape[1]):
            rows[i, k] = row_in(index, ids[i, k]) if counted[i, k] else 0
            new += counted[i, k] and not rows[i, k]
    if new and count + new > min(limit, len(table.ids) - 1, len(index) // 2):
        return -1
    for i in range(len(ids)):
        for k in range(ids.shape[1]):
            if counted[i, k] and not rows[i, k]:
                place = _place_of(index, ids[i, k])
                if not index[place, 1]:
                    count += 1
                    index[place, 0], index[place, 1] = ids[i, k], count
                    table.ids[count] = ids[i, k]
                rows[i, k] = index[place, 1]
            table.touched[rows[i, k]] = now if rows[i, k] else 0
    return count
