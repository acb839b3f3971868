"""`functional.rules`, for one request."""

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.groups import Allowed, Limits
from torch_mnlb.kernels.jit import kernel

FITS, BARRED, UNDECIDED = -1, -2, -3


@kernel
def row_of(values: Array, request: int) -> Array:
    """Empty where the argument was left out."""
    return values[request] if len(values) else values.ravel()


@kernel
def allowed_for(limits: Limits, ids: Array, request: int) -> Allowed:
    categories, required = row_of(limits.categories, request), row_of(limits.required, request)
    rows = categories, required, row_of(ids, request)
    return Allowed(*rows, limits.capped, limits.caps, limits.other_cap, limits.fill, limits.outside)


@kernel
def _at(values: Array, items: Array) -> Array:
    taken = np.empty(len(items) if len(values) else 0, values.dtype)
    for place in range(len(taken)):
        taken[place] = values[items[place]]
    return taken


@kernel
def among(allowed: Allowed, items: Array) -> Allowed:
    """The same rules, for a request that holds only these `items`."""
    categories, required, ids, capped, caps, other_cap, fill, outside = allowed
    rows = _at(categories, items), _at(required, items), _at(ids, items)
    return Allowed(*rows, capped, caps, other_cap, fill, outside)


@kernel
def cap_of(allowed: Allowed, category: int) -> int:
    low, high = 0, len(allowed.capped)
    while low < high:
        middle = (low + high) // 2
        if allowed.capped[middle] == category:
            return allowed.caps[middle]
        low, high = (middle + 1, high) if allowed.capped[middle] < category else (low, middle)
    return allowed.other_cap


@kernel
def rival_of(allowed: Allowed, item: int, taken: Array, count: int) -> int:
    """The last place among the first `count` `taken` whose item would have to make way."""
    categories, ids = allowed.categories, allowed.ids
    category, members, last = categories[item] if len(categories) else -1, 0, BARRED
    for place in range(count):
        alike = not len(categories) or categories[taken[place]] == category
        if len(ids) and ids[taken[place]] == ids[item]:
            return place if alike else UNDECIDED
        if alike:
            members, last = members + 1, place
    return FITS if category < 0 or members < cap_of(allowed, category) else last


@kernel
def can_hold(allowed: Allowed, shown: Array, capacity: int) -> bool:
    fine, most = True, len(allowed.caps) if allowed.other_cap < 0 else 2**63 - 1
    for item, category in enumerate(allowed.categories):
        fine &= ((category >= -1) & (category < most)) | (not shown[item])
    taken, count = np.empty(capacity, np.int64), 0
    for item, required in enumerate(allowed.required):
        if required:
            if (
                count == capacity
                or not shown[item]
                or rival_of(allowed, item, taken, count) != FITS
            ):
                return False
            taken[count], count = item, count + 1
    return fine


@kernel
def put_required_first(required: Array, offer: Array) -> None:
    placed = 0
    for slot in range(len(offer) if len(required) else 0):
        item = offer[slot]
        if item >= 0 and required[item]:
            for later in range(slot, placed, -1):
                offer[later] = offer[later - 1]
            offer[placed], placed = item, placed + 1
