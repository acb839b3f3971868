"""Optimism over a confidence set that is valid at all times, in constant time."""

from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb.agents.certified_rounds import CertifiedRound
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.compiled import Round
from torch_mnlb.core.linear import LinearAgent, Options
from torch_mnlb.estimators import CertifiedSet
from torch_mnlb.exploration import Intervals


class CertifiedUCB(LinearAgent):
    """Needs ‖w*‖ ≤ `norm_bound` and nothing else: no warm-up and no tuning. See `CertifiedSet`.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        delta: the chance that the bounds ever fail.
        intercept: learn the base rate too, which is assumed to lie within ±`intercept_bound`.
    """

    estimator: CertifiedSet

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        delta: float = 0.05,
        intercept: bool = False,
        intercept_bound: float = 10.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.estimator = CertifiedSet(
            dim,
            norm_bound,
            delta,
            intercept=intercept,
            intercept_bound=intercept_bound,
            **self.placement,
        )

    @exclusive
    @torch.no_grad()
    def revenue_interval(
        self, features: Tensor, rewards: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Certified bounds `[...]` on the revenue of offering all unmasked `features` `[..., K,
        d]`.
        """
        return self.estimator.revenue_interval(features, rewards, mask)

    def diagnostics(self) -> dict[str, Tensor]:
        rejected = self.estimator.rejected
        radius = self.estimator.radius.masked_fill(rejected, 1.0)
        return {"confidence_radius": radius, "rejected": rejected.to(self.dtype)}

    def intervals(self, features: Tensor) -> Intervals:
        return self.estimator.intervals(self.estimator.terms.design(features))

    def _compile(self) -> Round:
        return CertifiedRound(self, self.estimator)
