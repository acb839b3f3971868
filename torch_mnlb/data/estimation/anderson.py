"""Anderson's (1965) acceleration of an iteration that creeps, or swings to and fro."""

import numpy as np

from torch_mnlb._arrays import Vector

_MEMORY, _RIDGE, _LONGEST = 6, 1e-4, 3.0
_SETBACK = 5.0  # The loss is an estimate, so a smaller rise says little.


class Anderson:
    def __init__(self) -> None:
        self._points: list[Vector] = []
        self._steps: list[Vector] = []
        self._loss = np.inf

    def next_point(self, point: Vector, proposed: Vector, units: Vector, loss: float) -> Vector:
        """The mix of the latest proposals whose steps, in these `units`, cancel best."""
        if loss > self._loss + _SETBACK and len(self._steps) > 1:  # The last mix went astray.
            result: Vector = self._points[-1] - self._steps[-1] / 2
            self._points, self._steps = [], []
            return result
        self._loss = loss
        self._points = [*self._points[-_MEMORY:], proposed]
        self._steps = [*self._steps[-_MEMORY:], proposed - point]
        if len(self._steps) < 2:
            return proposed
        changes, step = np.diff(self._steps, axis=0) / units, self._steps[-1] / units
        gram = changes @ changes.T
        mix = np.linalg.lstsq(gram + _RIDGE * np.diag(gram.diagonal()), changes @ step, rcond=None)[
            0
        ]
        extra = mix @ np.diff(self._points, axis=0)
        # Far from the end the iteration is not linear, so the mix may not go much beyond its step.
        reach = np.linalg.norm(extra / units) / (_LONGEST * np.linalg.norm(step))
        result = proposed - extra / max(reach, 1)
        return result
