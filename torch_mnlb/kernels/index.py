"""Looking ids up in the hash table of `estimators/adaptive/index.py`."""

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb._constants import SCATTER
from torch_mnlb.kernels.groups import TableState
from torch_mnlb.kernels.jit import kernel


@kernel
def _hash(key: int) -> int:
    return int(np.int64(np.uint64(key) * np.uint64(SCATTER) >> np.uint64(32)))


@kernel
def _place_of(index: Array, key: int) -> int:
    last = len(index) - 1
    place = _hash(key) & last
    while index[place, 1] and index[place, 0] != key:
        place = (place + 1) & last
    return int(place)


@kernel
def row_in(index: Array, key: int) -> int:
    return index[_place_of(index, key), 1]


@kernel
def rows_in(index: Array, keys: Array) -> Array:
    """`row_in` for many keys, twice as fast, since it has no branch to mispredict.

    Each pass looks one place further, for the keys that have so far met only other keys.
    """
    # Unsigned indices need no test for wrapping around.
    rows, searching = np.empty(len(keys), np.int64), np.arange(len(keys), dtype=np.uint32)
    left, step = np.uint64(len(keys)), 0
    while left:
        kept = np.uint64(0)
        for k in range(left):
            item = searching[kept] = searching[k]
            place = np.uint64((_hash(keys[item]) + step) & (len(index) - 1))
            rows[item] = row = index[place, 1]
            kept += np.uint64((row != 0) & (index[place, 0] != keys[item]))
        left, step = kept, step + 1
    return rows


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
