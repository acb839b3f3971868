"""Constant-time agents around the RS-OMD estimate."""

from typing import Unpack

from torch_mnlb._constants import POOLED_ROUNDS
from torch_mnlb._randomness import RandomSource
from torch_mnlb.core.linear import Options
from torch_mnlb.core.mirror_descent import MirrorDescentAgent
from torch_mnlb.estimators import RSOMD
from torch_mnlb.estimators.omd import DescentOptions, Ridge
from torch_mnlb.exploration import Optimism, Sampling


class OnlineOptions(Options, total=False):
    """The keywords of `OnlineUCB`, apart from `radius`."""

    step_size: float
    regularization: Ridge
    outside_option: bool
    intercept: bool


class OnlineUCB(MirrorDescentAgent):
    """RS-OMD with an optimistic bonus of `radius` standard deviations. No guarantee.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        step_size, regularization: as for `estimators.RSOMD`.
        outside_option: false if users always pick something; offers are then filled.
        intercept: learn the base rate too. Needed wherever an item with zero features is not about
            as likely to be picked as nothing, unless the features hold a constant.
    """

    supports = frozenset({"baskets", "fit", "forgetting"})

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        *,
        radius: float = 1.0,
        step_size: float = 1.0,
        regularization: Ridge = None,
        outside_option: bool = True,
        intercept: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.outside_option = outside_option
        self.exploration = Optimism(radius)
        descent = DescentOptions(
            forgetting=self.forgetting, pool=POOLED_ROUNDS, intercept=intercept, **self.placement
        )
        self.estimator = RSOMD(dim, norm_bound, step_size, regularization, **descent)


class Greedy(OnlineUCB):
    """Learns, but never explores. Takes the keywords of `OnlineUCB`, except `radius`."""

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        **options: Unpack[OnlineOptions],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, radius=0.0, **options)


class Thompson(OnlineUCB):
    """Offers the best assortment for a weight drawn from N(w, radius² H⁻¹), one draw a request.

    Takes the keywords of `OnlineUCB`.
    """

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float | None = None,
        *,
        radius: float = 0.5,
        seed: int = 0,
        **options: Unpack[OnlineOptions],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.exploration = Sampling(radius)
        self.random = RandomSource(seed, self.device)
