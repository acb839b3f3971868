"""OFU-M²NL (Lee and Oh 2025, algorithm 3)."""

import math
from functools import partial
from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _linalg as linalg
from torch_mnlb.core.linear import LinearAgent, Options
from torch_mnlb.estimators import LikelihoodSet
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional import expected_revenue
from torch_mnlb.functional.assortment import Search
from torch_mnlb.functional.dinkelbach import offered
from torch_mnlb.offers import Request


class OFUM2NL(LinearAgent):
    """Optimism over the likelihood-ratio set around the MLE. Time a round grows linearly."""

    estimator: LikelihoodSet

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        delta: float = 0.05,
        radius_scale: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.estimator = LikelihoodSet(dim, norm_bound, delta, radius_scale, **self.placement)

    def diagnostics(self) -> dict[str, Tensor]:
        return {"confidence_radius": self._zeros() + self.estimator.radius}

    def intervals(self, features: Tensor) -> Intervals:
        upper, opposite = self.estimator.optimistic_utilities(torch.stack([features, -features]))
        return linalg.utilities(features, self.weight), -opposite, upper

    def utilities(self, request: Request, generator: torch.Generator | None) -> Tensor:
        # Rules can make a lower utility the better one, so under them every item is solved.
        needed = partial(self._undecided, request) if request.rules is None else None
        return self.estimator.optimistic_utilities(request.features, request.mask, needed)

    def _undecided(self, request: Request, lower: Tensor, upper: Tensor) -> Tensor:
        """The items that may still be offered, in the requests whose offer is still open.

        The offer is the K largest positive exp(u)(r - R) at the best revenue R, and R never falls
        when a utility rises. So bounds on the utilities bound every such score.
        """
        bounds = torch.stack([lower, upper])
        rewards = torch.ones_like(lower) if request.rewards is None else request.rewards.to(lower)
        rewards = (rewards if request.mask is None else rewards * request.mask).expand_as(bounds)
        items = Search(rewards, request.capacity).best(bounds)
        revenue = expected_revenue(offered(bounds, items), offered(rewards, items), items >= 0)
        if request.rewards is None:
            revenue.zero_()  # Equal rewards rank by utility at any level.
        level = revenue.flip(0).unsqueeze(-1) * (1 - 1e-12)  # A revenue may round up to a reward.
        log_gains = bounds + (rewards - level).relu().log()
        least, most = pad(log_gains, (0, request.capacity), value=-math.inf)
        bar = least.topk(request.capacity).values[..., -1:]
        out = (most < bar) | most.isneginf()
        within = least > most.topk(request.capacity + 1).values[..., -1:]
        return (~out & ~(out | within).all(-1, keepdim=True))[..., : -request.capacity]
