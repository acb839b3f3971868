"""Optimism over a confidence set that is valid at all times, in constant time."""

from types import NoneType
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.agent import exclusive
from torch_mnlb.core.flat import FlatAnswer, FlatRequest
from torch_mnlb.core.linear import LinearAgent, Options
from torch_mnlb.estimators import CertifiedSet
from torch_mnlb.exploration import Intervals
from torch_mnlb.kernels import mirrored
from torch_mnlb.kernels.arrays import is_small
from torch_mnlb.kernels.groups import Gaussian, Region, Ring


@mirrored(estimator=CertifiedSet, exploration=NoneType)
class CertifiedUCB(LinearAgent):
    """Needs ‖w*‖ ≤ `norm_bound` and nothing else: no warm-up and no tuning. See `CertifiedSet`.

    Args:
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

    @property
    def weight(self) -> Tensor:
        return self.estimator.predictor.weight[..., : self.dim]

    @property
    def intercept(self) -> Tensor | None:
        return self.estimator.predictor.weight[..., -1] if self.estimator.intercept else None

    @exclusive
    @torch.no_grad()
    def revenue_interval(
        self, features: Tensor, rewards: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Certified bounds on the expected revenue of the assortment `features` `[..., K, d]`."""
        return self.estimator.revenue_interval(features, rewards, mask)

    def diagnostics(self) -> dict[str, Tensor]:
        rejected = self.estimator.rejected
        radius = self.estimator.radius.masked_fill(rejected, 1.0)
        return {"confidence_radius": radius, "rejected": rejected.to(self.dtype)}

    def intervals(self, features: Tensor) -> Intervals:
        return self.estimator.intervals(self.estimator.extended(features))

    def select_in_kernel(self, request: FlatRequest, random: RandomSource | None) -> bool:
        if request.call.has_more_than_features or not self._fits_a_kernel(request):
            return False
        estimator = self.estimator
        region = estimator.arrays(Region, self.batch_shape, self.dim + estimator.intercept)
        given = request.in_double(), region, estimator.bounds
        return request.kernels.select_certified(*given, request.offers)

    def _fits_a_kernel(self, request: FlatRequest) -> bool:
        is_free = request.call.rules is None and self.outside_option
        return is_free and is_small(request.requests.features)

    def update_in_kernel(self, answer: FlatAnswer) -> bool:
        if not is_small(answer.answers.features):
            return False
        estimator = self.estimator
        sizes = self.batch_shape, self.dim + estimator.intercept
        forecast = estimator.predictor.arrays(Gaussian, *sizes)
        region = estimator.arrays(Region, *sizes)
        ring = estimator.recent.arrays(Ring, *sizes)
        was_sound, bounds = not region.rejected.any(), estimator.bounds
        learned = answer.kernels.update_certified(answer.answers, forecast, region, bounds, ring)
        if was_sound and region.rejected.any():
            estimator.warn_of_rejection()
        return learned
