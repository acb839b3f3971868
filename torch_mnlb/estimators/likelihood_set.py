"""The likelihood-ratio confidence set of OFU-M²NL."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._state import Placement
from torch_mnlb.estimators.likelihood_set_solver import Needed, OptimismSolver
from torch_mnlb.estimators.mle import MLE
from torch_mnlb.model.rounds import Expansion, Rounds


class LikelihoodSet(MLE):
    """{w : ‖w‖ ≤ B, L(w) - L(ŵ) ≤ γ²} around the MLE ŵ in the ball. `radius_scale` scales γ.

    B is `norm_bound`. With probability 1 - `delta` the set holds the true weights at all times.
    """

    norm_bound: float
    diameter: Tensor  # The largest distance between two options of one round.

    def __init__(
        self,
        dim: int,
        norm_bound: float,
        delta: float = 0.05,
        radius_scale: float = 1.0,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, checks.positive("norm_bound", norm_bound), **placement)
        self.delta = checks.positive("delta", delta, at_most=1)
        self.radius_scale = checks.positive("radius_scale", radius_scale)
        self._keep(diameter=self._zeros())

    @property
    def radius(self) -> float:
        """γ, from the lemma on the MLE confidence set in Lee and Oh (2025)."""
        growth = 4 * math.e * self.norm_bound * int(self.history.length) / self.dim
        squared = -math.log(self.delta) + self.dim * math.log(max(math.e, growth))
        return self.radius_scale * math.sqrt(squared)

    def learn(self, rounds: Rounds) -> None:
        super().learn(rounds)
        if rounds.offsets.numel():
            rows = rounds.listed(self.batch_shape).differences
            distances = torch.cdist(rows, rows).amax((0, -1, -2))
            self.diameter.copy_(torch.maximum(self.diameter, distances))

    def optimistic_utilities(
        self, features: Tensor, mask: Tensor | None = None, needed: Needed | None = None
    ) -> Tensor:
        """max xᵀw over the set, for features `[*requests, *batch_shape, N, d]`; 0 where masked.

        `needed(lower, upper)` may tell, from bounds on all of them, which ones still matter. The
        others are returned as they stand, somewhere between their bounds.
        """
        features, shown = self._checked(features, mask)
        if not features.numel():
            return features.sum(-1)
        at_mle = Expansion(self.loss, self.gradient, self.hessian)
        limits = self.diameter, self.radius**2, self.norm_bound
        solver = OptimismSolver(self.history.columns, self.weight, at_mle, *limits)
        return solver.solve(features, shown, needed)
