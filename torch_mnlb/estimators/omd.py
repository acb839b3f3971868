"""Restricted-space online mirror descent (Lee and Oh 2025, algorithm 2) and its warm-up."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks, _linalg as linalg
from torch_mnlb._linalg import choose
from torch_mnlb._state import Placement, plain
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.estimators.posterior_mode import posterior_mode
from torch_mnlb.functional.projection import Ellipsoid, onto_ball, onto_ellipsoid
from torch_mnlb.model.rounds import RoundColumns, Rounds

# A prior standard deviation of 3 covers purchase rates down to one in ten thousand.
_INTERCEPT_RIDGE = 1 / 9

Ridge = float | Sequence[float] | None


class DescentOptions(Placement, total=False):
    forgetting: float
    pool: int
    intercept: bool


class RSOMD(Estimator):
    """One projected, Newton-like step a round, in constant time and memory.

    Args:
        norm_bound: radius B of the ball that the estimate stays in; `None` leaves it free.
        step_size: η.
        regularization: λ, one number or one for each feature. The default is (d+2)/B², the
            precision of a uniform draw from the ball, or 1 with no ball.
        forgetting: the factor that past evidence is multiplied by each round. λ is never eroded.
        pool: up to this many rounds that arrive together share one step. Guarantees are for 1.
        intercept: learn one too. `norm_bound` and `regularization` do not count it.
    """

    hessian: Tensor
    root: Tensor  # The inverse of `hessian` is root @ rootᵀ.
    ridge: Tensor

    def __init__(
        self,
        dim: int,
        norm_bound: float | None = None,
        step_size: float = 1.0,
        regularization: Ridge = None,
        *,
        forgetting: float = 1.0,
        pool: int = 1,
        intercept: bool = False,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(dim, intercept=intercept, **placement)
        self.norm_bound = checks.optional("norm_bound", norm_bound, None)
        self.step_size = checks.positive("step_size", step_size)
        self.forgetting = checks.positive("forgetting", forgetting, at_most=1)
        self.pool = checks.integer("pool", pool)
        if regularization is None:
            regularization = 1.0 if self.norm_bound is None else (dim + 2) / self.norm_bound**2
        given = plain(regularization)
        values = given if isinstance(given, list) else [given] * dim
        if len(values) != dim:
            raise ValueError(f"regularization must be 1 or {dim} numbers, got {len(values)}")
        values = [checks.positive("regularization", value) for value in values]
        ridge = self.weight.new_tensor(values)
        ridge = self.terms.vector(ridge, features=ridge, level=_INTERCEPT_RIDGE)
        hessian = self._zeros(self.size, self.size) + ridge.diag()
        self._keep(ridge=ridge, hessian=hessian, root=linalg.inverse_root(hessian))

    def learn(self, rounds: Rounds) -> None:
        for group in rounds.groups(self.batch_shape, self.pool):
            self.step(group)

    def step(
        self, rounds: Rounds, space: Ellipsoid | None = None, active: Tensor | None = None
    ) -> None:
        """One step on the summed loss of `rounds`, within `space` or else the ball.

        Learners that are not `active` stay as they are.
        """
        weight, hessian = self.weight, self.hessian
        if self.forgetting < 1:
            share = self.forgetting ** rounds.count(self.batch_shape)
            hessian = torch.lerp(self.ridge.diag(), hessian, share)
        if space is not None:
            weight = onto_ellipsoid(weight, hessian, space)
        gradient, curvature = rounds.derivatives(weight)
        metric = hessian.add(curvature, alpha=self.step_size)
        weight = weight.sub(linalg.solve(metric, gradient), alpha=self.step_size)
        if space is not None:
            weight = onto_ellipsoid(weight, metric, space)
        elif self.norm_bound is not None:
            weight = onto_ball(weight, metric, self.norm_bound, self.dim)
        hessian = hessian + rounds.derivatives(weight)[1]
        if active is not None:
            weight = choose(active, weight, self.weight)
            hessian = choose(active, hessian, self.hessian)
        self._commit(weight, hessian)

    def revise(self, rounds: Rounds) -> None:
        """The right loss is the one that was learned less the chosen item's utility, zᵀw."""
        for group in rounds.groups(self.batch_shape, 1):
            # An option's row is its features less the chosen ones, and "nothing" has none.
            chosen = -group.differences[..., -1, :].reshape_as(self.weight)
            metric = self.hessian + self.step_size * chosen.unsqueeze(-1) * chosen.unsqueeze(-2)
            weight = self.weight + self.step_size * linalg.solve(metric, chosen)
            if self.norm_bound is not None:
                weight = onto_ball(weight, metric, self.norm_bound, self.dim)
            # The purchase also tells of the level. Otherwise a backlog would overshoot.
            level = chosen * chosen.new_tensor(self.terms.mask("level"))
            self._commit(weight, self.hessian + level.diag_embed())

    @property
    def absorbs(self) -> bool:
        """A guarantee is for one step a round, and forgetting needs the rounds in their order."""
        return self.pool > 1 and self.forgetting == 1

    def absorb(self, data: Sequence[RoundColumns]) -> None:
        prior, ball = (self.weight, self.hessian), (self.norm_bound, self.dim)
        weight, there = posterior_mode(data, prior, self.weight, ball)
        self._commit(weight, there.hessian)

    def start_from(self, weight: Tensor, information: Tensor) -> None:
        if self.pool == 1:
            raise ValueError("a warm start would void the guarantee; use practical constants")
        given = weight.to(self.weight)
        length = linalg.norm(given[..., self.terms.features]).max().item()
        if self.norm_bound is not None and length > self.norm_bound:
            raise ValueError(f"norm_bound is {self.norm_bound}, below the fitted norm {length:.4g}")
        self._commit(given, information.to(self.hessian) + self._fitted_ridge())

    def covariance_root(self) -> Tensor:
        return self.root

    def gaussian(self) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate, its precision, and the `information` that `start_from` takes."""
        return self.weight, self.hessian, self.hessian - self._fitted_ridge()

    def _fitted_ridge(self) -> Tensor:
        # A fitted intercept needs next to no prior, and lies far from zero where the features do.
        ridge = self.ridge.clone()
        ridge[self.terms.spans["level"]] *= 1e-9
        return ridge.diag()

    def _commit(self, weight: Tensor, hessian: Tensor) -> None:
        self.root.copy_(linalg.inverse_root(hessian))
        self.weight.copy_(weight)
        self.hessian.copy_(hessian)


class WarmUp(RSOMD):
    """RS-OMD over the ball, whose confidence ellipsoid is the search space of later rounds."""

    factor: Tensor
    radius: Tensor
    steps: Tensor
    restricted: Tensor  # Whether any learner has left the ball for an ellipsoid.
    largest_width: Tensor  # Of a unit vector, over all learners.

    def __init__(
        self,
        dim: int,
        norm_bound: float,
        step_size: float = 1.0,
        regularization: Ridge = None,
        **options: Unpack[DescentOptions],
    ) -> None:
        bound = checks.positive("norm_bound", norm_bound)
        super().__init__(dim, bound, step_size, regularization, **options)
        ball = self.terms.vector(self.weight, features=1, level=1e-4)  # The level is all but free.
        self._keep(factor=ball.diag_embed(), radius=self._zeros() + norm_bound)
        self._keep(steps=self._zeros(dtype=torch.long), restricted=self._counter())
        self._keep(largest_width=self.ridge.min().rsqrt())

    @property
    def space(self) -> Ellipsoid:
        """The ball until `restrict` is first called, then the ellipsoid that it set."""
        centre = choose(self.steps > 0, self.weight, self._zeros(1))
        return Ellipsoid(centre, self.factor, self.radius)

    def restrict(self, radius: float, steps: Tensor | int = 1) -> None:
        """Centre the space on the estimate, for the learners that have taken `steps`."""
        moved = torch.as_tensor(steps, device=self.device).expand(self.batch_shape) > 0
        self.factor.copy_(choose(moved, linalg.cholesky(self.hessian), self.factor))
        self.radius.masked_fill_(moved, radius)
        self.steps.add_(steps)
        self.restricted.fill_(1)
        self.largest_width.copy_(torch.linalg.matrix_norm(self.root, 2).max())
