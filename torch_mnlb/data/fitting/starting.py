"""The agent that takes over a fit."""

import inspect
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb._files import Section
from torch_mnlb.agents import Adaptive, LinearAgent, OnlineUCB
from torch_mnlb.data.columns import ModelSpec
from torch_mnlb.data.estimation.blocks import dense
from torch_mnlb.data.estimation.optimum import Optimum, UserFit
from torch_mnlb.data.estimation.problem import Problem
from torch_mnlb.data.tables import Vector
from torch_mnlb.estimators.adaptive.starting import FittedItems, FittedUsers, LogSummary
from torch_mnlb.model.terms import Terms

_CELLS_AT_ONCE = 2**21


def agent_class(
    asked: type[LinearAgent] | None, spec: ModelSpec, outside_option: bool
) -> type[LinearAgent]:
    """The class `asked` for, if it can hold this model; by default the simplest that can."""
    needs_adaptive = any([spec.item_effects, spec.scores, spec.slots, spec.users, spec.groups])
    kind = asked or (Adaptive if needs_adaptive else OnlineUCB)
    if needs_adaptive and not issubclass(kind, Adaptive):
        raise ValueError(
            f"{kind.__name__} has no item effects, scores or positions, users or groups; use "
            "agent=adaptive"
        )
    if "fit" not in kind.supports:
        raise ValueError(
            f"{kind.__name__} cannot start from a fit; use Adaptive, OnlineUCB, Thompson, Greedy "
            "or OFUMNLPlusPlus, or fold the log into a saved agent"
        )
    if not outside_option and not issubclass(kind, OnlineUCB | Adaptive):
        raise ValueError(f"{kind.__name__} needs an outside option; use OnlineUCB or Thompson")
    return kind


def started(
    kind: type[LinearAgent],
    problem: Problem,
    optimum: Optimum,
    intercept: bool,
    capacity: int,
    settings: Mapping[str, object],
) -> LinearAgent:
    keywords = {"device": "cpu"} | ({} if problem.outside_option else {"outside_option": False})
    if issubclass(kind, Adaptive):
        return _adaptive(kind, problem, optimum, capacity, keywords | dict(settings))
    kept = problem.terms.places_of(problem.terms.changed(level=intercept))
    fitted = optimum.weight[kept], optimum.precision[np.ix_(kept, kept)], intercept
    return linear_agent(kind, *fitted, capacity, problem.rounds, keywords | dict(settings))


def linear_agent(
    kind: type[LinearAgent],
    weight: Vector,
    precision: Vector,
    intercept: bool,
    capacity: int,
    rounds: int,
    keywords: Mapping[str, object],
) -> LinearAgent:
    dim = len(weight) - intercept
    terms = Terms(features=dim, level=intercept)
    # One average round's worth of ridge, so that the agent too is free of the columns' units.
    own = precision.diagonal()
    if intercept:
        own = own - precision[terms.level] ** 2 / precision[terms.level, terms.level]
    arguments: Section = {"regularization": (own[terms.features] / rounds).tolist()}
    arguments |= {**keywords, "intercept": bool(intercept)}
    agent = checks.passed_on(kind, dim, capacity, **arguments)
    agent.start_from(torch.from_numpy(weight), torch.from_numpy(precision), rounds)
    return agent


def _adaptive(
    kind: type[Adaptive], problem: Problem, optimum: Optimum, capacity: int, keywords: Section
) -> LinearAgent:
    spec, dim = problem.spec, len(problem.spec.schema.features)
    if spec.slots and capacity > len(spec.slots):
        raise ValueError(f"capacity is {capacity}, but the log has only {len(spec.slots)} slots")
    for key, known in (("max_ids", problem.ids), ("max_users", problem.users)):
        limit = keywords.get(key, inspect.signature(Adaptive).parameters[key].default)
        keywords |= {key: 2 * len(known)} if 2 * len(known) > checks.integer(key, limit, 0) else {}
    if spec.slots:
        keywords |= {"positions": True, "slots": len(spec.slots)}
    agent = checks.passed_on(kind, dim, capacity, **keywords)
    # The agent has a place for the score and for each slot, whether or not the log had them.
    terms = agent.estimator.terms
    size, places = terms.size, terms.places_of(problem.terms)
    weight, information = np.zeros(size), np.zeros((size, size))
    weight[places], information[np.ix_(places, places)] = optimum.weight, optimum.precision
    items = None
    if (fitted := optimum.items) is not None:
        effects, precisions = torch.from_numpy(fitted.effects), torch.from_numpy(fitted.precisions)
        items = FittedItems(problem.ids.keys, effects, precisions, fitted.spread)
    users = None if optimum.users is None else _users(problem, optimum.users, terms)
    log = LogSummary(lambda: _columns(problem), problem.reading, problem.purchases, items, users)
    agent.start_from(torch.from_numpy(weight), torch.from_numpy(information), problem.rounds, log)
    return agent


def _users(problem: Problem, fit: UserFit, terms: Terms) -> FittedUsers:
    """The agent's tastes are about the features' means, so others move a user's level too."""
    columns, known, level = problem.personal.columns, len(problem.users), problem.terms.level
    shift = (problem.moments()[0] - problem.origin)[columns] - problem.personal.means
    shift[columns == level] = 0
    parts = []
    for part, power in ((fit.tastes[:known], 1), (fit.variances[:known], 2), (fit.prior, 2)):
        whole = np.zeros((*part.shape[:-1], problem.terms.size))
        whole[..., columns] = part
        whole[..., level] += part @ shift**power
        parts.append(terms.personal.convert(torch.from_numpy(whole), problem.terms))
    return FittedUsers(problem.users.keys, *parts)


def _columns(problem: Problem) -> Iterator[Tensor]:
    """The logged items' features and score, from which the agent learns their units."""
    terms, measured = problem.terms, problem.terms.measured
    for block in problem.blocks:
        for start in range(0, len(block.counts), step := _CELLS_AT_ONCE // terms.size):
            design = dense(block.design[start : start + step]) + problem.origin
            columns = measured.convert(torch.from_numpy(design), terms)
            columns[:, measured.score] += 0 if "score" in terms else np.nan
            yield columns
