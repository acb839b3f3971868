"""OFU-MNL+ (Lee and Oh 2024), the constant-time baseline."""

import math
from collections.abc import Sequence
from typing import Unpack

from torch_mnlb import _checks as checks
from torch_mnlb.core.linear import Options
from torch_mnlb.core.mirror_descent import MirrorDescentAgent
from torch_mnlb.estimators import RSOMD
from torch_mnlb.exploration import Optimism


class OFUMNLPlus(MirrorDescentAgent):
    """RS-OMD over the ball with no warm-up. The published constants are for B = 1.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        delta: the chance that the confidence set ever misses the true weights.
        radius_scale: multiplies the radius.
        radius, step_size: fixed values in place of the published β and η.
        regularization: λ: "published", a number, or `None` for the practical (d+2)/B².
        freeze_radius, clip: keep the first round's radius, and clip the optimistic utilities to a
            range, as the authors' code does.
    """

    norm_bound: float

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        delta: float = 0.05,
        radius_scale: float = 1.0,
        radius: float | None = None,
        step_size: float | None = None,
        regularization: float | str | None = "published",
        freeze_radius: bool = False,
        clip: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.delta = checks.positive("delta", delta, at_most=1)
        bound = checks.positive("norm_bound", norm_bound)
        eta = checks.optional("step_size", step_size, math.log(capacity + 1) / 2 + bound + 1)
        if regularization == "published":
            regularization = 84 * math.sqrt(2) * dim * eta
        ridge = checks.optional("regularization", regularization, None)
        self.estimator = RSOMD(dim, norm_bound, eta, ridge, **self.placement)
        self.radius_scale = checks.positive("radius_scale", radius_scale, or_zero=True)
        self._radius = checks.optional("radius", radius, None, or_zero=True)
        self.freeze_radius, self.clip = freeze_radius, clip
        self.exploration = Optimism(self._radius_in, clip)

    def _radius_in(self, t: int) -> float:
        t = 1 if self.freeze_radius else t
        return self.radius_scale * (self._published(t) if self._radius is None else self._radius)

    def _published(self, t: int) -> float:
        eta, ridge = self.estimator.step_size, self.estimator.ridge[0].item()
        log_term = math.log(2 * math.sqrt(1 + 2 * t) / self.delta)
        mixing = 3 * math.log(1 + (self.capacity + 1) * t) + 3
        noise = mixing * (17 * ridge / 16 + 2 * math.sqrt(ridge) * log_term + 16 * log_term**2)
        drift = math.sqrt(6) * 7 * eta / 6 * self.dim * math.log(1 + (t + 1) / (2 * ridge))
        return math.sqrt(2 * eta * (noise + 2 + drift) + 4 * ridge * self.norm_bound**2)
