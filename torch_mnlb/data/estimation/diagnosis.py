"""Why a log has no estimate, in the user's own names."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from torch_mnlb.data.estimation.likelihood import Likelihood, contrasts
from torch_mnlb.data.estimation.optimum import Optimum
from torch_mnlb.data.tables import Flags, Vector

_ADVICE = "drop or merge features, or set ridge=1"


class Diagnosis:
    """`uniform` is the Hessian where every option is as likely as any other."""

    def __init__(self, source: str, names: Sequence[str], uniform: Vector) -> None:
        self.source, self.names, self.uniform = source, np.array(names, dtype=object), uniform

    def collinear(self, free: Flags) -> Flags:
        block, involved = self.uniform[np.ix_(free, free)], np.zeros(len(free), bool)
        scale = np.sqrt(block.diagonal())
        spectrum, basis = np.linalg.eigh(block / np.outer(scale, scale))
        involved[free] = np.linalg.norm(basis[:, spectrum < 1e-11], axis=1) > 1e-4
        return involved

    def refuse_flat(self, involved: Flags) -> None:
        problem = "{} never differs between the options of a round"
        self._refuse(involved, problem + "; drop it, or use it in an interaction")

    def refuse_collinear(self, free: Flags) -> None:
        self._refuse(self.collinear(free), "{} are collinear; " + _ADVICE)

    def refuse_separation(self, likelihood: Likelihood, free: Flags, optimum: Optimum) -> None:
        """Refuse a direction along which no choice ever becomes less likely."""
        block = np.ix_(free, free)
        spectrum, basis = scipy.linalg.eigh(optimum.information[block], self.uniform[block])
        # Newton's method runs along such a direction until its curvature is gone.
        flat, direction = basis[:, spectrum < 1e-6], np.zeros(len(free))
        direction[free] = flat @ flat.T @ self.uniform[block] @ optimum.weight[free]
        size = np.abs(direction) * np.sqrt(self.uniform.diagonal().clip(0))
        if not size.any():
            return
        problem = "perfect separation by {}, so the estimate is infinite; " + _ADVICE
        low, high = contrasts(likelihood.blocks, likelihood.outside_option)
        self._refuse(free & ((high <= 0) | (low >= 0)), problem)
        (low,), (high,) = contrasts(likelihood.blocks, likelihood.outside_option, direction)
        if high <= 1e-6 * max(high, -low):
            size[likelihood.terms.level] = 0  # The level only follows the others.
            self._refuse(size > 1e-3 * size.max(), problem)

    def _refuse(self, involved: Flags, problem: str) -> None:
        if involved.any():
            named = ", ".join(map(repr, self.names[involved]))
            raise ValueError(f"{self.source}: {problem.format(named)}")


def spans_a_constant(means: Vector, covariance: Vector) -> bool:
    """Whether some weighted sum of the features is 1 on every row."""
    deviations = np.sqrt(covariance.diagonal().clip(0))
    varied = deviations > 0
    if (means[~varied] != 0).any():
        return True
    scale, shifts = deviations[varied], means[varied] / deviations[varied]
    spectrum, basis = np.linalg.eigh(covariance[np.ix_(varied, varied)] / np.outer(scale, scale))
    flat = basis[:, spectrum < 1e-11]
    return bool((np.abs(shifts @ flat) > 1e-6 * (1 + np.abs(shifts) @ np.abs(flat))).any())
