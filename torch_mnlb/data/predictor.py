"""An agent as tables see it: one learner, asked about rows of records, that answers in arrays."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.core.policy import Asked, Forecast, Policy
from torch_mnlb.data.columns import Records, for_runs
from torch_mnlb.data.tables import Array, Codes, Vector
from torch_mnlb.functional.dinkelbach import shares_of
from torch_mnlb.functional.nested import Nests, nests


class Predictor:
    """Requests are `rows` `[R, N]` of the records, padded with -1. The first learner answers."""

    def __init__(self, policy: Policy, records: Records) -> None:
        self.policy, self.records, self.batch = policy, records, policy.batch_shape

    def offers(self, rows: Codes, **asked: Unpack[Asked]) -> Iterator[tuple[Codes, Vector | None]]:
        """Draws without end: places `[R, K]` in the requests, and propensities if asked for."""
        prices, items = self.records.rewards, self.records.candidates(rows, self.batch)
        rewards = None if prices is None else for_runs(prices[rows], self.batch)
        while True:
            offer = self.policy.offer_for(items, rewards, for_runs(rows >= 0, self.batch), **asked)
            chances = offer.propensities
            yield self._first(offer.items), None if chances is None else self._first(chances)

    def exact_probabilities(self, rows: Codes) -> Vector | None:
        exact = self.policy.exact_probabilities(for_runs(rows >= 0, self.batch))
        return None if exact is None else self._first(exact)

    def slot_effects(self) -> Vector:
        """`[K]`; zero where the model has none."""
        effects, capacity = self.policy.slot_effects, self.policy.capacity
        if effects is None or not self.records.spec.slots:
            return np.zeros(capacity)
        return self._first(effects[None, ..., :capacity].double())[0]

    def utilities(self, rows: Codes, slots: Codes | None = None) -> Vector:
        """The estimate's, `[R, N]`, in these `slots` or else the first."""
        return self._first(self._forecast(rows, slots).utilities.double())

    def nests(self, utilities: Vector, rows: Codes) -> Nests | None:
        """For offers of these `rows` `[..., K]`, if the model has look-alikes."""
        groups, similarity = self.records.groups, self.policy.similarity
        if groups is None or similarity is None:
            return None
        given = (torch.from_numpy(np.array(part)) for part in (utilities, groups[rows]))
        return nests(
            next(given), next(given), similarity.flatten()[0].cpu(), torch.from_numpy(rows >= 0)
        )

    def as_plain_logit(self, utilities: Vector, rows: Codes) -> Vector:
        """The utilities for which the plain logit gives these offers' probabilities."""
        nested = self.nests(utilities, rows)
        return utilities if nested is None else nested.utilities.numpy()

    def shares(self, rows: Codes) -> Vector:
        """Each item's chance of being chosen, for offers of these `rows` `[R, K]` in slot order."""
        slots = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
        utilities = self.utilities(rows, slots if self.records.spec.slots else None)
        plain = torch.from_numpy(self.as_plain_logit(utilities, rows))
        return shares_of(plain, torch.from_numpy(rows >= 0), self.policy.outside_option).numpy()

    def similarity_error(self, rows: Codes) -> Vector:
        """`[P]`, times the normal vector of `errors`."""
        return self._first(self._forecast(rows[:1]).root[None, ..., -2, :].double())[0]

    def errors(self, rows: Codes, slots: Codes | None = None) -> tuple[Vector, Vector]:
        """Of the utilities: `[R, N, P]` times one normal vector, and `[R, N]` by id."""
        forecast = self._forecast(rows, slots)
        shared, own = forecast.design @ forecast.root, forecast.variances.sqrt()
        return self._first(shared.double()), self._first(own.double())

    def parts(self, rows: Codes) -> tuple[list[str], Vector]:
        """The names and sizes `[R, N, parts]` of what makes the utilities of a request differ."""
        spec, forecast = self.records.spec, self._forecast(rows)
        names = [*spec.schema.names, *(["own taste"] if spec.context else [])]
        weighted = (forecast.design * forecast.mean.unsqueeze(-2))[..., : len(names)]
        parts = [self._first(part) for part in (weighted, *forecast.extras.values())]
        return [*names, *forecast.extras], np.dstack(parts)

    @torch.no_grad()
    def _forecast(self, rows: Codes, slots: Codes | None = None) -> Forecast:
        placed = None if slots is None else for_runs(slots, self.batch)
        return self.policy.forecast_for(self.records.candidates(rows, self.batch), placed)

    def _first(self, values: Tensor) -> Array:
        for _ in self.batch:
            values = values[:, 0]
        return values.cpu().numpy()
