"""What the agents around an `RSOMD` estimate share: their round in kernels."""

import numpy as np
import torch

from torch_mnlb._constants import MAX_MAGNITUDE
from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.omd import RSOMD, DescentOptions
from torch_mnlb.exploration import Optimism, Sampling
from torch_mnlb.functional import Rules
from torch_mnlb.kernels.arrays import LARGEST_WITHOUT_WIDTHS, is_small
from torch_mnlb.kernels.dispatch import kernels_for
from torch_mnlb.kernels.groups import Descent, Gaussian
from torch_mnlb.offers.shortlist import SHORTLISTED_FROM

_NO_NOISE = np.empty((0, 0, 0, 0))


class MirrorDescentAgent(LinearAgent):
    estimator: RSOMD
    exploration: Optimism

    def descent_options(self, pool: int, intercept: bool) -> DescentOptions:
        kept = self.forgetting
        return {"forgetting": kept, "pool": pool, "intercept": intercept, **self.placement}

    def warm_up_kernels(self) -> None:
        super().warm_up_kernels()
        if kernels_for(self, self.on_cpu, self.dtype):
            features = torch.zeros(*self.batch_shape, 2, self.dim, device=self.device)
            self.rebuilt().select(features, rules=Rules(fill=True))

    def largest_norm_in_kernel(self) -> float:
        """Features of this norm or more are left to the torch path."""
        return MAX_MAGNITUDE

    def select_in_kernel(self, request: FlatRequest, random: RandomSource | None) -> bool:
        rule, estimator, call = self.exploration, self.estimator, request.call
        candidates, size = request.shape[-1], self.dim + estimator.intercept
        if rule.clip or call.has_more_than_features or candidates * size > LARGEST_WITHOUT_WIDTHS:
            return False
        if isinstance(rule, Sampling):
            noise = request.noise(random, size, rule.draws)
        elif candidates < SHORTLISTED_FROM:
            noise = _NO_NOISE
        else:
            return False
        state = estimator.arrays(Gaussian, self.batch_shape, size)
        radius = rule.radius_after(self.rounds) if callable(rule.radius) else rule.radius
        rest = state, radius, noise, self.largest_norm_in_kernel(), request.offers
        if call.rules is None and self.outside_option:
            return request.kernels.select_linear(request.in_double(), None, *rest)
        return request.kernels.select_linear_limited(request.in_double(), request.limits(), *rest)

    def update_in_kernel(self, answer: FlatAnswer) -> bool:
        if not is_small(answer.answers.features):
            return False
        omd, limit = self.estimator, self.largest_norm_in_kernel()
        state = omd.arrays(Gaussian, self.batch_shape, self.dim + omd.intercept)
        settings = Descent(omd.step_size, omd.norm_bound or 0.0, omd.forgetting, omd.pool)
        return answer.kernels.update_linear(answer.answers, limit, state, settings)
