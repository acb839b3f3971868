"""A verdict from a model of the log, where the two policies overlap too little for weights.

A policy that logs propensities chose by nothing but what the log holds, so a model that is fitted
to the log is not misled by its choices. It still has to guess at items that were seldom shown. The
logged policy avoided those for reasons that this model may lack, so its guess errs on the high
side. That is why it may call an agent worse, but never better.
"""

import math

import numpy as np

from torch_mnlb.agents import Agent
from torch_mnlb.data.columns.layout import usual_id_column
from torch_mnlb.data.evaluation.outcomes import Outcomes, Value
from torch_mnlb.data.evaluation.replaying import replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.reward_model import RewardModel
from torch_mnlb.data.predictor import Predictor

_ERRORS = 1.96
_WRONG_FORM = 0.08  # A further standard error, as a share of the revenue, for the model's form.


def modelled_gain(
    agent: Agent, requests: Requests, outcomes: Outcomes
) -> tuple[Value, Value] | None:
    """The agent's revenue, and its gain over the logged one; `None` if items have no ids."""
    log, records = outcomes.log, requests.records
    if (item := log.choices.layout.item or usual_id_column(records.table)) is None:
        return None
    items = records.table.labels(item, blank=True)[0]
    model = RewardModel(Predictor(agent, records), log, requests, items)
    replayed = replay(agent, requests, outcomes, model)
    expected, logged = replayed.corrected, outcomes.mean(outcomes.logged)
    revenue = float(replayed.shares @ expected.revenue)
    if revenue <= 0 or logged.value <= 0:
        return None
    earned = expected.sales * (1 if records.rewards is None else records.rewards)
    slopes = (earned - expected.displaced) * replayed.shares[requests.of_candidate]
    # Revenue grows about exponentially with the utilities, so its errors are factors.
    error = math.sqrt(model.variance(slopes, replayed.gradient) / revenue**2 + _WRONG_FORM**2)
    both = math.hypot(error, (logged.upper / logged.value - 1) / _ERRORS)
    ends = np.array([0, -_ERRORS, _ERRORS])
    value, ratio = (outcomes.units * revenue * np.exp(ends * spread) for spread in (error, both))
    return Value(*value.tolist()), Value(*(ratio - logged.value).tolist())
