"""Agents that are an `RSOMD` estimator with `Optimism` or `Sampling`."""

import math
from typing import Any

import numpy as np

from torch_mnlb._checks import MAX_MAGNITUDE
from torch_mnlb.core.shortcuts import on_device
from torch_mnlb.core.shortcuts.base import FlatAnswer, FlatRequest, Shortcut, insist
from torch_mnlb.estimators import RSOMD
from torch_mnlb.exploration import Optimism, Sampling
from torch_mnlb.offers.offer import Offer

_NO_NOISE, _NO_RIDGE = np.empty((0, 0, 0)), np.empty(0)


class LinearShortcut(Shortcut):
    def limit(self, agent: Any) -> float:
        """Features with a larger norm are left to the reference."""
        return MAX_MAGNITUDE

    def select(self, agent: Any, request: FlatRequest, scores: Any, ids: Any) -> Offer:
        rule, estimator = agent.exploration, agent._modules["estimator"]
        insist(_is_plain(agent) and scores is None and ids is None)
        noise, random = _NO_NOISE, None
        if type(rule) is Sampling:
            random = request.random
            noise = random.normal_array((len(request.features), estimator.size, rule.draws))
        radius = float(rule.radius_after(agent._buffers["rounds"]))
        given = request.features, request.rewards, request.mask
        state = estimator.arrays(("weight", "root"))
        result = request.items, request.offered
        insist(
            request.kernels.select_linear(*given, *state, radius, noise, self.limit(agent), *result)
        )
        if random is not None:
            random.advance()
        return request.offer()

    def limit_on_device(self, agent: Any, learning: bool) -> Any:
        return MAX_MAGNITUDE

    def select_on_device(self, agent: Any, *arguments: Any) -> Offer:
        insist(_is_plain(agent))
        features, rewards, mask, random = arguments
        return on_device.select(
            agent, features, rewards, mask, random, self.limit_on_device(agent, False)
        )

    def update_on_device(self, agent: Any, offer: Any, choice: Any) -> None:
        insist(type(agent.estimator) is RSOMD)
        on_device.update(agent, offer, choice, self.limit_on_device(agent, True))

    def update(self, agent: Any, answer: FlatAnswer) -> None:
        estimator = agent._modules["estimator"]
        insist(type(estimator) is RSOMD)
        insist(
            answer.kernels.update_linear(
                answer.features,
                answer.items,
                answer.choice,
                bool(agent.outside_option),
                self.limit(agent),
                estimator.step_size,
                estimator.norm_bound or 0.0,
                estimator.forgetting,
                estimator.pool,
                *estimator.arrays(("weight", "hessian", "root")),
                estimator._buffers["ridge"].numpy() if estimator.forgetting < 1 else _NO_RIDGE,
            )
        )


class PlanningShortcut(LinearShortcut):
    """OFU-MNL++ with practical constants, for features too short to call for a warm-up round."""

    def limit(self, agent: Any) -> float:
        warm_up = agent._modules["warm_up"]
        insist(agent.constants == "practical")
        reach = warm_up._buffers["largest_width"].item() * agent.threshold
        return math.sqrt(max(max(reach, 1 / MAX_MAGNITUDE) ** -2 - warm_up.intercept, 0))

    def limit_on_device(self, agent: Any, learning: bool) -> Any:
        insist(agent.constants == "practical")
        reach = (agent.warm_up.largest_width * agent.threshold).clamp_min(1 / MAX_MAGNITUDE)
        limit = (reach**-2 - int(agent.warm_up.intercept)).relu().sqrt()
        return limit * (agent.warm_up.restricted == 0) if learning else limit

    def update(self, agent: Any, answer: FlatAnswer) -> None:
        insist(not agent._modules["warm_up"]._buffers["restricted"].item())
        super().update(agent, answer)


def _is_plain(agent: Any) -> bool:
    rule = agent.exploration
    built_in = type(rule) in (Optimism, Sampling) and type(agent._modules["estimator"]) is RSOMD
    return built_in and rule.clip is None and bool(agent.outside_option)
