"""Hands `Adaptive`'s state and arguments to its kernels. Anything unusual is declined."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_mnlb._constants import POOLED_ITEMS, TAIL_FREEDOM
from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.estimators.adaptive import Filter
from torch_mnlb.estimators.adaptive.id_table import IdTable
from torch_mnlb.estimators.adaptive.review import review
from torch_mnlb.kernels import Array, groups
from torch_mnlb.kernels.arrays import decline_unless, per_item, per_request
from torch_mnlb.offers import Call, Offer


class _Held(NamedTuple):
    """Arrays on the memory of a `Filter`, checked once."""

    learned: groups.AdaptiveState
    items_touched: Array
    users_touched: Array


def select(
    state: Filter,
    request: FlatRequest,
    random: RandomSource | None,
    radius: float,
    takes_unknowns: bool,
) -> None:
    kernels, (features, rewards, mask) = request.kernels, request.requests
    (count, candidates, dim), slots = features.shape, request.offers.items.shape[2]
    learned = _held(state, request.agent.batch_shape, dim).learned
    scores, ids, alike, user = _given(state, request.call, request.shape, learned)
    size = learned.belief.mean.shape[1]
    decline_unless(not state.slots or slots <= size - dim - 2)
    values = TAIL_FREEDOM + size - 1 + (len(ids) and candidates)
    noise = request.noise(random, values, dtype=np.float32)
    given = groups.GivenArrays(
        scores, ids, user, state.items.index.places, state.users.index.places, takes_unknowns
    )
    each, shares = (count, len(noise)), np.empty((2, count))
    drawn = groups.Drawn(
        np.empty((*each, candidates)),
        np.empty((*each, state.slots and slots)),
        np.empty(count),
        shares,
    )
    draw = kernels.draw_utilities_single if features.itemsize == 4 else kernels.draw_utilities
    unusual = draw(
        request.requests,
        given,
        groups.Draws(noise, radius, state.items.index.count),
        learned,
        drawn,
    )
    decline_unless(unusual >= 0)
    items = request.offers.items
    asked = drawn.utilities, rewards, mask, request.limits(), ids, drawn.positions, items
    if len(alike) and drawn.similarity.any():
        decline_unless(kernels.best_nested_offers(*asked, alike, drawn.similarity))
    else:
        decline_unless(kernels.best_offers(*asked))
    request.carried = groups.ItemValues(scores, ids, alike)
    if len(user):
        request.extras["user"] = user[:, 0].copy()
    if unusual > 0:
        request.extras |= {"unknown_share": shares[0], "clipped_share": shares[1]}


def update(state: Filter, answer: FlatAnswer, now: int, takes_unknowns: bool) -> None:
    kernels, answers, batch = answer.kernels, answer.answers, answer.batch_shape
    count, slots, dim = answers.features.shape
    held = _held(state, batch, dim)
    scores, ids, alike, user = _given(state, answer.offer, answer.shape, held.learned)
    columns, chosen = np.empty((count, slots, dim + 1)), np.empty(count, np.int64)
    shares = per_item(answer.offer.unusual(), (*answer.shape[:-1], 2), torch.float64)
    decline_unless(not state.slots or slots <= state.slots)
    decline_unless(kernels.read_answers(answers, scores, takes_unknowns, columns, chosen))

    def rows_of(table: IdTable, touched: Array, keys: Array, counted: Array) -> Array:
        nonlocal held
        rows = np.empty(keys.shape, np.int64)
        if not kernels.touch(table.index.places, keys, counted, now, touched, rows):
            rows = table.register(torch.from_numpy(keys), torch.from_numpy(counted), now).numpy()
            held = _held(state, batch, dim)  # a table may have grown
        return rows

    rows = rows_of(state.items, held.items_touched, ids, answers.items >= 0) if len(ids) else ids
    users = rows_of(state.users, held.users_touched, user, user != -1) if len(user) else user
    seen = groups.AnswerBatch(
        columns,
        answers.items,
        rows,
        users,
        alike,
        chosen,
        shares,
        len(scores) > 0,
        answers.outside_option,
    )
    # The kernel stops where a review is due, which is rare enough to be left to torch.
    start, stride = -1, math.prod(batch) * max(POOLED_ITEMS // slots, 1)
    while (start := kernels.update_adaptive(seen, start, held.learned)) < count:
        upcoming = torch.from_numpy(columns[start : start + stride]).unflatten(0, (-1, *batch))
        with torch.inference_mode():
            review(state, upcoming.movedim(0, -3).flatten(-3, -2))


def _given(
    state: Filter, source: Call | Offer, shape: tuple[int, ...], learned: groups.AdaptiveState
) -> tuple[Array, Array, Array, Array]:
    """A call that lacks what the agent has learned with is left to torch, which warns."""
    decline_unless(source.scores is not None or not learned.columns.sums[0, 0, -1])
    decline_unless(source.ids is not None or not state.items.index.count)
    return (
        per_item(source.scores, shape, torch.float64),
        per_item(source.ids, shape, torch.int64),
        per_item(source.groups, shape, torch.int64),
        per_request(source.user, shape),
    )


def _held(state: Filter, batch: tuple[int, ...], dim: int) -> _Held:
    items, users = state.items, state.users
    parts = state.ranges, items, users
    held = state.view(_Held, (batch, dim, state.slots), parts, lambda: _checked(state, batch, dim))
    decline_unless(items.index.count < len(held.items_touched))
    decline_unless(users.index.count < len(held.users_touched))
    return held


def _checked(state: Filter, batch: tuple[int, ...], dim: int) -> _Held:
    belief = state.arrays(groups.FilterState, batch, dim + 3 + max(state.slots - 1, 0))
    items, users = (
        table.arrays(groups.TableState, batch, 0) for table in (state.items, state.users)
    )
    widths = belief.tastes.shape[1], items.evidence.shape[2], users.evidence.shape[2]
    decline_unless(widths == (dim + 1, 4, 2 * dim + 2))
    columns = state.ranges.arrays(groups.RangesState, batch, dim + 1)
    learned = groups.AdaptiveState(belief, columns, items.evidence, users.evidence)
    return _Held(learned, items.touched, users.touched)
