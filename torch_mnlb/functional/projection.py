"""Exact projection onto a ball or an ellipsoid, in a matrix norm."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._linalg import matvec, norm, passes_between_waits

_MAX_NEWTON_STEPS = 100


class Ellipsoid(NamedTuple):
    """{w : ‖factorᵀ(w - centre)‖ ≤ radius}, with `factor` lower triangular."""

    centre: Tensor
    factor: Tensor
    radius: Tensor


def project_ball(point: Tensor, metric: Tensor, radius: float | Tensor) -> Tensor:
    """The w with ‖w‖ ≤ radius that is nearest to `point` `[..., d]` in the norm of `metric`."""
    origin = torch.zeros_like(checks.floating("point", point, 1))
    return project_ellipsoid(point, metric, origin, (origin + 1).diag_embed(), radius)


def project_ellipsoid(
    point: Tensor, metric: Tensor, centre: Tensor, shape: Tensor, radius: float | Tensor
) -> Tensor:
    """As `project_ball`, for the set of w with (w - centre)ᵀ shape (w - centre) ≤ radius²."""
    checks.finite("point", checks.floating("point", point, 1))
    checks.finite("centre", checks.floating("centre", centre, 1))
    _factor("metric", metric)
    factor = _factor("shape", shape).to(point)
    radii = torch.as_tensor(radius, dtype=point.dtype, device=point.device)
    if not (radii.isfinite() & (radii > 0)).all():
        raise ValueError(f"radius must be positive and finite, got {radius}")
    rows = radii.unsqueeze(-1).expand(*radii.shape, point.shape[-1])
    given = {"point": (point, 1), "metric": (metric, 2), "centre": (centre, 1), "shape": (shape, 2)}
    batch = checks.broadcast(**given, radius=(rows, 1))
    vector, matrix = (*batch, -1), (*batch, -1, -1)
    space = Ellipsoid(centre.to(point).expand(vector), factor.expand(matrix), radii.expand(batch))
    return onto_ellipsoid(point.expand(vector), metric.to(point).expand(matrix), space)


def onto_ball(point: Tensor, metric: Tensor, radius: float, dim: int) -> Tensor:
    """The ball bounds the first `dim` coordinates. One more is free, and follows at least cost."""
    if point.shape[-1] > dim:
        coupling = metric[..., :dim, dim] / metric[..., dim:, dim]
        reduced = metric[..., :dim, :dim] - coupling.unsqueeze(-1) * metric[..., dim:, :dim]
        inside = onto_ball(point[..., :dim], reduced, radius, dim)
        shift = (coupling * (inside - point[..., :dim])).sum(-1, keepdim=True)
        return torch.cat([inside, point[..., dim:] - shift], -1)
    points = point.reshape(-1, dim)
    if not len(outside := (norm(points) > radius).nonzero()[:, 0]):
        return point
    nearest = _onto_sphere(points[outside], metric.reshape(-1, dim, dim)[outside], radius)
    return points.index_put((outside,), nearest).view(point.shape)


def onto_ellipsoid(point: Tensor, metric: Tensor, space: Ellipsoid) -> Tensor:
    whitened = matvec(space.factor.mT, point - space.centre)
    outside = norm(whitened) > space.radius
    if not outside.any():
        return point
    factor, radius = space.factor[outside], space.radius[outside].unsqueeze(-1)
    half = torch.linalg.solve_triangular(factor, metric[outside], upper=False)
    whitened_metric = torch.linalg.solve_triangular(factor, half.mT, upper=False)
    nearest = _onto_sphere(whitened[outside] / radius, whitened_metric, 1.0) * radius
    offset = torch.linalg.solve_triangular(factor.mT, nearest.unsqueeze(-1), upper=True)
    projected = point.clone()
    projected[outside] = space.centre[outside] + offset.squeeze(-1)
    return projected


def _onto_sphere(point: Tensor, metric: Tensor, radius: float) -> Tensor:
    """Solve the secular equation ‖(M + μI)⁻¹Mp‖ = radius for points outside the ball.

    Newton's method on the reciprocal norm rises to the root from μ = 0 without overshooting
    (Moré and Sorensen 1983).
    """
    eps = torch.finfo(point.dtype).eps
    spectrum, basis = torch.linalg.eigh(metric)
    spectrum = torch.maximum(spectrum, spectrum[..., -1:] * eps)
    solution = matvec(basis.mT, point)
    target = spectrum * solution
    for number in range(1, _MAX_NEWTON_STEPS):
        squares = solution * solution
        total = squares.sum(-1, keepdim=True)
        ratio = total.sqrt() / radius
        if not number % len(passes_between_waits(point)) and ratio.max().item() <= 1 + eps**0.75:
            break
        spectrum = spectrum.addcdiv((ratio - 1) * total, (squares / spectrum).sum(-1, keepdim=True))
        solution = target / spectrum
    return matvec(basis, solution / ratio)


def _factor(name: str, matrix: Tensor) -> Tensor:
    checks.finite(name, checks.floating(name, matrix, 2))
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be square, got {list(matrix.shape)}")
    factor, failed = torch.linalg.cholesky_ex(matrix)
    scale = matrix.abs().amax((-1, -2), keepdim=True)
    if failed.any() or ((matrix - matrix.mT).abs() > 1e-5 * scale).any():
        raise ValueError(f"{name} must be symmetric and positive definite")
    return factor
