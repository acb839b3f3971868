import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests import reference
from tests.support import rand, randn
from torch_mnlb._linalg import cholesky
from torch_mnlb.functional import project_ball, project_ellipsoid


def positive_definite(count, decades):
    basis = torch.linalg.qr(randn(count, 4, 4)).Q
    return (basis * 10 ** (decades * (rand(count, 1, 4) - 0.5))) @ basis.mT


def test_ellipsoid_matches_slsqp():
    points, centres, radii = 2 * randn(12, 4), randn(12, 4), 0.5 + 4 * rand(12)
    cases = points, positive_definite(12, 2), centres, positive_definite(12, 2), radii
    found = project_ellipsoid(*cases)
    assert 0 < (found == points).all(1).sum() < 12
    for ours, *case in zip(found.numpy(), *(part.numpy() for part in cases), strict=True):
        p, metric, c, shape, radius = case
        inside = {
            "type": "ineq",
            "fun": lambda w, c=c, s=shape, r=radius: r**2 - (w - c) @ s @ (w - c),
        }
        best = minimize(
            lambda w, p=p, m=metric: (w - p) @ m @ (w - p), c, constraints=inside, tol=1e-12
        )
        np.testing.assert_allclose(ours, best.x, atol=1e-4)


def test_ball_matches_scipy_roots_in_ill_conditioned_norms():
    points, metrics = 10 * randn(30, 4), positive_definite(30, 8)
    for ours, point, metric in zip(
        project_ball(points, metrics, 1.5), points, metrics, strict=True
    ):
        expected = reference.project(point.numpy(), metric.numpy(), np.zeros(4), np.eye(4), 1.5)
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_refuses_an_indefinite_metric_and_a_zero_radius():
    with pytest.raises(ValueError, match="metric must be symmetric and positive definite"):
        project_ball(randn(2), -torch.eye(2), 1)
    with pytest.raises(ValueError, match="radius"):
        project_ball(randn(2), torch.eye(2), 0)


def test_cholesky_repairs_only_the_matrix_that_rounding_broke():
    matrices = torch.stack([torch.ones(2, 2) * 1e20, torch.eye(2)]).double()
    factors = cholesky(matrices)
    torch.testing.assert_close(factors @ factors.mT, matrices, rtol=1e-12, atol=0)
    assert factors[0, 1, 1] > 0
    assert factors[1].equal(matrices[1])
