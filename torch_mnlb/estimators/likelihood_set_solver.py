"""max xᵀw over {‖w‖ ≤ B, L(w) - L(ŵ) ≤ γ²}, for all items and learners together.

Sequential quadratically constrained programming: replace the loss by its quadratic model at an
item's present point, maximise over that ellipsoid and the ball, and move there under a line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb._linalg import choose, matvec, norm
from torch_mnlb.functional.ellipsoid_in_ball import Quadratic, bound_linear, maximise_linear
from torch_mnlb.model.likelihood import curvature_share
from torch_mnlb.model.rounds import Expansion, RoundColumns, expand_losses

Needed = Callable[[Tensor, Tensor], Tensor]

# The first passes reuse the Hessian at the MLE, which costs a fraction and usually suffices.
_CHEAP_PASSES = 3
_MAX_PASSES = 200
# An unfinished value is taken to be off by at most this many times what its next step is worth.
_ERROR_FACTOR = 5


class _Point(NamedTuple):
    """A weight, the constraint's value and gradient there, and its Hessian's eigenpairs."""

    weight: Tensor
    excess: Tensor
    gradient: Tensor
    spectrum: Tensor
    basis: Tensor


class _Proposal(NamedTuple):
    """The model's maximum, the step to it, the constraint's multiplier, and the step's worth."""

    value: Tensor
    step: Tensor
    multiplier: Tensor
    error: Tensor


class OptimismSolver:
    """`diameter` bounds the distance between two options of a round; `slack` is γ²."""

    def __init__(
        self,
        history: RoundColumns,
        mle: Tensor,
        at_mle: Expansion,
        diameter: Tensor,
        slack: float,
        norm_bound: float,
    ) -> None:
        learners, dim = diameter.numel(), mle.shape[-1]
        rank = diameter.dim()
        self.history = RoundColumns(*(part.view(learners, *part.shape[rank:]) for part in history))
        self.level, self.diameter = at_mle.loss.view(-1) + slack, diameter.view(-1)
        self.slack, self.norm_bound = slack, norm_bound
        spectrum, basis = torch.linalg.eigh(at_mle.hessian.view(-1, dim, dim))
        excess, gradient = torch.full_like(self.level, -slack), at_mle.gradient.view(-1, dim)
        self.start = _Point(mle.view(-1, dim), excess, gradient, spectrum.relu(), basis)
        self.tolerance = 10 * torch.finfo(mle.dtype).eps ** 0.5

    def solve(self, features: Tensor, shown: Tensor, needed: Needed | None) -> Tensor:
        grouped = features.reshape(-1, len(self.level), *features.shape[-2:])
        lower, upper = matvec(grouped, self.start.weight).flatten(), self._upper(grouped).flatten()
        values = upper.clone()

        def still_needed(index: Tensor) -> Tensor:
            if needed is None:
                return torch.ones_like(index, dtype=torch.bool)
            return needed(lower.view(shown.shape), upper.view(shown.shape)).flatten()[index]

        index = (shown & (norm(features) > 0)).flatten().nonzero().squeeze(-1)
        index = index[still_needed(index)]
        if not len(index):
            return values.view(shown.shape)
        learner, items = index // shown.shape[-1] % len(self.level), grouped.flatten(0, 2)[index]
        here = _Point(*(part[learner] for part in self.start))
        plan = self._propose(items, here, learner)
        values[index] = plan.value.clamp_max(upper[index])
        lower[index] += self._safe_share(here, plan.step, learner) * (plan.value - lower[index])
        length, unfinished = torch.ones_like(plan.value), torch.ones_like(index, dtype=torch.bool)
        for passes in range(_MAX_PASSES):
            kept = (unfinished & still_needed(index)).nonzero().squeeze(-1)
            if not len(kept):
                return values.view(shown.shape)
            index, learner, items, length = index[kept], learner[kept], items[kept], length[kept]
            here, plan = _Point(*(p[kept] for p in here)), _Proposal(*(p[kept] for p in plan))
            here, length = self._move(items, here, plan, length, learner, passes >= _CHEAP_PASSES)
            plan = self._propose(items, here, learner)
            stride = length * norm(plan.step) * norm(items)
            unfinished = (plan.error > self.tolerance) & (stride > self.tolerance / 10)
            margin = _ERROR_FACTOR * plan.error * unfinished
            values[index] = plan.value
            lower[index], upper[index] = plan.value - margin, plan.value + margin
        raise ArithmeticError(f"optimistic utilities did not converge in {_MAX_PASSES} passes")

    def _upper(self, features: Tensor) -> Tensor:
        """Upper bounds that need no pass over the history.

        Within distance D of ŵ the loss keeps a share c(diameter · D) of its curvature. That puts
        the set in an ellipsoid, which bounds D again, starting from the ball's diameter.
        """
        start = self.start
        distance = torch.full_like(self.level, 2 * self.norm_bound)
        for _ in range(4):
            share = curvature_share(self.diameter * distance)
            distance = distance.minimum((2 * self.slack / (share * start.spectrum[:, 0])).sqrt())
        origin = matvec(start.basis.mT, start.weight)
        gradient = matvec(start.basis.mT, start.gradient)
        outer = Quadratic(origin, start.excess, gradient, start.spectrum * share.unsqueeze(-1))
        return bound_linear(features @ start.basis, outer, self.norm_bound)

    def _safe_share(self, start: _Point, step: Tensor, learner: Tensor) -> Tensor:
        """A share of the first step that stays in the set even if curvature grows by c(-ρ)."""
        shares = torch.linspace(0.05, 1, 20, dtype=step.dtype, device=step.device).unsqueeze(-1)
        bend = (start.spectrum * matvec(start.basis.mT, step).square()).sum(-1)
        # Below the spectrum's rounding error, curvature cannot be told from none.
        bend += self.tolerance * start.spectrum[:, -1] * step.square().sum(-1)
        reach = (shares * self.diameter[learner] * norm(step)).clamp_min(0.01)
        growth = (reach.expm1() - reach) / reach.square()
        rise = shares * (start.gradient * step).sum(-1) + shares.square() * bend * growth
        return (shares * (rise <= self.slack)).amax(0)

    def _propose(self, items: Tensor, here: _Point, learner: Tensor) -> _Proposal:
        vectors = items, here.weight, here.gradient, here.weight - self.start.weight[learner]
        direction, origin, gradient, away = (torch.stack(vectors, -2) @ here.basis).unbind(-2)
        # With at most this much curvature, some point on the way back to ŵ satisfies the model.
        bend = here.excess * (here.spectrum * away.square()).sum(-1)
        limit = (gradient * away).sum(-1) * self.slack / (2 * bend)
        spectrum = here.spectrum * torch.where(bend > 0, limit.clamp(0, 1), 1).unsqueeze(-1)
        model = Quadratic(origin, here.excess, gradient, spectrum)
        value, point, multiplier = maximise_linear(direction, model, self.norm_bound)
        move = point - origin
        # The step's gain in the Lagrangian, and the part of its length that the model may not last.
        worth, reach = multiplier * here.excess, self.diameter[learner] * norm(move)
        error = 2 * ((direction * move).sum(-1) + worth).abs() + worth.abs() * reach.clamp_max(1)
        return _Proposal(value, matvec(here.basis, move), multiplier, error)

    def _move(
        self,
        items: Tensor,
        here: _Point,
        plan: _Proposal,
        length: Tensor,
        learner: Tensor,
        exact: bool,
    ) -> tuple[_Point, Tensor]:
        """Try the step. It must gain utility, less any violation at twice its multiplier."""
        trial = here.weight.addcmul(length.unsqueeze(-1), plan.step)
        loss, gradient, hessian = self._expand(trial, learner, exact)
        spectrum, basis = torch.linalg.eigh(hessian) if exact else (here.spectrum, here.basis)
        there = _Point(trial, loss - self.level[learner], gradient, spectrum.relu(), basis)
        slope, violation = (items * plan.step).sum(-1), here.excess.relu()
        price = 2 * plan.multiplier
        gained = length * slope + price * (violation - there.excess.relu())
        accepted = gained >= 0.01 * length * (slope + price * violation) - self.tolerance / 10
        # Far outside the set the model is no guide back, so such points are never entered.
        accepted &= there.excess <= self.slack
        moved = _Point(*(choose(accepted, *pair) for pair in zip(there, here, strict=True)))
        return moved, torch.where(accepted, (2 * length).clamp_max(1), length / 3)

    def _expand(self, weights: Tensor, learner: Tensor, curvature: bool) -> Expansion:
        """Each weight's loss on its own learner's history, in one pass over those in use."""
        ordered, order = learner.sort(stable=True)
        in_use, row = ordered.unique_consecutive(return_inverse=True)
        column = torch.arange(len(row), device=row.device) - torch.searchsorted(ordered, ordered)
        # Picking learners copies their rounds chunk by chunk, which pays only for a minority.
        picked = in_use if 3 * len(in_use) < 2 * len(self.level) else None
        row, rows = (ordered, len(self.level)) if picked is None else (row, len(in_use))
        table = weights.new_zeros(rows, int(column.max()) + 1, weights.shape[-1])
        table[row, column] = weights[order]
        back = order.argsort()
        expansion = expand_losses([self.history], table, curvature, picked)
        return Expansion(*(part[row[back], column[back]] for part in expansion))
