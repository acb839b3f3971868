"""`CertifiedUCB` and `Guarded`."""

from typing import Any

import numpy as np
import torch

from torch_mnlb._checks import MAX_MAGNITUDE
from torch_mnlb.core.shortcuts.base import FlatAnswer, FlatRequest, Shortcut, insist
from torch_mnlb.estimators.certified import REVISIT_AGES
from torch_mnlb.estimators.omd import POOLED_ROUNDS
from torch_mnlb.functional import regret
from torch_mnlb.kernels.arrays import DeclinedError, per_item
from torch_mnlb.offers.offer import Offer

_AGES = np.array(REVISIT_AGES)
_ELLIPSOID = ("weight", "root", "radius", "rejected")
_REGION = ("weight", "hessian", "linear", "level", "root", "radius", "rejected")
_GUARD = (
    regret.TOLERANCE,
    regret.LARGEST_SWAP_UTILITY,
    regret.JOINT_DAMPING,
    regret.JOINT_PASSES,
    regret.SWAP_PASSES,
)


class CertifiedShortcut(Shortcut):
    def select(self, agent: Any, request: FlatRequest, scores: Any, ids: Any) -> Offer:
        insist(scores is None and ids is None)
        region, given = agent.estimator, (request.features, request.rewards, request.mask)
        state, result = region.arrays(_ELLIPSOID), (request.items, request.offered)
        insist(
            request.kernels.select_certified(
                *given, MAX_MAGNITUDE, _bounds(region), *state, *result
            )
        )
        return request.offer()

    def update(self, agent: Any, answer: FlatAnswer) -> None:
        region = agent.estimator
        recent, state = region.recent, region.arrays(_REGION)
        ring = recent.arrays(("differences", "offsets", "weights", "anchors"), axis=1)
        insist(ring[1].shape[-1] == answer.items.shape[1] + 1)
        sound = not state[-1].any()
        insist(
            answer.kernels.update_certified(
                answer.features,
                answer.items,
                answer.choice,
                MAX_MAGNITUDE,
                _bounds(region),
                POOLED_ROUNDS,
                _AGES,
                region.predictor.arrays(("weight", "hessian", "root")),
                state,
                ring + recent.arrays(("seen",), batched=False),
            )
        )
        if sound and state[-1].any():
            region.warn_of_rejection()


class GuardedShortcut(CertifiedShortcut):
    def select(self, agent: Any, request: FlatRequest, scores: Any, ids: Any) -> Offer:
        proposer, region = agent.proposer, agent.estimator
        insist(proposer.shortcut is not None and proposer.capacity == agent.capacity)
        random = request.random
        proposer.shortcut.select(proposer, request, scores, ids)
        bound, overruled = np.empty(len(request.items)), np.empty(len(request.items), np.bool_)
        harmless = agent.harmless.numpy().ravel()
        given = request.features, request.rewards, request.mask, agent.slack, harmless, _GUARD
        result = request.items, request.offered, bound, overruled
        if not request.kernels.vet(*given, _bounds(region), *region.arrays(_ELLIPSOID), *result):
            if random is not None:
                random.advance(-1)  # the reference makes the same draw again
            raise DeclinedError
        return request.offer(
            scores=request.of_offered(per_item(scores, request.shape, torch.float64)),
            ids=request.of_offered(per_item(ids, request.shape, torch.int64)),
            regret_bound=request.tensor(bound),
            overruled=request.tensor(overruled),
        )


def _bounds(region: Any) -> tuple[float, float]:
    return region.norm_bound, region.intercept_bound
