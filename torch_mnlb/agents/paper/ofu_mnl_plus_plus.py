"""OFU-MNL++ (Lee and Oh 2025). `choose` and `learn` are the two halves of its algorithm 1."""

import math
from functools import partial
from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks, _linalg as linalg
from torch_mnlb._constants import POOLED_ROUNDS
from torch_mnlb._host import warn
from torch_mnlb.core.compiled import DeclinedError, Round
from torch_mnlb.core.linear import Options
from torch_mnlb.core.mirror_descent import MirrorDescentAgent, PlanningRound
from torch_mnlb.estimators import RSOMD, WarmUp
from torch_mnlb.estimators.omd import DescentOptions, Ridge
from torch_mnlb.exploration import Optimism
from torch_mnlb.functional.assortment import Search
from torch_mnlb.model.rounds import RoundColumns, Rounds
from torch_mnlb.offers import Answers, Call, Offer, Request
from torch_mnlb.offers.feedback import Choice

_PRACTICAL_RADIUS = 1.0
_PRACTICAL_THRESHOLD = 0.25


class OFUMNLPlusPlus(MirrorDescentAgent):
    """Offers the most uncertain item alone while any is too uncertain, then plans by optimism.

    Args:
        dim, capacity, norm_bound: as for `LinearAgent`, whose keywords it takes too.
        delta: the chance that the confidence set ever misses the true weights.
        constants: "paper" keeps the guarantee, and needs ‖x‖ ≤ 1 and rewards in [0, 1]. "practical"
            runs the same two phases with tuned constants, at any scale.
        radius, warm_up_radius, threshold: fixed values for β, ζ and τ.
        step_size, warm_up_step_size, regularization, warm_up_regularization: η, ηʷ, λ and λʷ.
        intercept: with practical constants, learn the base rate too, as `OnlineUCB` does.
    """

    warm_up: WarmUp
    supports = frozenset({"fit"})

    def __init__(
        self,
        dim: int,
        capacity: int,
        norm_bound: float,
        *,
        delta: float = 0.05,
        constants: str = "practical",
        radius: float | None = None,
        warm_up_radius: float | None = None,
        threshold: float | None = None,
        step_size: float = 1.0,
        warm_up_step_size: float | None = None,
        regularization: Ridge = None,
        warm_up_regularization: Ridge = None,
        intercept: bool = False,
        **options: Unpack[Options],
    ) -> None:
        checks.one_of("constants", constants, ("practical", "paper"))
        self.constants = constants
        if constants == "practical":
            self.supports |= {"baskets", "forgetting", "rankings", "revisions"}
        super().__init__(dim, capacity, norm_bound, **options)
        self.delta = checks.positive("delta", delta, at_most=1)
        bound = checks.positive("norm_bound", norm_bound)
        if constants == "paper":
            if intercept:
                raise ValueError("the paper's model has no intercept; use constants='practical'")
            published_step = 0.5 + 3 * math.sqrt(2) * bound
            eta = checks.optional("warm_up_step_size", warm_up_step_size, published_step)
            if regularization is None:
                regularization = 144 * dim
            if warm_up_regularization is None:
                warm_up_regularization = max(24 * math.sqrt(2) * eta * bound, 144 * eta * dim, 2)
        else:
            eta = checks.optional("warm_up_step_size", warm_up_step_size, 1.0)
            radius = _PRACTICAL_RADIUS if radius is None else radius
            threshold = _PRACTICAL_THRESHOLD if threshold is None else threshold
            # The prior alone puts w* up to √(d+2) from the centre; a fixed ζ would lock it out.
            wide = math.sqrt(dim + 2) + 2
            warm_up_radius = checks.optional("warm_up_radius", warm_up_radius, wide)
        self._warm_up_radius = checks.optional("warm_up_radius", warm_up_radius, None)
        self._threshold = checks.optional("threshold", threshold, None, or_zero=True)
        pool = 1 if constants == "paper" else POOLED_ROUNDS
        descent = DescentOptions(
            forgetting=self.forgetting, pool=pool, intercept=intercept, **self.placement
        )
        self.estimator = RSOMD(dim, bound, step_size, regularization, **descent)
        descent["forgetting"] = 1.0
        self.warm_up = WarmUp(dim, bound, eta, warm_up_regularization, **descent)
        published = partial(paper_radius, self.estimator, self.delta)
        self.exploration = Optimism(published if radius is None else radius)
        if constants == "paper":
            self._warn_of_long_warm_up()

    def choose(self, request: Request, generator: torch.Generator | None) -> Tensor:
        if self._surely_planning(request.row_bound):
            return super().choose(request, generator)
        design = self.estimator.terms.design(request.features)
        uncertainty = self._uncertainty(design, self.threshold)
        if request.mask is not None:
            uncertainty = torch.where(request.mask, uncertainty, 0)
        warming = (uncertainty >= 1).any(-1, keepdim=True)
        if not warming.any():
            return super().choose(request, generator)
        # The most uncertain item alone. Rules come first: under them, all that they allow.
        size = 1 if request.rules is None else request.capacity
        probe = Search(None, size, request.mask, request.rules).best(uncertainty)
        probe = pad(probe, (0, request.capacity - size), value=-1)
        if warming.all():
            return probe
        return torch.where(warming, probe, super().choose(request, generator))

    def learn(self, answers: Answers) -> None:
        t = int(self.rounds) + 1
        row_bound = checks.row_bound("features", answers.features)
        answered = answers.rounds(self.estimator.intercept)
        for rounds in answered.groups(self.batch_shape, self.estimator.pool):
            if self._surely_planning(row_bound, t):
                self._planning_step(rounds, None)
            else:
                self._step_by_phase(rounds.listed(self.batch_shape), t)
            t += rounds.count(self.batch_shape)

    def _step_by_phase(self, rounds: Rounds, t: int) -> None:
        # The phase is read off the offered items, by the test that `choose` applies to all. That
        # agrees with the paper when feedback is immediate, and stays valid when it is late.
        warming = (self._uncertainty(rounds.features, self._tau(t)) >= 1).any(-1)
        planning = ~warming & (rounds.offsets[..., :-1] == 0).any(-1)
        if planning.any():
            self._planning_step(rounds.only(planning), planning.any(0))
        if warming.any():
            self.warm_up.step(rounds.only(warming), active=warming.any(0))
            self.warm_up.restrict(self._zeta(t + 1), warming.sum(0))

    def _planning_step(self, rounds: Rounds, active: Tensor | None) -> None:
        # Under forgetting, an ellipsoid from the first rounds would pin the estimate to old tastes.
        restricted = self.forgetting == 1 and self.warm_up.restricted.item()
        self.estimator.step(rounds, self.warm_up.space if restricted else None, active)

    @property
    def threshold(self) -> float:
        """τ for the next round: an item with a width of 1/τ or more makes it a warm-up round."""
        return self._tau()

    def diagnostics(self) -> dict[str, Tensor]:
        share = self.warm_up.steps.to(self.dtype) / self.rounds.clamp_min(1)
        return super().diagnostics() | {"warm_up_share": share}

    def _compile(self) -> Round:
        if self.constants == "paper":
            raise DeclinedError
        return PlanningRound(self, self.warm_up, self._tau())

    def _checked(self, call: Call) -> Request:
        request = super()._checked(call)
        if self.constants == "paper":
            _check_unit_scale(request.features, request.rewards, request.mask)
        return request

    def check_answer(self, offer: Offer, choice: Choice) -> Answers:
        answers = super().check_answer(offer, choice)
        if self.constants == "paper":
            _check_unit_scale(answers.features)
        return answers

    def _absorb(self, data: list[RoundColumns]) -> None:
        super()._absorb(data)
        self.warm_up.absorb(data)
        self.warm_up.restrict(self._zeta())

    def start_from(self, weight: Tensor, information: Tensor, rounds: int) -> None:
        super().start_from(weight, information, rounds)
        self.warm_up.start_from(weight, information)
        self.warm_up.restrict(self._zeta())

    def _zeta(self, t: int | None = None) -> float:
        fixed = self._warm_up_radius
        return fixed or paper_radius(self.warm_up, self.delta, t or int(self.rounds) + 1)

    def _tau(self, t: int | None = None) -> float:
        return 6 * math.sqrt(2) * self._zeta(t) if self._threshold is None else self._threshold

    def _uncertainty(self, features: Tensor, tau: float) -> Tensor:
        """Widths in units of 1/τ."""
        return linalg.widths(features, self.warm_up.root) * tau

    def _surely_planning(self, row_bound: float, t: int | None = None) -> bool:
        row_bound = math.hypot(row_bound, self.estimator.intercept)
        return row_bound * self.warm_up.largest_width.item() * self._tau(t) < 1

    def _warn_of_long_warm_up(self) -> None:
        # A warm-up round adds at most 1/4 to the trace, and every direction must reach τ².
        rounds = 4 * (self.dim * self.threshold**2 - self.warm_up.ridge.sum().item())
        if rounds > 1000:
            warn(
                f"with paper constants, warm-up will outlast any horizon below about {rounds:,.0f} "
                "rounds on unit-norm features; use constants='practical', or CertifiedUCB"
            )


def paper_radius(estimator: RSOMD, delta: float, t: int) -> float:
    """The published confidence radius in round t: β, or for the warm-up estimator ζ."""
    assert estimator.norm_bound is not None
    eta = estimator.step_size
    noise = 4 * math.sqrt(6) * eta**2 * estimator.dim * math.log(t + 2)
    prior = 4 * estimator.norm_bound**2 * estimator.ridge.max().item()
    return math.sqrt(-2 * eta * math.log(delta) + noise + prior)


def _check_unit_scale(
    features: Tensor, rewards: Tensor | None = None, mask: Tensor | None = None
) -> None:
    if rewards is not None and ((rewards < 0) | (rewards > 1)).any():
        span = f"{rewards.min().item():g} to {rewards.max().item():g}"
        raise ValueError(f"paper constants need rewards in [0, 1], got {span}")
    largest = checks.row_bound("features", features, mask, tight=True)
    if largest > 1 + 1e-6:
        raise ValueError(f"paper constants need features of norm at most 1, got {largest:g}")
