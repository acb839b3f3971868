"""The best offer under the nested logit. Torch's path uses this too, compiled or not.

An offer earns more than a level R exactly when Σ V^(λ-1)·W over its groups exceeds R, where a
group has V = Σ a and W = Σ a·(r - R), with a = exp(u/λ). So each group gets a *table* of its best
subset of each size, and tables are merged (Gallego and Topaloglu 2014; Feldman and Topaloglu 2015).
"""

import math

import numpy as np

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.assortment import above, by_gain, into_slots, rank, search, to_attraction
from torch_mnlb.kernels.groups import Allowed, Limits
from torch_mnlb.kernels.inputs import read_request
from torch_mnlb.kernels.jit import kernel
from torch_mnlb.kernels.rules import FITS, allowed_for, can_hold, cap_of, rival_of

_TRIED_IN_FULL = 12  # The largest group of which every subset is tried, where it may lose revenue.
_MOST_BRANCHES = 2000

Table = tuple[Array, Array]  # For each size, it holds the best value and its items.


@kernel
def _empty_table(slots: int) -> Table:
    values = np.full(slots + 1, -math.inf)
    values[0] = 0.0
    return values, np.full((slots + 1, slots), -1)


@kernel
def _merged(first: Table, second: Table, most: int) -> Table:
    """Of the second, at most `most` items."""
    values, picks = _empty_table(len(first[0]) - 1)
    values[0] = -math.inf
    for size in range(len(values)):
        for part in range(min(size, most) + 1):
            value = first[0][size - part] + second[0][part]
            if value > values[size]:
                values[size] = value
                for k in range(size):
                    picks[size, k] = (
                        second[1][part, k] if k < part else first[1][size - part, k - part]
                    )
    return values, picks


@kernel
def _enter(
    table: Table,
    members: Array,
    inside: Array,
    a: Array,
    w: Array,
    scale: float,
    dissimilarity: float,
) -> None:
    size, total, worth = 0, 0.0, 0.0
    for i in range(len(members)):
        if inside[i]:
            size, total, worth = size + 1, total + a[i], worth + w[i]
    value = scale * total**dissimilarity * (worth / total)
    if size < len(table[0]) and value > table[0][size]:
        table[0][size], size = value, 0
        for i in range(len(members)):
            if inside[i]:
                table[1][inside.sum(), size], size = members[i], size + 1


@kernel
def _table_of(
    members: Array,
    attraction: Array,
    margins: Array,
    required: Array,
    dissimilarity: float,
    slots: int,
    fill: bool,
) -> Table:
    count, scale, dearest = len(members), 0.0, 0.0
    a, w, forced = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    for item in members:
        scale, dearest = max(scale, attraction[item]), max(dearest, margins[item])
    for i, item in enumerate(members):
        a[i] = max((attraction[item] / scale) ** (1 / dissimilarity), 1e-290)
        w[i], forced[i] = a[i] * margins[item], required[item]
    table, least, inside = _empty_table(slots), forced.sum(), forced.copy()
    table[0][0] = -math.inf if least else 0.0
    if (fill or least) and count <= _TRIED_IN_FULL:
        for subset in range(1, 1 << count):
            for i in range(count):
                inside[i] = forced[i] or subset >> i & 1
            _enter(table, members, inside, a, w, scale, dissimilarity)
        return table
    # A subset that gains has the largest a·(margin - t) for some t ≥ 0, so let t rise.
    first = forced.copy()
    for size in range(max(least, 1), min(count, slots) + 1):
        if size > least:
            best = -1
            for i in range(count):
                best = i if not first[i] and (best < 0 or w[i] > w[best]) else best
            first[best] = True
        inside, leaves, enters = first.copy(), 0, 0
        while leaves >= 0:
            _enter(table, members, inside, a, w, scale, dissimilarity)
            soonest, leaves = (1 - dissimilarity) * dearest, -1
            for i in range(count):
                for j in range(count if inside[i] and not forced[i] else 0):
                    if not inside[j] and a[j] < a[i] and w[i] - w[j] < soonest * (a[i] - a[j]):
                        soonest, leaves, enters = (w[i] - w[j]) / (a[i] - a[j]), i, j
            if leaves >= 0:
                inside[leaves], inside[enters] = False, True
    return table


@kernel
def _sorted_by(items: Array, keys: Array) -> Array:
    """Stable. A merge sort by hand compiles much faster than NumPy's."""
    run, spare = 1, items.copy()
    while run < len(items):
        for start in range(0, len(items), 2 * run):
            left = start
            middle = min(start + run, len(items))
            end = min(start + 2 * run, len(items))
            right = middle
            for k in range(start, end):
                if right == end or (left < middle and keys[items[left]] <= keys[items[right]]):
                    spare[k], left = items[left], left + 1
                else:
                    spare[k], right = items[right], right + 1
        items, spare, run = spare, items, 2 * run
    return items


@kernel
def _best_at(
    attraction: Array,
    payoffs: Array,
    level: float,
    dissimilarity: float,
    size: int,
    rules: Allowed,
    items: Array,
) -> bool:
    """The offer with the largest sum at `level`. `rules.ids` are groups, each of one category."""
    slots, groups, required, categories = len(items), rules.ids, rules.required, rules.categories
    # If K groups each have an item that gains more alone, an item is never needed.
    top, gains = np.empty(slots, np.int64), np.empty(slots)
    singles = Allowed(categories, required[:0], groups, *rules[3:])
    found = rank(attraction, payoffs, level, 0.0, top, gains, singles)
    bar = gains[slots - 1] * (1 - 1e-12) if found == slots else -math.inf if rules.fill else 0.0
    margins, kept, count = payoffs - level, np.empty(len(attraction), np.int64), 0
    bound = np.flatnonzero(required)
    for item in range(len(attraction)):
        needed = attraction[item] * margins[item] > bar
        for other in bound:
            needed |= groups[other] == groups[item]
        if needed and attraction[item] > 0:
            kept[count], count = item, count + 1
    kept = _sorted_by(kept[:count], groups)
    kept = _sorted_by(kept, categories) if len(categories) else kept

    whole, of_category, start = _empty_table(slots), _empty_table(slots), 0
    for end in range(1, count + 1):
        if end == count or groups[kept[end]] != groups[kept[start]]:
            table = _table_of(
                kept[start:end], attraction, margins, required, dissimilarity, slots, rules.fill
            )
            of_category, category = _merged(of_category, table, slots), -1
            if len(categories):
                category = categories[kept[start]]
            if end == count or (len(categories) and categories[kept[end]] != category):
                most = slots if category < 0 else cap_of(rules, category)
                whole = _merged(whole, of_category, most)
                of_category = _empty_table(slots)
            start = end
    size = size if rules.fill else int(whole[0].argmax())
    for slot in range(slots):
        items[slot] = whole[1][size, slot] if slot < size else -1
    return whole[0][size] > -math.inf


@kernel
def _revenue(
    attraction: Array,
    payoffs: Array,
    groups: Array,
    dissimilarity: float,
    outside: float,
    items: Array,
) -> float:
    worth, total = 0.0, outside if items[0] >= 0 else 1.0
    for item in items:
        if item >= 0:
            scale, mass = 0.0, 0.0
            for other in items:
                if other >= 0 and groups[other] == groups[item]:
                    scale = max(scale, attraction[other])
            for other in items:
                if other >= 0 and groups[other] == groups[item]:
                    mass += (attraction[other] / scale) ** (1 / dissimilarity)
            sharpened = (attraction[item] / scale) ** (1 / dissimilarity)
            odds = scale * mass ** (dissimilarity - 1) * sharpened
            worth, total = worth + odds * payoffs[item], total + odds
    return worth / total


@kernel
def _culprit(allowed: Allowed, required: Array, items: Array) -> int:
    """An item of the offer that breaks a rule, and is not required; -1 if there is none."""
    taken, count = np.empty_like(items), 0
    for first in (True, False):
        for item in items:
            if item >= 0 and required[item] == first:
                if rival_of(allowed, item, taken, count) != FITS:
                    return item
                taken[count], count = item, count + 1
    return -1


@kernel
def _own_groups(groups: Array) -> Array:
    """Each item of group -1 gets one of its own."""
    own = groups.copy()
    for item, group in enumerate(groups):
        own[item] = -(2**63) + 1 + item if group == -1 else group
    return own


@kernel
def _cuts_across(groups: Array, categories: Array) -> bool:
    order = _sorted_by(np.arange(len(categories)), groups)
    for i in range(1, len(order)):
        if (
            groups[order[i]] == groups[order[i - 1]]
            and categories[order[i]] != categories[order[i - 1]]
        ):
            return True
    return False


@kernel
def _best_nested(
    attraction: Array, payoffs: Array, groups: Array, dissimilarity: float,
    items: Array, allowed: Allowed,
) -> None:  # fmt: skip
    """Starts from the plain logit's offer, and raises the level.

    Tables know nothing of repeated ids, or of caps that cut across groups. If their offer breaks
    such a rule, the search branches: the item to blame is either barred or required.
    """
    trial = np.empty_like(items)
    if math.isnan(search(attraction, payoffs, 0.0, items, trial, np.empty(len(items)), allowed)):
        items.fill(-1)  # Any allowed offer will do.
        for first in (True, False):
            for item in range(len(attraction)):
                count = (items >= 0).sum()
                needed = len(allowed.required) > 0 and allowed.required[item]
                wanted = needed == first and attraction[item] > 0 and count < len(items)
                if wanted and rival_of(allowed, item, items, count) == FITS:
                    items[count] = item
    best = _revenue(attraction, payoffs, groups, dissimilarity, allowed.outside, items)
    size = (items >= 0).sum()
    cuts_across = _cuts_across(groups, allowed.categories)
    categories = allowed.categories[:0] if cuts_across else allowed.categories
    forced = allowed.required if len(allowed.required) else np.zeros(len(attraction), np.bool_)
    branches = [(attraction, forced)]
    for _ in range(_MOST_BRANCHES):
        if not branches:
            break
        left, required = branches.pop()
        rules = Allowed(categories, required, groups, *allowed[3:])
        if not _best_at(left, payoffs, above(best, 1.0), dissimilarity, size, rules, trial):
            continue
        revenue = _revenue(attraction, payoffs, groups, dissimilarity, allowed.outside, trial)
        if not revenue > above(best, 0.5):
            continue
        item = _culprit(allowed, required, trial)
        if item < 0:
            best = revenue
            for slot in range(len(items)):
                items[slot] = trial[slot]
            branches.append((left, required))
            continue
        barred, rest, more = left.copy(), left.copy(), required.copy()
        barred[item], more[item] = 0.0, True
        taken = np.flatnonzero(more)
        for other in range(len(rest)):
            rest[other] *= more[other] or rival_of(allowed, other, taken, len(taken)) == FITS
        if rival_of(allowed, item, np.flatnonzero(required), len(taken) - 1) == FITS:
            branches.append((rest, more))
        branches.append((barred, required))
    by_gain(attraction, payoffs, best, items)


@kernel
def best_nested_offers(
    utilities: Array, rewards: Array, mask: Array, limits: Limits, ids: Array,
    positions: Array | None, items: Array, groups: Array, similarity: Array,
) -> bool:  # fmt: skip
    """As `best_offers`, with `groups` `[requests, N]` and a `similarity` for each request."""
    candidates = utilities.shape[2]
    attraction = np.empty(candidates)
    payoffs = np.empty(candidates)
    shown = np.empty(candidates, np.bool_)
    for row in range(len(utilities)):
        allowed, own = allowed_for(limits, ids, row), _own_groups(groups[row])
        if not (
            read_request(rewards, mask, row, payoffs, shown)
            and can_hold(allowed, shown, items.shape[2])
        ):
            return False
        for draw in range(utilities.shape[1]):
            if not to_attraction(utilities[row, draw], shown, attraction):
                return False
            offer = items[row, draw]
            _best_nested(attraction, payoffs, own, 1 - similarity[row], offer, allowed)
            if positions is not None:
                into_slots(offer.copy(), (offer >= 0).sum(), positions[row, draw], offer)
    return True
