"""What `fit` and `fold` return."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import pandas as pd
import scipy.special
import torch

from torch_mnlb.agents import Adaptive, Agent, LinearAgent, NeuralLinear
from torch_mnlb.data.columns import Layout, ModelSpec
from torch_mnlb.data.description import spec_of
from torch_mnlb.data.evaluation.scoring import Scores
from torch_mnlb.data.fitting import prices
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Vector
from torch_mnlb.model.terms import Terms


class Estimate(float):
    """A number that has an `estimate` and a `std_error`, like a row of `Fit.coefficients`."""

    std_error: float

    def __new__(cls, estimate: float, std_error: float = math.nan) -> "Estimate":
        number = super().__new__(cls, estimate)
        number.std_error = float(std_error)
        return number

    @property
    def estimate(self) -> float:
        return float(self)

    def __getitem__(self, name: str) -> float:
        return {"estimate": self.estimate, "std_error": self.std_error}[name]


@dataclass(frozen=True)
class Fit:
    """`coefficients` has a row for each feature, with its `estimate` and `std_error`.

    Attributes:
        intercept, score_weight: where the model has them.
        score_level: the extra weight of a round's median score, where the log shows one.
        slot_effects: by the position's value, against the first slot.
        item_effects, item_spread: by id, and the standard deviation that they are shrunk by.
        similarity: of look-alikes, from 0 to 1.
        taste_spread, taste_spread_error: by feature, the standard deviation of its coefficient
            among users, and the standard error of that. `log_likelihood` is then marginal.
        scores, held_out: the model on the fitted rounds, and on those that `holdout` kept back.
        parameters: their number, with each shrunken effect counted by how far the data decide it.
        notes: what was decided without being asked, and what to beware of.
        covariance: of the terms in `summary`.
        price: the feature that `data.price` names.
    """

    coefficients: pd.DataFrame
    log_likelihood: float
    rounds: int
    agent: LinearAgent | NeuralLinear
    intercept: Estimate | None = None
    score_weight: Estimate | None = None
    slot_effects: pd.DataFrame | None = None
    item_effects: pd.DataFrame | None = None
    item_spread: float | None = None
    scores: Scores | None = None
    held_out: Scores | None = None
    parameters: float = 0.0
    choices: float = 1.0
    notes: list[str] = field(default_factory=list)
    similarity: Estimate | None = None
    taste_spread: "pd.Series[float] | None" = None
    covariance: pd.DataFrame = field(default_factory=pd.DataFrame)
    price: str | None = None
    score_level: Estimate | None = None
    taste_spread_error: "pd.Series[float] | None" = None
    _demand: "Demand" = field(default_factory=dict, repr=False, compare=False)

    @property
    def outside_option(self) -> bool:
        return bool(self.agent.outside_option)

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.choices) * self.parameters - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Every term but the item effects, with its 95% interval and its p-value against zero."""
        named = {"(score)": self.score_weight, "(score level)": self.score_level}
        named |= {"(intercept)": self.intercept, "(similarity)": self.similarity}
        rows = {name: (float(x), x.std_error) for name, x in named.items() if x is not None}
        parts = [self.coefficients]
        parts.append(pd.DataFrame(rows.values(), list(rows), ["estimate", "std_error"]))
        if self.slot_effects is not None:
            parts.append(self.slot_effects.iloc[1:].rename(index=lambda slot: f"(slot {slot:g})"))
        return with_intervals(pd.concat([part for part in parts if len(part)] or parts[:1]))

    def willingness_to_pay(self, price: str) -> pd.DataFrame:
        """What one more unit of each feature is worth in units of `price`, with its interval."""
        schema = spec_of(self.agent, Layout()).schema
        given = schema, self.coefficients["estimate"], self.covariance, price
        return with_intervals(prices.willingness_to_pay(*given)).drop(columns="p_value")

    def elasticities(self, price: str) -> pd.DataFrame:
        """Of each item's share to its own `price`, over the fitted rounds; and that `share`."""
        if isinstance(self._demand, list):
            with torch.device("cpu"):
                return prices.elasticities(self.agent, self._demand, price)
        if price not in self._demand:
            raise ValueError(f"this log was fitted in passes, and is gone; set data.price={price}")
        return self._demand[price]


# The fitted log. Of one that was read in passes, only the elasticities to `data.price` are kept.
Demand = list[ChoiceLog] | dict[str, pd.DataFrame]


class Figures(TypedDict, total=False):
    """The fields of a `Fit` that depend on which terms its model has."""

    coefficients: pd.DataFrame
    covariance: pd.DataFrame
    intercept: Estimate | None
    score_weight: Estimate | None
    score_level: Estimate | None
    slot_effects: pd.DataFrame | None
    item_effects: pd.DataFrame
    item_spread: float
    similarity: Estimate
    taste_spread: "pd.Series[float]"
    taste_spread_error: "pd.Series[float]"
    parameters: float
    price: str | None
    _demand: Demand


def price_figures(agent: Agent, price: str | None, logs: Iterable[ChoiceLog]) -> Figures:
    """The fields of a `Fit` behind its elasticities. `logs` is a list if it is in memory."""
    if isinstance(logs, list) or price is None:
        return {"price": price, "_demand": logs if isinstance(logs, list) else {}}
    return {"price": price, "_demand": {price: prices.elasticities(agent, logs, price)}}


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    estimate, error = table["estimate"], table["std_error"]
    reach = scipy.special.ndtri(0.975) * error
    p_value = 2 * scipy.special.ndtr(-np.abs(estimate / error).fillna(0))
    return table.assign(lower=estimate - reach, upper=estimate + reach, p_value=p_value)


def personal_figures(
    agent: object, spec: ModelSpec, similarity_error: float | None = None
) -> Figures:
    """The fields of a `Fit` about users and look-alikes, from the agent's first run."""
    if not isinstance(agent, Adaptive):
        return {}
    state, first, figures = agent.estimator, (0,) * len(agent.batch_shape), Figures()
    if spec.groups:
        own = state.root[first][state.terms.similarity].norm().item()
        error = own if similarity_error is None else similarity_error
        figures["similarity"] = Estimate(state.similarity[first].item(), error or math.nan)
    if spec.users:
        names = state.terms.personal.labels(features=spec.schema.names, level=["(intercept)"])
        spreads = pd.Series(state.tastes[first].sqrt().tolist(), names)
        figures["taste_spread"] = spreads if agent.outside_option else spreads.drop("(intercept)")
    return figures


def term_figures(
    spec: ModelSpec, terms: Terms, weight: Vector, covariance: Vector, has_intercept: bool
) -> Figures:
    """The fields of a `Fit`, from coefficients that are laid out by `terms`."""
    errors, dim = np.sqrt(covariance.diagonal().clip(0)), len(spec.schema.features)

    def table(part: slice, index: list[str] | list[float], first: list[float]) -> pd.DataFrame:
        columns = {"estimate": [*first, *weight[part]], "std_error": [*first, *errors[part]]}
        return pd.DataFrame(columns, index, dtype=float)

    def estimate(place: int, offset: float = 0.0) -> Estimate:
        return Estimate(offset + weight[place], errors[place])

    is_nested = spec.groups and "similarity" in terms
    has_level = spec.scores and "score_level" in terms and errors[terms.score_level] > 0
    reported = spec.terms.changed(level=has_intercept, similarity=is_nested, score_level=has_level)
    places, named = terms.places_of(reported), spec.term_names("({})")
    names = [named[place] for place in spec.terms.places_of(reported)]
    slots = slice(terms.slots.start, terms.slots.start + reported.widths["slots"])
    return {
        "covariance": pd.DataFrame(covariance[np.ix_(places, places)], names, names),
        "coefficients": table(slice(dim), spec.schema.names, []),
        "intercept": estimate(terms.level) if has_intercept else None,
        "score_weight": estimate(terms.score, 1) if spec.scores else None,
        "score_level": estimate(terms.score_level) if has_level else None,
        "slot_effects": table(slots, list(spec.slots), [0.0]) if spec.slots else None,
    }
