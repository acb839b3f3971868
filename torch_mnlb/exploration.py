"""Exploration rules: how an uncertain estimate becomes an offer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks, _linalg as linalg
from torch_mnlb._randomness import standard_normal
from torch_mnlb._state import TracksChanges
from torch_mnlb.offers import Request
from torch_mnlb.offers.shortlist import shortlist, worth_shortlisting

__all__ = ["Belief", "Optimism", "Request", "Sampling"]

Intervals = tuple[Tensor, Tensor, Tensor]


class Belief(NamedTuple):
    """An estimate `[*batch_shape, d]` with covariance root·rootᵀ, after `rounds` answers."""

    weight: Tensor
    root: Tensor
    rounds: Tensor


class Optimism(TracksChanges):
    """Offers the best assortment for the utilities xᵀw + radius · ‖xᵀroot‖.

    Args:
        radius: in standard deviations; a number, or a function of the round t = 1, 2, ...
        clip: the lowest and highest utility that an offer is optimised for.
    """

    def __init__(
        self, radius: float | Callable[[int], float], clip: Sequence[float] | None = None
    ) -> None:
        if clip is not None and not (len(clip) == 2 and clip[0] < clip[1]):
            raise ValueError(f"clip must be a lowest and a highest utility, got {clip}")
        self.clip = clip
        self.radius = (
            radius if callable(radius) else checks.positive("radius", radius, or_zero=True)
        )

    def radius_after(self, rounds: Tensor) -> float:
        return self.radius(int(rounds) + 1) if callable(self.radius) else self.radius

    def intervals(self, belief: Belief, features: Tensor) -> Intervals:
        mean = linalg.utilities(features, belief.weight)
        width = self.radius_after(belief.rounds) * linalg.widths(features, belief.root)
        return mean, mean - width, mean + width

    def utilities(
        self, belief: Belief, features: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """The utilities that the offer is optimised for."""
        if radius := self.radius_after(belief.rounds):
            return linalg.optimistic(features, belief.weight, belief.root, radius)
        return linalg.utilities(features, belief.weight)

    def choose(self, belief: Belief, request: Request, generator: torch.Generator | None) -> Tensor:
        rows = self._shortlist(belief, request)
        request = request if rows is None else request.at(rows)
        utilities = self.utilities(belief, request.features, generator)
        items = request.best(utilities if self.clip is None else utilities.clamp(*self.clip))
        return items if rows is None else pad(rows, (0, 1), value=-1)[items]

    def _shortlist(self, belief: Belief, request: Request) -> Tensor | None:
        # Without widths to compute, scoring everything is as cheap as ruling items out.
        worthwhile = worth_shortlisting(request) and not self.clip
        if worthwhile and (radius := self.radius_after(belief.rounds)):
            return shortlist(request, belief.weight, belief.root, radius)
        return None


class Sampling(Optimism):
    """Thompson sampling: each item gets its largest utility over `draws` random weights.

    The weights are Gaussian around the estimate, with `radius` times its standard deviation.
    """

    def __init__(
        self,
        radius: float | Callable[[int], float],
        draws: int = 1,
        clip: Sequence[float] | None = None,
    ) -> None:
        super().__init__(radius, clip)
        self.draws = checks.integer("draws", draws)

    def utilities(
        self, belief: Belief, features: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        if generator is None:
            raise ValueError("Sampling needs an agent with a seed; pass seed= to LinearAgent")
        shape = (*features.shape[:-2], features.shape[-1], self.draws)
        noise = belief.root @ standard_normal(generator, shape, belief.root)
        weights = belief.weight.unsqueeze(-1).add(noise, alpha=self.radius_after(belief.rounds))
        return (features @ weights.to(features.dtype)).amax(-1)

    def _shortlist(self, belief: Belief, request: Request) -> Tensor | None:
        return None
