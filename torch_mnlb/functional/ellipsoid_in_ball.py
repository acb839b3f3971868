"""The maximum of a linear function over the intersection of an ellipsoid and a ball.

Adding λ times the ball's inequality to the ellipsoid's gives an ellipsoid that contains the
intersection, with a closed-form maximum. The least of these maxima over λ is the exact answer,
and lies where the maximiser crosses the sphere.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb._linalg import norm

_GRID_POINTS = 12
_GRIDS = 5


class Quadratic(NamedTuple):
    """q(w) = value + gradientᵀ(w - origin) + ½ Σ spectrum · (w - origin)², for a list of them."""

    origin: Tensor
    value: Tensor
    gradient: Tensor
    spectrum: Tensor


def bound_linear(directions: Tensor, constraint: Quadratic, radius: float) -> Tensor:
    """Upper bounds on max xᵀw over q(w) ≤ 0 and ‖w‖ ≤ radius, for directions `[..., n, N, d]`."""
    weights = _scale(constraint, radius) * _grid(directions, -10, 3).exp()
    relaxed = _Relaxation(constraint, radius)(weights)
    centre, curvature, room = (part.movedim(-1, 0) for part in relaxed)
    bounds = directions @ centre + (directions.square() @ (room.unsqueeze(1) / curvature)).sqrt()
    return bounds.amin(-1).minimum(radius * norm(directions))


def maximise_linear(
    directions: Tensor, constraint: Quadratic, radius: float
) -> tuple[Tensor, Tensor, Tensor]:
    """That maximum for directions `[n, d]`, with its maximiser and the multiplier of q."""
    span = -0.7 * math.log(torch.finfo(directions.dtype).eps)
    low = _scale(constraint, radius).log() - span
    relaxed = _Relaxation(constraint, radius)
    points, multipliers = (part.squeeze(-2) for part in relaxed.maximisers(directions, low[None]))
    outside = (points.square().sum(0) > radius**2).nonzero().squeeze(-1)
    if len(outside):
        relaxed = _Relaxation(Quadratic(*(part[outside] for part in constraint)), radius)
        crossing = _crossing(relaxed, directions[outside], low[outside], 2 * span, radius)
        points[:, outside], multipliers[outside] = crossing
    return (points.T * directions).sum(-1), points.T, multipliers


class _Relaxation:
    """The ellipsoids for weights λ `[G, n]`. Coordinates come first, so that sums vectorise."""

    def __init__(self, constraint: Quadratic, radius: float) -> None:
        vectors = constraint.origin, constraint.gradient, constraint.spectrum
        self.origin, self.gradient, self.spectrum = (v.T.contiguous().unsqueeze(1) for v in vectors)
        self.depth = -2 * constraint.value
        self.ball_depth = radius**2 - constraint.origin.square().sum(-1)

    def __call__(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Centres and curvatures `[d, G, n]`, and squared radii `[G, n]`."""
        curvature, slope = self.spectrum + weights, self.gradient.addcmul(weights, self.origin)
        shift = slope / curvature
        room = (slope * shift).sum(0).add_(self.depth).addcmul_(weights, self.ball_depth)
        return self.origin - shift, curvature, room.relu_()

    def maximisers(self, directions: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        centre, curvature, room = self(log_weights.exp())
        columns = directions.T.contiguous().unsqueeze(1)
        reach = columns / curvature
        stretch = room.div_((columns * reach).sum(0)).sqrt_()
        return centre.addcmul_(stretch, reach), stretch.reciprocal_().nan_to_num_(0, 0)


def _crossing(
    relaxed: _Relaxation, directions: Tensor, low: Tensor, width: float, radius: float
) -> tuple[Tensor, Tensor]:
    """Narrow log λ down with ever finer grids, then interpolate."""
    grid = _grid(low, 0, 1)
    for _ in range(_GRIDS):
        points, multipliers = relaxed.maximisers(directions, low.add(grid, alpha=width))
        overshoot = points.square().sum(0).sub_(radius**2)
        # The last grid point whose maximiser is still outside the ball starts the next bracket.
        left = (overshoot[1:-1] > 0).cumprod(0).sum(0)
        width /= _GRID_POINTS - 1
        low = low.add(left, alpha=width)
    each = torch.arange(len(left), device=left.device)
    before, after = overshoot[left, each], overshoot[left + 1, each]
    share = (before / (before - after)).nan_to_num(0).clamp(0, 1)
    point = points[:, left, each].lerp(points[:, left + 1, each], share)
    multiplier = multipliers[left, each].lerp(multipliers[left + 1, each], share)
    return point * (radius / norm(point.T)), multiplier


def _scale(constraint: Quadratic, radius: float) -> Tensor:
    """The λ at which ellipsoid and ball weigh about the same."""
    _, value, gradient, spectrum = constraint
    return spectrum.amax(-1) + norm(gradient) / radius + value.abs() / radius**2


def _grid(like: Tensor, start: float, stop: float) -> Tensor:
    return torch.linspace(start, stop, _GRID_POINTS, dtype=like.dtype, device=like.device)[:, None]
