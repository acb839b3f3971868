"""Stateless tensor maths: the choice model, the best assortment and projections."""

from torch_mnlb.functional.assortment import best_assortment
from torch_mnlb.functional.choice import (
    expected_revenue,
    mnl_gradient,
    mnl_hessian,
    mnl_nll,
    mnl_probabilities,
    ranking_nll,
    revenue_variance,
)
from torch_mnlb.functional.nested import nested_nll, nested_probabilities
from torch_mnlb.functional.off_policy import (
    doubly_robust,
    effective_sample_size,
    importance_weights,
    ips,
    mean_interval,
    snips,
)
from torch_mnlb.functional.projection import project_ball, project_ellipsoid
from torch_mnlb.functional.rules import Rules

__all__ = [
    "Rules",
    "best_assortment",
    "doubly_robust",
    "effective_sample_size",
    "expected_revenue",
    "importance_weights",
    "ips",
    "mean_interval",
    "mnl_gradient",
    "mnl_hessian",
    "mnl_nll",
    "mnl_probabilities",
    "nested_nll",
    "nested_probabilities",
    "project_ball",
    "project_ellipsoid",
    "ranking_nll",
    "revenue_variance",
    "snips",
]
