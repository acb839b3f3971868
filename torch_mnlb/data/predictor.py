"""An agent as tables see it: one learner, asked about rows of records, that answers in arrays."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._randomness import normal_draws
from torch_mnlb.agents import Agent, Uniform
from torch_mnlb.agents.any_agent import head_of
from torch_mnlb.agents.forecasts import Forecast
from torch_mnlb.data.columns import Records, for_runs
from torch_mnlb.data.description import Description
from torch_mnlb.data.tables import Array, Codes, Vector
from torch_mnlb.model.likelihood import Logit, item_probabilities, open_options
from torch_mnlb.model.nested import Nests, nests

_TASTE_PAIRS = 16


class Predictor:
    """Requests are `rows` `[R, N]` of the records, padded with -1. The first learner answers."""

    def __init__(self, agent: Agent, records: Records) -> None:
        self.agent, self.records, self.batch = agent, records, agent.batch_shape

    def offers(self, rows: Codes, **asked: object) -> Iterator[tuple[Codes, Vector | None]]:
        """Draws without end: places `[R, K]` in the requests, and propensities if asked for."""
        prices, items = self.records.rewards, self.records.candidates(rows, self.batch)
        rewards = None if prices is None else for_runs(prices[rows], self.batch)
        while True:
            offer = items.select(self.agent, rewards, for_runs(rows >= 0, self.batch), **asked)
            chances = offer.propensities
            yield self._first(offer.items), None if chances is None else self._first(chances)

    def exact_probabilities(self, rows: Codes) -> Vector | None:
        """Each candidate's chance of being offered, where that takes no draws to tell."""
        if not isinstance(self.agent, Uniform):
            return None
        features = self.records.candidates(rows, self.batch).features
        shown = for_runs(rows >= 0, self.batch)
        return self._first(self.agent.offer_probabilities(features, None, shown))

    def slot_effects(self) -> Vector:
        """`[K]`; zero where the model has none."""
        effects, capacity = self.agent.slot_effects, self.agent.capacity
        if effects is None or not self.records.spec.slots:
            return np.zeros(capacity)
        return self._first(effects[None, ..., :capacity].double())[0]

    def utilities(self, rows: Codes, slots: Codes | None = None) -> Vector:
        """The estimate's, `[R, N]`, in these `slots` or else the first."""
        return self._first(self._forecast(rows, slots).utilities.double())

    def nests(self, utilities: Vector, rows: Codes) -> Nests | None:
        """For offers of these `rows` `[..., K]`, if the model has look-alikes."""
        groups, similarity = self.records.groups, self.agent.similarity
        if groups is None or similarity is None:
            return None
        given = (torch.from_numpy(np.array(part)) for part in (utilities, groups[rows]))
        shown = torch.from_numpy(rows >= 0)
        return nests(next(given), next(given), similarity.flatten()[0].cpu(), shown)

    def as_plain_logit(self, utilities: Vector, rows: Codes) -> Vector:
        """The utilities for which the plain logit gives these offers' probabilities."""
        nested = self.nests(utilities, rows)
        return utilities if nested is None else nested.utilities.numpy()

    def shares(self, rows: Codes) -> Vector:
        """Each item's chance of being chosen, for offers of these `rows` `[R, K]` in slot order."""
        slots = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
        odds = self.log_odds(rows, slots if self.records.spec.slots else None)
        shown = torch.from_numpy(rows >= 0)
        return item_probabilities(torch.from_numpy(odds), shown, self.agent.outside_option).numpy()

    def log_odds(self, rows: Codes, slots: Codes | None) -> Vector:
        """For offers `[R, K]`: the utilities under which the plain logit gives their chances.

        A mixed logit's chances are averages over what is unknown of each user's tastes. An agent
        that has learned more since its fit has made up for that with its own weights.
        """
        forecast = self._forecast(rows, slots)
        utilities = self._first(forecast.utilities.double())
        if forecast.taste_errors is None or not self._is_mixed:
            return self.as_plain_logit(utilities, rows)
        errors = self._first(forecast.taste_errors.double())
        is_open = open_options(torch.from_numpy(rows >= 0), self.agent.outside_option)
        chances = torch.zeros(is_open.shape, dtype=torch.float64)
        for normal in normal_draws(errors.shape[-1], _TASTE_PAIRS)[0].double().numpy():
            drawn = self.as_plain_logit(utilities + errors @ normal, rows)
            chances += Logit.among(torch.from_numpy(drawn), is_open).probabilities
        logs = chances.clamp_min(1e-300).log().numpy()
        odds: Vector = logs[:, :-1] - logs[:, -1:] * self.agent.outside_option
        return odds

    @functools.cached_property
    def _is_mixed(self) -> bool:
        return int(head_of(self.agent).rounds) < 2 * Description.of(self.agent).mixed_rounds

    def similarity_error(self, rows: Codes) -> Vector:
        """`[P]`, times the normal vector of `errors`."""
        forecast = self._forecast(rows[:1])
        return self._first(forecast.root[None, ..., forecast.terms.similarity, :].double())[0]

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
        return self.records.candidates(rows, self.batch).forecast(self.agent, placed)

    def _first(self, values: Tensor) -> Array:
        for _ in self.batch:
            values = values[:, 0]
        return values.cpu().numpy()
