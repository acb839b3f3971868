"""How far to shrink the products of `data.context` with the features."""

import numpy as np

from torch_mnlb.data.estimation.optimum import Optimum, inverse
from torch_mnlb.data.tables import Flags, Vector

FIRST_RIDGE = 100.0
_RIDGES = np.geomspace(1, 1e7, 29)


def units_of(uniform: Vector, shrunk: Flags, others: Flags) -> Vector:
    """What each `shrunk` column varies beyond what the `others` explain; 0 for the rest.

    So a product's prior depends neither on its factors' units nor on where their zeros lie.
    """
    explained = np.einsum("ij,ji->i", uniform @ inverse(uniform, others), uniform)
    least = 1e-9 * np.where(uniform.diagonal() > 0, uniform.diagonal(), 1)
    return np.maximum(uniform.diagonal() - explained, least) * shrunk


def likeliest_ridge(optimum: Optimum, free: Flags, units: Vector, ridge: float) -> float:
    """The marginal likelihood's maximum, from the `optimum` under `ridge` times `units`."""
    block, pull = np.ix_(free, free), (optimum.precision @ optimum.weight)[free]

    def evidence(other: float) -> float:
        precision = optimum.precision + np.diag((other - ridge) * units)
        fit = pull @ inverse(precision, free)[block] @ pull
        return fit - np.linalg.slogdet(precision[block])[1] + (units > 0).sum() * np.log(other)

    return float(max(_RIDGES, key=evidence))
