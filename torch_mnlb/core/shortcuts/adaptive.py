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

# The kernels take what the learners believe, and then what they have seen.
_STATE = (
    *("mean", "root", "information", "pull", "signal", "losses"),
    *("clock", "origin", "count", "moments", "scored", "score_shift"),
)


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
                *effects.arrays(("evidence",), axis=1),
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
        state = _state(ensemble, effects)
        insist(not agent.positions or answer.items.shape[1] <= ensemble.slots)
        given, outside = (answer.features, answer.items), agent.outside_option
        insist(answer.kernels.takes_answers(scores, MAX_MAGNITUDE, state[-1]))
        insist(answer.kernels.answered_slots(*given, answer.choice, outside, MAX_MAGNITUDE, slots))
        if len(ids):
            ids = effects.register(ids, answer.items >= 0, agent._buffers["rounds"].item())
        state += effects.arrays(("evidence",), axis=1)  # which registering may have replaced
        answer.kernels.update_adaptive(*given, slots, outside, scores, ids, POOLED_ROUNDS, *state)


def _state(ensemble: Any, effects: Any) -> tuple[Any, ...]:
    own, learners = ensemble.arrays(_STATE), ensemble._buffers["learners"].numpy()
    return kernel_constants(), learners, own[:6] + effects.arrays(("sums",)), own[6:]


@functools.cache
def kernel_constants() -> Array:
    """In the order that `kernels.adaptive_prior` names."""
    c = constants
    spreads = *c.LEVEL_SPREAD, *c.FEATURE_SPREAD, *c.ITEM_SPREAD, *c.ITEM_SPREAD_RANGE
    priors = c.TRUST_SPREAD, c.SLOT_SPREAD, c.GUESS_WEIGHT, c.ITEM_YARDSTICK
    return np.array(
        [*spreads, *priors, c.LOSS_MEMORY, c.SETTLED, c.MOST_STEPS, c.LARGEST_ITEM_MOVE]
    )
