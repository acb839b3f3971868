"""A confidence ellipsoid that holds at all times, at a constant cost a round.

docs/certified.md has the proof; the steps named here are its steps.
"""

import logging
import math
from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks, _linalg as linalg
from torch_mnlb._constants import POOLED_ROUNDS, REVISIT_AGES
from torch_mnlb._host import warn
from torch_mnlb._linalg import choose, matvec, norm
from torch_mnlb._state import GrowingStatistics, Placement
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.estimators.omd import RSOMD
from torch_mnlb.functional.choice import revenue_range
from torch_mnlb.functional.projection import onto_ball
from torch_mnlb.model.likelihood import covariance, curvature_share, mean_and_centred
from torch_mnlb.model.rounds import Rounds


def curvature_weights(
    probabilities: Tensor, fall: Tensor, rise: Tensor, spread: Tensor | None = None
) -> Tensor:
    """Weights q with log Σ p·exp(b) ≥ ½ Σ q·b², for all centred b in [-fall, rise] (step 2).

    `spread`, if given, bounds the root of Σ p·c(fall)·b² more tightly than the box does.
    """
    by_range = probabilities * curvature_share(fall.amax(-1, True) + rise.amax(-1, True))
    by_item = probabilities * curvature_share(fall)
    extent = torch.maximum(fall, rise).square()
    most = (by_item * extent).sum(-1, keepdim=True) / 2
    if spread is not None:
        most = torch.minimum(most, spread.unsqueeze(-1).square() / 2)
    by_item = by_item * torch.where(most > 0, most.log1p() / most, 1)
    return choose(((by_item - by_range) * extent).sum(-1) > 0, by_item, by_range)


class RecentRounds(GrowingStatistics):
    """A ring of the last rounds, each with the point and the weights of its present bound."""

    differences: Tensor
    offsets: Tensor
    weights: Tensor
    anchors: Tensor
    seen: Tensor

    def __init__(self, dim: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        self.size = REVISIT_AGES[-1] + POOLED_ROUNDS
        # A round with one option has a loss of zero, so unused places add nothing.
        blank = self._zeros(1).expand(self.size, *self.batch_shape, 1)
        differences = blank.unsqueeze(-1).expand(*blank.shape, dim)
        self._keep(differences=differences, offsets=blank, weights=blank)
        self._keep(anchors=blank.expand(*blank.shape[:-1], dim), seen=self._counter())

    def add(self, rounds: Rounds) -> Tensor:
        """Store listed rounds. Returns their places, then those of the rounds that are due."""
        wider = rounds.offsets.shape[-1] - self.offsets.shape[-1]
        if wider > 0:
            ring = Rounds(self.differences, self.offsets).widened(rounds.offsets.shape[-1])
            self._keep(**ring._asdict(), weights=torch.nn.functional.pad(self.weights, (wider, 0)))
        new = range(int(self.seen), int(self.seen) + len(rounds.offsets))
        due = sorted({n - age for n in new for age in REVISIT_AGES if n - age < new.start})
        places = torch.tensor([*new, *due], device=self.device) % self.size
        fresh = places[: len(new)]
        self.differences[fresh], self.offsets[fresh] = rounds.widened(self.offsets.shape[-1])
        self.seen.add_(len(new))
        return places

    def _shapes_of(self, state: Mapping[str, Tensor]) -> Mapping[str, tuple[int, ...]] | None:
        *places, size = self.anchors.shape
        options = (*places, state["offsets"].shape[-1])
        rounds = {"differences": (*options, size), "offsets": options, "weights": options}
        return rounds | {"anchors": (*places, size), "seen": ()} if state["seen"] >= 0 else None


class CertifiedSet(Estimator):
    """{w : ‖w - weight‖ ≤ radius in the norm of `hessian`}, intersected with the ball.

    If choices follow the model with ‖w*‖ ≤ `norm_bound`, then with probability 1 - `delta` the
    set holds w* at all times. Should it become empty, `rejected` turns true for good, and the
    intervals become those of the practical estimate, without a guarantee.

    With an `intercept`, the set is over the weights and it, and it is assumed to lie within
    ±`intercept_bound`.
    """

    predictor: RSOMD
    recent: RecentRounds
    hessian: Tensor  # A, b and s of the set {w : ½wᵀAw - bᵀw ≤ s}
    linear: Tensor
    level: Tensor
    root: Tensor
    radius: Tensor
    rejected: Tensor

    def __init__(
        self,
        dim: int,
        norm_bound: float,
        delta: float = 0.05,
        *,
        intercept: bool = False,
        intercept_bound: float = 10.0,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, intercept=intercept, **placement)
        self.intercept_bound = checks.positive("intercept_bound", intercept_bound)
        self.norm_bound = checks.positive("norm_bound", norm_bound)
        self.delta = checks.positive("delta", delta, at_most=1)
        # Free to leave the ball: a forecast from inside it could never show the bound to be wrong.
        ridge = (dim + 2) / norm_bound**2
        self.predictor = RSOMD(dim, regularization=ridge, intercept=intercept, **self.placement)
        self.recent = RecentRounds(self.size, **self.placement)
        self._intercept = self.terms.spans["level"]
        level = self._zeros() - math.log(self.delta) + (dim + 2) / 2
        level += self.predictor.ridge[self._intercept].sum() * self.intercept_bound**2 / 2
        self._keep(hessian=self.predictor.hessian, linear=self.weight, level=level)
        self._keep(root=self.predictor.root, radius=(2 * level).sqrt())
        self._keep(rejected=self._zeros(dtype=torch.bool))

    def estimate(self) -> Tensor:
        return self.predictor.weight

    def covariance_root(self) -> Tensor:
        return self.predictor.root

    def predict(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Estimated utilities, with certified lower and upper bounds."""
        return self.intervals(self._checked(features)[0])

    def revenue_interval(
        self, features: Tensor, rewards: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Certified bounds on the expected revenue of offering all unmasked items."""
        features, shown = self._checked(features, mask)
        payoffs = shown if rewards is None else rewards
        payoffs = checks.per_item("rewards", payoffs, shown.shape, self.device).detach()
        payoffs = checks.visible("rewards", payoffs.to(self.dtype), shown)
        return revenue_range(*self.intervals(features)[1:], payoffs, shown)

    def contains(self, weight: Tensor) -> Tensor:
        """Whether each learner's set holds `weight` `[*batch_shape, d]`."""
        given = checks.per_item("weight", weight, self.weight.shape, self.device).to(self.dtype)
        offset = given - self.weight
        inside = (offset * matvec(self.hessian, offset)).sum(-1) <= self.radius.square()
        inside &= (given[..., self._intercept].abs() <= self.intercept_bound).all(-1)
        inside &= norm(given[..., self.terms.features]) <= self.norm_bound * (1 + 1e-12)
        return inside & ~self.rejected

    def intervals(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`predict` for features that were checked and laid out by `terms`."""
        centre = choose(self.rejected, self.predictor.weight, self.weight)
        root = choose(self.rejected, self.predictor.root, self.root * self.radius[..., None, None])
        middle, width = linalg.utilities(features, centre), linalg.widths(features, root)
        reach = self._reach(features).masked_fill(self.rejected[..., None], math.inf)
        lower, upper = (middle - width).clamp(-reach, reach), (middle + width).clamp(-reach, reach)
        return middle.clamp(lower, upper), lower, upper

    def enclosures(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Centres `[2, ..., K]` and rows `[2, ..., K, size]` of two sets that hold the utilities.

        In each they are the centres plus the rows times one vector of norm at most 1. The first is
        the ellipsoid; the second is the ball, with any intercept at its lowest.
        """
        middle = linalg.utilities(features, self.weight)
        lowest = -self.intercept_bound * features[..., self._intercept].sum(-1)
        ball = self.norm_bound * features
        ball[..., self._intercept] = 0
        ellipsoid = features @ (self.root * self.radius[..., None, None])
        return torch.stack([middle, lowest]), torch.stack([ellipsoid, ball])

    def learn(self, rounds: Rounds) -> None:
        before = int(self.rejected.sum())
        for group in rounds.groups(self.batch_shape, POOLED_ROUNDS):
            self._learn_together(group.listed(self.batch_shape))
        if not before and self.rejected.any():
            self.warn_of_rejection()

    def warn_of_rejection(self) -> None:
        message = (
            f"the choices reject the MNL model or norm_bound={self.norm_bound:g} at level "
            f"{self.delta:g}; carrying on with practical intervals, which are not certified"
        )
        logging.getLogger(__name__).info(message)
        warn(message)

    def _reach(self, rows: Tensor) -> Tensor:
        """The largest utility of each row that the assumed bounds allow."""
        fixed = self.intercept_bound * rows[..., self._intercept].abs().sum(-1)
        return self.norm_bound * norm(rows[..., self.terms.features]) + fixed

    def _learn_together(self, rounds: Rounds) -> None:
        # Step 1 needs a forecast that has not seen these choices.
        forecast_loss = rounds.logit(self.predictor.weight).log_normaliser().sum(0)
        self.predictor.step(rounds)
        ring, new = self.recent, len(rounds.offsets)
        places = ring.add(rounds)
        held = Rounds(ring.differences[places], ring.offsets[places])
        due = Rounds(held.differences[new:], held.offsets[new:])
        anchor = self.predictor.weight
        weights = self._weights(held, anchor)
        added = _quadratic(held, anchor, weights)
        dropped = _quadratic(due, ring.anchors[places[new:]], ring.weights[places[new:]])
        ring.anchors[places], ring.weights[places] = anchor, weights
        quadratic, linear, constant = map(torch.sub, added, dropped)
        level = self.level + forecast_loss - constant
        self._commit(self.hessian + quadratic, self.linear + linear, level)

    def _weights(self, rounds: Rounds, anchor: Tensor) -> Tensor:
        """Curvature weights that hold over the present set (step 3)."""
        probabilities = rounds.logit(anchor).probabilities
        centred = mean_and_centred(rounds.differences, probabilities.unsqueeze(-1))[1]
        centred = centred * rounds.offsets.exp().unsqueeze(-1)
        whitened = centred @ (self.root * self.radius[..., None, None])
        at_anchor = matvec(centred, anchor)
        shift, width = matvec(centred, self.weight) - at_anchor, norm(whitened)
        reach = self._reach(centred)
        fall = torch.minimum(width - shift, reach + at_anchor).relu()
        rise = torch.minimum(width + shift, reach - at_anchor).relu()
        scale = (probabilities * curvature_share(fall)).sqrt()
        scaled = whitened * scale.unsqueeze(-1)
        # The Frobenius norm of the Gram matrix bounds its largest eigenvalue.
        spread = norm(scale * shift) + torch.linalg.matrix_norm(scaled @ scaled.mT).sqrt()
        return curvature_weights(probabilities, fall, rise, spread)

    def _commit(self, hessian: Tensor, linear: Tensor, level: Tensor) -> None:
        root = linalg.inverse_root(hessian)
        centre = matvec(root, matvec(root.mT, linear))
        squared_radius = 2 * level + (linear * centre).sum(-1)
        gap = onto_ball(centre, hessian, self.norm_bound, self.dim) - centre
        self.rejected |= (gap * matvec(hessian, gap)).sum(-1) > squared_radius
        if self.intercept:
            beyond = (centre[..., self.terms.level].abs() - self.intercept_bound).relu()
            distance = beyond / norm(root[..., self.terms.level, :])
            self.rejected |= distance.square() > squared_radius
        buffers = self.hessian, self.linear, self.level, self.root, self.weight, self.radius
        values = hessian, linear, level, root, centre, squared_radius.relu().sqrt()
        for buffer, value in zip(buffers, values, strict=True):
            buffer.copy_(choose(self.rejected, buffer, value))


def _quadratic(rounds: Rounds, anchor: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A, b and k of the lower bound ½wᵀAw - bᵀw + k on the summed loss of listed rounds."""
    logit = rounds.logit(anchor)
    gradient, centred = mean_and_centred(rounds.differences, logit.probabilities.unsqueeze(-1))
    curvature = covariance(centred, weights)
    pull = matvec(curvature, anchor)
    constant = logit.log_normaliser() + ((pull / 2 - gradient) * anchor).sum(-1)
    return curvature.sum(0), (pull - gradient).sum(0), constant.sum(0)
