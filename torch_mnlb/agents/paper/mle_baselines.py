"""UCB-MNL (Oh and Iyengar 2021) and TS-MNL (Oh and Iyengar 2019)."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks, _linalg as linalg
from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.linear import LinearAgent, Options
from torch_mnlb.estimators import MLE
from torch_mnlb.exploration import Belief, Optimism, Sampling
from torch_mnlb.offers import Answers


class BaselineOptions(Options, total=False):
    radius_scale: float
    radius: float | None
    regularization: float | None
    freeze_radius: bool
    clip: Sequence[float] | None


class UCBMNL(LinearAgent):
    """The ridge MLE, with a bonus of α‖x‖ in the norm of V⁻¹, V = λI + Σxxᵀ over offered items.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        radius_scale: multiplies α.
        radius: a fixed α in place of the published one, which grows like exp(3B).
        regularization: λ; `None` is the practical (d+2)/B².
        freeze_radius, clip: keep the first round's radius, and clip the optimistic utilities to a
            range, as the authors' code does.
    """

    gram: Tensor
    norm_bound: float

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        radius_scale: float = 1.0,
        radius: float | None = None,
        regularization: float | None = 1.0,
        freeze_radius: bool = False,
        clip: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.radius_scale = checks.positive("radius_scale", radius_scale, or_zero=True)
        self._radius = checks.optional("radius", radius, None, or_zero=True)
        if radius is None:
            largest = math.log(torch.finfo(self.dtype).max) // 6
            checks.positive("norm_bound, for the published radius,", norm_bound, at_most=largest)
        bound = checks.positive("norm_bound", norm_bound)
        ridge = checks.optional("regularization", regularization, (dim + 2) / bound**2)
        self.estimator = MLE(dim, regularization=ridge, **self.placement)
        self.freeze_radius, self.clip = freeze_radius, clip
        self.exploration = Optimism(self._radius_in, clip)
        self._keep(gram=self.estimator.hessian)

    @property
    def radius(self) -> float:
        """α for the next round."""
        return self._radius_in(int(self.rounds) + 1)

    def _radius_in(self, t: int) -> float:
        t = 1 if self.freeze_radius else t
        if self._radius is not None:
            return self.radius_scale * self._radius
        kappa = math.exp(-self.norm_bound) / (1 + self.capacity * math.exp(self.norm_bound)) ** 2
        spread = math.sqrt(2 * self.dim * math.log(1 + t / self.dim) + 2 * math.log(t))
        return self.radius_scale * spread / (2 * kappa)

    def belief(self) -> Belief:
        return Belief(self.weight, linalg.inverse_root(self.gram), self.rounds)

    def learn(self, answers: Answers) -> None:
        rounds = answers.rounds()
        self.estimator.learn(rounds)
        offered = rounds.listed(self.batch_shape).features.movedim(0, -3).flatten(-3, -2)
        self.gram.add_(offered.mT @ offered)


class TSMNL(UCBMNL):
    """Gives each item its largest utility over `draws` weights from N(ŵ, α²V⁻¹).

    `draws` defaults to the M of optimistic sampling. Takes the keywords of `UCBMNL`.
    """

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        draws: int | None = None,
        seed: int | None = None,
        **options: Unpack[BaselineOptions],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        miss = 1 - 1 / (4 * math.sqrt(math.e * math.pi))
        published = math.ceil(1 - math.log(capacity) / math.log(miss))
        self.draws = published if draws is None else checks.integer("draws", draws)
        self.random = RandomSource(seed, self.device)
        self.exploration = Sampling(self._radius_in, self.draws, self.clip)
