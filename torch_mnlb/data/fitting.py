"""A model and a warm-started agent from a choice log, and further logs folded into it."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Unpack

import pandas as pd
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.agents import LinearAgent, OFUMNLPlusPlus, OnlineUCB
from torch_mnlb.data.logs.estimation import estimate
from torch_mnlb.data.logs.log import ChoiceLog, Layout, listed
from torch_mnlb.data.logs.schema import Schema
from torch_mnlb.data.tables.reading import Dialect, Source
from torch_mnlb.functional import linalg
from torch_mnlb.functional.likelihood import expand_loss


@dataclass(frozen=True)
class Fit:
    """`coefficients` has a row for each feature, with its `estimate` and `std_error`."""

    coefficients: pd.DataFrame
    log_likelihood: float
    rounds: int
    agent: LinearAgent


def fit(
    source: Source,
    *,
    round: str | Sequence[str],
    choice: str,
    features: Sequence[str],
    categorical: Sequence[str] | None = None,
    reference: Mapping[str, Any] | None = None,
    available: str | None = None,
    where: Mapping[str, Any] | None = None,
    outside_option: bool = True,
    ridge: float = 0.0,
    capacity: int | None = None,
    agent: type[LinearAgent] = OnlineUCB,
    settings: Mapping[str, Any] | None = None,
    **dialect: Unpack[Dialect],
) -> Fit:
    """Fit an MNL model to a DataFrame or a file with one row for each item shown.

    Args:
        round: the column, or columns, that tell rounds apart.
        choice: the column that marks the chosen row. A round with none chose the outside option.
        features: columns, and products of columns such as "income:mode".
        categorical: those columns that hold categories; `reference` maps each to the level to
            leave out where one has to be, by default the first in sorted order.
        available: a column that is false for the rows to ignore.
        where: keep only rows whose columns have these values.
        ridge: a prior worth this many rounds, for collinear or separable data.
        capacity: the agent's; by default the log's most common number of items.
        agent, settings: the class of the agent to warm-start, and its further keywords.
    """
    checks.positive("ridge", ridge, or_zero=True)
    if not issubclass(agent, OnlineUCB | OFUMNLPlusPlus):
        raise ValueError(
            f"{agent.__name__} cannot start from a fit; use OnlineUCB, Thompson, Greedy or "
            "OFUMNLPlusPlus, or fold the log into a saved agent"
        )
    if not outside_option and not issubclass(agent, OnlineUCB):
        raise ValueError(f"{agent.__name__} needs an outside option; use OnlineUCB or Thompson")
    layout = Layout(
        round, choice, features, categorical, reference, available, where, outside_option
    )
    log = ChoiceLog(source, layout, **dialect)
    weight, there = estimate(log, ridge)
    # One average round's worth of ridge, so that the agent too is free of the columns' units.
    keywords: dict[str, Any] = {"regularization": (there.hessian.diagonal() / len(log)).tolist()}
    keywords |= {} if outside_option else {"outside_option": False}
    capacity = int(log.groups.sizes.mode().values) if capacity is None else capacity
    started = agent(len(weight), capacity, **(keywords | dict(settings or {})))
    started.start_from(weight, there.hessian, len(log))
    started.metadata = {
        "schema": asdict(log.schema),
        "columns": {"round": listed(round), "choice": choice, "available": available},
    }
    return _result(log, weight, there.hessian, there.loss, started)


def fold(
    agent: LinearAgent,
    source: Source,
    *,
    round: str | Sequence[str] | None = None,
    choice: str | None = None,
    features: Sequence[str] | None = None,
    available: str | None = None,
    where: Mapping[str, Any] | None = None,
    **dialect: Unpack[Dialect],
) -> Fit:
    """A copy of `agent` that has also learned a new log. Columns default to the remembered ones.

    The log-likelihood is the new log's; the standard errors reflect all that the agent has seen.
    """
    schema, known = schema_of(agent, features), agent.metadata.get("columns", {})
    layout = Layout(
        round or known.get("round"),
        choice or known.get("choice"),
        available=available or known.get("available"),
        where=where,
        outside_option=agent.outside_option,
    )
    log, agent = ChoiceLog(source, layout, schema, **dialect), copy.deepcopy(agent).cpu()
    data = log.columns()
    agent.learn_log(log.answers(agent.batch_shape, ordered=not agent.learns_logs_at_once))
    first = (0,) * len(agent.batch_shape)
    weight = agent.weight[first].double()
    there = expand_loss(data, weight)
    hessian = getattr(agent.estimator, "hessian", None)
    if hessian is None:
        raise ValueError(f"{type(agent).__name__} learns nothing, so no log can be folded into it")
    return _result(log, weight, hessian[first].double(), there.loss, agent)


def schema_of(agent: LinearAgent, features: Sequence[str] | None) -> Schema:
    """The encoding that the agent remembers, or else its numeric `features` in their order."""
    if not isinstance(agent, LinearAgent):
        raise TypeError(f"tables need a linear agent, got {type(agent).__name__}")
    names = listed(features)
    if "schema" in agent.metadata:
        schema = Schema(**agent.metadata["schema"])
        strangers = {name for term in names for name in term.split(":")} - set(schema.columns)
        if strangers:
            raise ValueError(f"the agent's features are {schema.names}; leave data.features out")
        return schema
    if len(names) != agent.dim:
        raise ValueError(
            f"the agent has no feature names: list its {agent.dim} columns in data.features"
        )
    return Schema.numeric(names)


def _result(
    log: ChoiceLog, weight: Tensor, hessian: Tensor, loss: Tensor, agent: LinearAgent
) -> Fit:
    errors = linalg.norm(linalg.inverse_root(hessian))
    columns = {"estimate": weight.tolist(), "std_error": errors.tolist()}
    return Fit(pd.DataFrame(columns, index=log.schema.names), -loss.item(), len(log), agent)
