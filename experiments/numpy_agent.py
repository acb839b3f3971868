"""OFU-MNL++'s planning phase for one run in plain NumPy: the reference for batching."""

import numpy as np


class NumpyAgent:
    """Practical constants, no input checks, and no care for extreme utilities."""

    def __init__(self, dim, capacity, norm_bound, radius=1.0):
        self.capacity, self.norm_bound, self.radius = capacity, norm_bound, radius
        self.weight = np.zeros(dim)
        self.hessian = (dim + 2) / norm_bound**2 * np.eye(dim)

    def select(self, features, rewards):
        widths = np.sqrt((features @ np.linalg.inv(self.hessian) * features).sum(1))
        attraction = np.exp(features @ self.weight + self.radius * widths)
        level, best = 0.0, np.empty(0, dtype=int)
        while True:
            scores = attraction * (rewards - level)
            items = np.argsort(-scores)[: self.capacity]
            items = items[scores[items] > 0]
            revenue = attraction[items] @ rewards[items] / (1 + attraction[items].sum())
            if revenue <= level + 1e-12:
                return best
            level, best = revenue, items

    def update(self, offered, slot):
        gradient, curvature = self._derivatives(offered)
        if slot >= 0:
            gradient -= offered[slot]
        metric = self.hessian + curvature
        self.weight = self._project(self.weight - np.linalg.solve(metric, gradient), metric)
        self.hessian += self._derivatives(offered)[1]

    def _derivatives(self, offered):
        attraction = np.exp(offered @ self.weight)
        shares = attraction / (1 + attraction.sum())
        mean = shares @ offered
        return mean, (offered.T * shares) @ offered - np.outer(mean, mean)

    def _project(self, point, metric):
        if np.linalg.norm(point) <= self.norm_bound:
            return point
        spectrum, basis = np.linalg.eigh(metric)
        target = spectrum * (basis.T @ point)
        while True:
            solution = target / spectrum
            length = np.linalg.norm(solution)
            if length <= self.norm_bound * (1 + 1e-12):
                return basis @ solution
            spectrum += (length / self.norm_bound - 1) * length**2 / (solution**2 / spectrum).sum()
