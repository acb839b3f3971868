"""What the agents around an `RSOMD` estimate share: their round in kernels."""

import numpy as np

from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.omd import RSOMD, DescentOptions
from torch_mnlb.exploration import Optimism, Sampling
from torch_mnlb.kernels.constants import MAX_MAGNITUDE
from torch_mnlb.kernels.groups import Descent, Gaussian

_NO_NOISE = np.empty((0, 0, 0))


class MirrorDescentAgent(LinearAgent):
    estimator: RSOMD
    exploration: Optimism

    def descent_options(self, pool: int, intercept: bool) -> DescentOptions:
        kept = self.forgetting
        return {"forgetting": kept, "pool": pool, "intercept": intercept, **self.placement}

    def largest_norm_in_kernel(self) -> float:
        """Features of this norm or more are left to the torch path."""
        return MAX_MAGNITUDE

    def select_in_kernel(self, request: FlatRequest, random: RandomSource | None) -> bool:
        rule, estimator, call = self.exploration, self.estimator, request.call
        if rule.clip or not self.outside_option or call.has_more_than_features:
            return False
        size = self.dim + estimator.intercept
        noise = request.noise(random, size, rule.draws) if isinstance(rule, Sampling) else _NO_NOISE
        state = estimator.arrays(Gaussian, self.batch_shape, size)
        radius = rule.radius_after(self.rounds) if callable(rule.radius) else rule.radius
        limit = self.largest_norm_in_kernel()
        select, requests, offers = request.kernels.select_linear, request.requests, request.offers
        if not (draws := request.further_draws):
            return select(requests, state, radius, noise, limit, offers)
        each = zip(np.split(noise, draws), np.split(offers.items, draws), strict=True)
        return all(
            select(requests, state, radius, part, limit, offers._replace(items=items))
            for part, items in each
        )

    def update_in_kernel(self, answer: FlatAnswer) -> bool:
        omd, limit = self.estimator, self.largest_norm_in_kernel()
        state = omd.arrays(Gaussian, self.batch_shape, self.dim + omd.intercept)
        settings = Descent(omd.step_size, omd.norm_bound or 0.0, omd.forgetting, omd.pool)
        return answer.kernels.update_linear(answer.answers, limit, state, settings)
