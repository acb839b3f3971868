"""Constant-time agents around the RS-OMD estimate."""

from typing import Unpack

from torch import Tensor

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
    intercept: bool | None


class OnlineUCB(MirrorDescentAgent):
    """RS-OMD with an optimistic bonus of `radius` standard deviations. No guarantee.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        step_size, regularization: as for `estimators.RSOMD`.
        outside_option: false if users always pick something; offers are then filled.
        intercept: learn the base rate too. By default it does, if there is an outside option.
    """

    supports = frozenset({"baskets", "fit", "forgetting", "rankings", "revisions"})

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
        intercept: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.outside_option = outside_option
        self.exploration = Optimism(radius)
        self._may_drop_intercept = intercept is None
        self._descent = dim, norm_bound, step_size, regularization
        self.estimator = self._estimator(outside_option if intercept is None else intercept)

    def _estimator(self, intercept: bool) -> RSOMD:
        options = DescentOptions(
            forgetting=self.forgetting, pool=POOLED_ROUNDS, intercept=intercept, **self.placement
        )
        return RSOMD(*self._descent, **options)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        # Up to format 3 the default was no intercept, and a `state_dict` holds no arguments.
        weight, own = state.get(f"{prefix}estimator.weight"), self.estimator
        if self._may_drop_intercept and weight is not None and weight.shape[-1:] == (self.dim,):
            self.estimator = self._estimator(False) if own.intercept else own
            if type(self) in (OnlineUCB, Greedy, Thompson):
                self._arguments = self._arguments | {"intercept": False}
        super()._load_from_state_dict(state, prefix, *args)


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
        seed: int | None = None,
        **options: Unpack[OnlineOptions],
    ) -> None:
        super().__init__(dim, capacity, norm_bound, **options)
        self.exploration = Sampling(radius)
        self.random = RandomSource(seed, self.device)
