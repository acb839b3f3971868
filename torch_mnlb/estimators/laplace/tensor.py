"""What is believed about one tensor of a model, around the values that it started with."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb._state import Statistics

# The log of a prior variance starts with these variances: its own, and one that a table shares.
_OWN_DOUBT, _SHARED_DOUBT = 1.0, 0.3
_MOST_INFORMATION = 25.0  # A prior variance is never taken to be known better, so it can follow.
_LARGEST_CHANGE, _LARGEST_LOG_SCALE = 0.7, 7.0
_REVIEW_GAP = 8
# A tensor that utilities all but ignore, such as the bias of attention's keys, would otherwise get
# a prior so wide that it followed rounding errors.
_WIDEST_PRIOR = 100.0
# Drift shows in tensors that the data pin down, which are small. Only they keep their momentum.
_LARGEST_WITH_MOMENTUM, _DRIFT_DOUBT = 2**12, 0.3
_NOBODY, _SEVERAL = -1, -(2**63)


class Move(NamedTuple):
    """A proposed step of some `rows`, with all that is needed to take it back or to keep it."""

    rows: Tensor | slice
    old: Tensor
    step: Tensor
    gain: Tensor  # How fast the loss falls along the step.
    fisher: Tensor
    of_variances: Tensor  # [2, columns]: the slope in their logs, and a root of the curvature
    of_drift: Tensor | None  # The same for the momentum, and the share of it that fades


def _share_left(precision: Tensor, variance: Tensor) -> Tensor:
    """The share of the prior variance that the data leave.

    The exact power would be -1. A lower one keeps old answers from deciding for ever, which they
    must not: tastes drift, and the other parameters have moved since.
    """
    root = (precision * variance).add_(1).rsqrt_()
    return root.sqrt().mul_(root)


class TensorBelief(Statistics):
    """The tensor is seen as `[rows, columns]`, and each column has a prior variance.

    A table of embeddings has its own columns, and any other tensor counts as a single column.
    """

    start: Tensor
    precision: Tensor  # What the data say about each number.
    exact: Tensor  # The values in float32, where the model's would lose small steps; or empty
    owners: Tensor  # [rows], the one user who has moved each; empty until a user is named
    variance: Tensor  # [columns]
    log_scale: Tensor  # [columns], of that variance, against its first guess
    slope: Tensor  # [columns], of the loss in those logs since the last review
    information: Tensor  # [2, columns + 1] about them and their mean: reviewed, and since
    momentum: Tensor  # How the values have moved lately; or empty
    drift: Tensor  # The loss's slope and curvature along that, since the last review
    totals: Tensor  # Squared Jacobians, their weight, steps taken, and the next review

    def __init__(self, parameter: Tensor, is_table: bool, spread: float) -> None:
        """`spread` is how far the tensor is first thought to move a utility."""
        super().__init__(device=parameter.device)
        self.columns, self.spread = parameter.shape[-1] if is_table else 1, spread
        start = parameter.detach().reshape(-1, self.columns)
        wide = start.to(torch.promote_types(start.dtype, torch.float32))
        self._keep(start=start, precision=0 * wide, exact=wide[: 0 if wide is start else None])
        each = wide.new_zeros(self.columns)
        self._keep(variance=each, log_scale=each, slope=each, totals=self._zeros(4))
        self._keep(
            information=each.new_zeros(2, self.columns + 1), owners=self._counter().expand(0)
        )
        is_small = wide.numel() <= _LARGEST_WITH_MOMENTUM
        self._keep(momentum=0 * wide[: None if is_small else 0], drift=self._zeros(2))
        size = wide.square().mean().item()
        self.widest = _WIDEST_PRIOR**2 * (size or 1.0)

    def change(self, parameter: Tensor) -> Tensor:
        """The root mean square distance from the start."""
        return (self._read(parameter, slice(None)) - self.start).square().mean().sqrt()

    def propose(self, parameter: Tensor, gradient: Tensor, probe: Tensor, weight: float) -> Move:
        """`probe` is Jᵀz for a random z, whose covariance has the trace `weight`."""
        rows, gradient = self._by_row(gradient)
        probe = self._by_row(probe)[1]
        fisher, old, variance = probe.square(), self._read(parameter, rows), self.variance
        if weight and not self.totals[0]:
            variance = self._first_guess(fisher.sum(), weight).expand(self.columns)
        left = _share_left(self.precision[rows], variance)
        step = gradient * left * -variance
        # A wider prior would have let the values move further by this much.
        further = (old - self.start[rows]).mul_(left)
        of_variances = torch.stack([(gradient * further).sum(0), (probe * further).sum(0)])
        of_drift = None
        if len(self.momentum):
            moved = self.momentum[rows]
            fading = (fisher * left * variance).mean().clamp_max(1)
            of_drift = torch.stack([(gradient * moved).sum(), (probe * moved).sum(), fading])
        gain = -step.flatten().dot(gradient.flatten())
        return Move(rows, old, step, gain, fisher, of_variances, of_drift)

    def take(self, parameter: Tensor, move: Move, scale: float) -> None:
        self._write(
            parameter, move.rows, move.old.add(move.step, alpha=scale) if scale else move.old
        )

    def keep(self, parameter: Tensor, move: Move, weight: float) -> None:
        """Count the evidence of a move that was taken."""
        if isinstance(move.rows, slice):
            self.precision.add_(move.fisher)
        else:  # A trace of precision marks the rows that a review must visit.
            self.precision[move.rows] += move.fisher + 1e-30
        if move.of_drift is not None:
            along, root, fading = move.of_drift
            self.drift.add_(torch.stack([along, root**2]))
            self.momentum.mul_(1 - fading).add_(self._read(parameter, move.rows) - move.old)
        slope, root = move.of_variances
        self.slope.add_(slope)
        self.information[1] += torch.cat([root, root.sum(0, keepdim=True)]).square()
        self.totals[0] += move.fisher.sum()
        self.totals[1] += weight
        self.totals[2] += 1
        squares, _, steps, due = self.totals.tolist()
        if steps >= due and squares:
            gap = max(_REVIEW_GAP, self._review(parameter, move) / max(len(move.old), 1))
            self.totals[3] = steps + min(steps // 4 + 1, gap)

    def take_back(self, parameter: Tensor, kept: float) -> None:
        """Keep only this share of all that was learned."""
        whole = slice(None)
        moved = (self._read(parameter, whole) - self.start).nan_to_num(0, 0, 0)
        self._write(parameter, whole, self.start + kept * moved)
        self.precision.mul_(kept)
        self.log_scale.sub_(_LARGEST_CHANGE)

    def claim(self, rows: Tensor, users: Tensor) -> None:
        """Note that each of `users` has moved the row beside them."""
        if not len(self.owners):
            self._keep(owners=self._counter(_NOBODY).expand(len(self.start)))
        rows, users = rows[users != _NOBODY], users[users != _NOBODY]
        is_free = self.owners[rows] == _NOBODY
        self.owners.scatter_reduce_(0, rows[is_free], users[is_free], "amax", include_self=False)
        self.owners[rows[self.owners[rows] != users]] = _SEVERAL

    def forget(self, parameter: Tensor, users: Tensor) -> None:
        """The rows that one of these users alone has moved go back to their start."""
        rows = torch.isin(self.owners, users[users != _NOBODY]).nonzero().flatten()
        self._write(parameter, rows, self.start[rows].to(self.precision))
        self.precision[rows], self.owners[rows] = 0, _NOBODY
        self.momentum.zero_()

    def _first_guess(self, squares: Tensor, weight: Tensor | float) -> Tensor:
        """The variance that moves a utility by `spread`, whatever the tensor's own units."""
        return (self.spread**2 * weight / squares).clamp_max(self.widest).to(self.variance)

    def _review(self, parameter: Tensor, move: Move) -> float:
        """A Newton step on the prior's variances, for how well each answer was predicted.

        The values then move to where the new prior would have left them. Returns the cost, in rows.
        """
        known = self.information.sum(0)
        change = self.slope / (known[:-1] + 1 / _OWN_DOUBT)
        if self.columns > 1:
            change += self.slope.sum() / (known[-1] + 1 / _SHARED_DOUBT)
        self.log_scale.sub_(change.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        self.log_scale.clamp_(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
        self.information[0], self.information[1] = known.clamp_max(_MOST_INFORMATION), 0
        self.slope.zero_()
        new = self._first_guess(*self.totals[:2]) * self.log_scale.exp()
        rows = move.rows if isinstance(move.rows, slice) else self.precision[:, 0].nonzero()[:, 0]
        start, precision = self.start[rows], self.precision[rows]
        if self.variance.all():
            ratio = new * _share_left(precision, new)
            ratio /= self.variance * _share_left(precision, self.variance)
            self._write(parameter, rows, start + (self._read(parameter, rows) - start) * ratio)
        self.variance.copy_(new)
        if len(self.momentum):  # Forget where the last moves go on, and remember where they turn.
            change = self.drift[0] / (self.drift[1] + 1 / _DRIFT_DOUBT)
            self.precision.mul_(change.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE).exp())
            self.drift.zero_()
        return len(start) + len(self.start) / 64

    def _by_row(self, gradient: Tensor) -> tuple[Tensor | slice, Tensor]:
        gradient = gradient.to(self.precision.dtype)
        if not gradient.is_sparse:
            return slice(None), gradient.reshape(-1, self.columns)
        gradient = gradient.coalesce()
        return gradient.indices()[0], gradient.values()

    def _read(self, parameter: Tensor, rows: Tensor | slice) -> Tensor:
        values = self.exact if len(self.exact) else parameter.detach().view(-1, self.columns)
        return values[rows].clone() if isinstance(rows, slice) else values[rows]

    def _write(self, parameter: Tensor, rows: Tensor | slice, values: Tensor) -> None:
        parameter.detach().view(-1, self.columns)[rows] = values.to(parameter.dtype)
        if len(self.exact):
            self.exact[rows] = values

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        owners = state.get(f"{prefix}owners")
        if owners is not None and owners.shape in ((0,), self.start.shape[:1]):
            self._keep(owners=owners.to(self.owners))
        super()._load_from_state_dict(state, prefix, *args)
