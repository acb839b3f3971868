"""`Adaptive`."""

import functools
from typing import Any

import numpy as np
import torch

from torch_mnlb._checks import MAX_MAGNITUDE
from torch_mnlb.core.shortcuts.base import FlatAnswer, FlatRequest, Shortcut, insist
from torch_mnlb.estimators.adaptive import constants
from torch_mnlb.estimators.omd import POOLED_ROUNDS
from torch_mnlb.kernels.arrays import Array, per_item
from torch_mnlb.offers.offer import Offer

_BELIEFS = ("mean", "root", "information", "pull", "signal", "losses")
_SEEN = ("clock", "origin", "count", "moments", "scored", "score_shift")


class AdaptiveShortcut(Shortcut):
    def select(self, agent: Any, request: FlatRequest, scores: Any, ids: Any) -> Offer:
        insist(agent.outside_option)
        ensemble, random = agent._modules["estimator"], request.random
        effects = ensemble._modules["items"]
        scores = per_item(scores, request.shape, torch.float64)
        ids = per_item(ids, request.shape, torch.int64)
        drawn = constants.TAIL_FREEDOM + ensemble.size + ids.shape[1]
        insist(
            request.kernels.select_adaptive(
                request.features,
                request.rewards,
                request.mask,
                scores,
                effects.find(ids.ravel().tolist()).reshape(ids.shape),
                random.normal_array((len(request.features), drawn)),
                agent.radius,
                constants.TAIL_FREEDOM,
                MAX_MAGNITUDE,
                len(effects),
                *_state(ensemble, effects),
                np.empty(agent.capacity if agent.positions else 0),
                request.items,
                request.offered,
            )
        )
        random.advance()
        return request.offer(scores=request.of_offered(scores), ids=request.of_offered(ids))

    def update(self, agent: Any, answer: FlatAnswer) -> None:
        ensemble, offer = agent._modules["estimator"], answer.offer
        effects, slots = ensemble._modules["items"], np.empty(len(answer.items), np.int64)
        scores = per_item(offer.scores, answer.shape, torch.float64)
        ids = per_item(offer.ids, answer.shape, torch.int64)
        _, _, count, _, scored, _ = ensemble.arrays(_SEEN)
        # The first answers, and scores that come or go, are left to the reference.
        insist(all(count.tolist()) and set(scored.tolist()) == {len(scores) > 0})
        insist(not len(scores) or np.abs(scores).max() <= MAX_MAGNITUDE)
        insist(not agent.positions or answer.items.shape[1] <= ensemble.slots)
        given = answer.features, answer.items
        outside = agent.outside_option
        insist(answer.kernels.answered_slots(*given, answer.choice, outside, MAX_MAGNITUDE, slots))
        if len(ids):
            now = agent.arrays(("rounds",), batched=False)[0].item()
            ids = effects.register(ids, answer.items >= 0, now)
        state = _state(ensemble, effects)
        answer.kernels.update_adaptive(*given, slots, outside, scores, ids, POOLED_ROUNDS, *state)


def _state(ensemble: Any, effects: Any) -> tuple[Any, ...]:
    return (
        kernel_constants(),
        ensemble.arrays(("learners",), batched=False)[0][0],
        ensemble.arrays(_BELIEFS) + effects.arrays(("sums",)),
        ensemble.arrays(_SEEN),
        effects.arrays(("evidence",), axis=1)[0],
    )


@functools.cache
def kernel_constants() -> Array:
    """In the order that `kernels.adaptive_prior` names."""
    c = constants
    spreads = *c.LEVEL_SPREAD, *c.FEATURE_SPREAD, *c.ITEM_SPREAD, *c.ITEM_SPREAD_RANGE
    priors = c.TRUST_SPREAD, c.SLOT_SPREAD, c.GUESS_WEIGHT, c.ITEM_YARDSTICK
    return np.array(
        [*spreads, *priors, c.LOSS_MEMORY, c.SETTLED, c.MOST_STEPS, c.LARGEST_ITEM_MOVE]
    )
