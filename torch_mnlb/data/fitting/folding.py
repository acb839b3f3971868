"""A further log, learned by a saved agent."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torch_mnlb.agents import Adaptive, Agent, LinearAgent, NoLearning
from torch_mnlb.data.columns import Layout, Terms
from torch_mnlb.data.columns.schema import add_levels
from torch_mnlb.data.estimation.blocks import Shelf
from torch_mnlb.data.estimation.problem import Problem
from torch_mnlb.data.evaluation.scoring import score
from torch_mnlb.data.fitting.summary import Fit, personal_figures, term_figures
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.fingerprints import Sketch, already_learned
from torch_mnlb.data.logs.opening import Pieces, opened
from torch_mnlb.data.tables import Source, Vector
from torch_mnlb.estimators import RSOMD

# A new level's prior variance is the spread of the known ones, plus this many of their doubts.
_DOUBTS = 4.0


def fold(agent: Agent, source: Source, **keys: object) -> Fit:
    """A copy of `agent` that has also learned a new log. `keys` default to the remembered ones.

    The log-likelihood is the new log's; the standard errors reflect all that the agent has seen.
    """
    layout = Layout.of(keys, agent.metadata.get("columns"))
    terms, notes = Terms.of(agent, layout), list[str]()
    if isinstance(agent, NoLearning):
        raise ValueError(f"{type(agent).__name__} learns nothing, so no log can be folded into it")
    if not isinstance(agent, LinearAgent):
        raise TypeError("a taste model cannot take a further log; fit both logs together")
    agent, sketch, earlier = copy.deepcopy(agent).cpu(), Sketch(), agent.metadata.get("learned", [])
    with torch.device("cpu"), opened(source, layout, terms) as pieces:
        agent, terms = _with_new_levels(agent, terms, pieces, notes)
        read = (ChoiceLog(part, terms, agent.outside_option) for part in pieces)
        kept = None if pieces.in_passes else list(read)

        def logs() -> Iterator[ChoiceLog]:
            return iter(kept or (ChoiceLog(c, terms, agent.outside_option) for c in pieces))

        if already_learned(next(logs()), earlier):
            message = "the agent has learned rounds of this log already; they now count twice"
            warnings.warn(message, stacklevel=2)
        if (gaussian := _gaussian(agent)) and agent.norm_bound is None:
            sketch = _solve(agent, gaussian, logs(), pieces.in_passes)
        else:
            for log in logs():
                sketch.add(log)
                agent.learn_log(log.answers(agent, ordered=not agent.learns_logs_at_once))
        scores = score(agent, logs())
    stored = {} if "terms" not in agent.metadata and not notes else terms.stored()
    agent.metadata |= stored | {"learned": sketch.after(earlier)}
    has_intercept = agent.intercept is not None and agent.outside_option
    figures = term_figures(terms, *_coefficients(agent, terms), has_intercept)
    figures |= personal_figures(agent, terms)
    figures |= {"scores": scores, "notes": notes, "parameters": agent.dim + has_intercept}
    figures |= {"log_likelihood": scores.log_likelihood, "rounds": scores.rounds}
    return Fit(agent=agent, choices=scores.rounds, **figures)


def _gaussian(agent: LinearAgent) -> RSOMD | None:
    """The agent's estimator, if its state is one Gaussian, which can be read and set."""
    settable = agent.learns_logs_at_once and agent.starts_from_fit and not agent.batch_shape
    return agent.estimator if settable and isinstance(agent.estimator, RSOMD) else None


def _solve(
    agent: LinearAgent, estimator: RSOMD, logs: Iterator[ChoiceLog], in_passes: bool
) -> Sketch:
    """The exact posterior mode, with the agent's state as the prior."""
    weight, precision, information = (part.double().numpy() for part in estimator.gaussian())
    with Shelf(in_passes) as shelf:
        problem = Problem(logs, shelf)
        optimum = problem.solve_from(weight, precision, agent.intercept is not None)
    kept = slice(len(weight))
    information = information + optimum.information[kept, kept]
    weight, rounds = optimum.weight[kept], int(agent.rounds) + problem.rounds
    agent.start_from(torch.from_numpy(weight), torch.from_numpy(information), rounds)
    return problem.sketch


def _with_new_levels(
    agent: LinearAgent, terms: Terms, pieces: Pieces, notes: list[str]
) -> tuple[LinearAgent, Terms]:
    levels = {name: list(known) for name, known in terms.schema.levels.items()}
    for choices in pieces if levels else ():
        for name, known in levels.items():
            add_levels(known, choices.table, name)
    for name, known in levels.items():
        for level in known[len(terms.schema.levels[name]) :]:
            schema, siblings = terms.schema.with_level(name, level)
            if isinstance(agent, Adaptive):
                grown: LinearAgent = agent.with_features(len(siblings))
            elif gaussian := _gaussian(agent):
                grown = _grown(agent, gaussian, siblings, len(terms.schema.levels[name]))
            else:
                problem = f"{name!r} has the new category {level!r}"
                raise ValueError(f"{problem}, which this {type(agent).__name__} cannot add")
            grown.metadata, agent, terms = agent.metadata, grown, replace(terms, schema=schema)
            notes.append(f"Added the new category {level!r} of {name!r}.")
    return agent, terms


def _grown(
    agent: LinearAgent, estimator: RSOMD, siblings: list[list[int]], levels: int
) -> LinearAgent:
    """With a feature for each list of `siblings`, whose weight is their mean give or take."""
    weight, precision, information = estimator.gaussian()
    dim, extra, variances = agent.dim, len(siblings), torch.linalg.inv(precision).diagonal()
    old = [*range(dim), *range(dim + extra, len(weight) + extra)]
    size, ridge = len(weight) + extra, estimator.ridge[:dim].tolist()
    mean, joint = weight.new_zeros(size), weight.new_zeros(size, size)
    mean[old], joint[np.ix_(old, old)] = weight, information
    for place, known in enumerate(siblings, dim):
        effects = torch.nn.functional.pad(weight[known], (0, levels - len(known)))
        variance = effects.var(correction=0) + _DOUBTS * variances[known].mean()
        departure = weight.new_zeros(size)
        departure[place], departure[known], mean[place] = 1, -1 / levels, effects.mean()
        joint += departure.outer(departure) / variance
        ridge.append(min(ridge[sibling] for sibling in known))
    grown = agent.rebuilt(dim=dim + extra, regularization=ridge)
    grown.start_from(mean, joint, int(agent.rounds))
    grown.random = agent.random
    return grown


def _coefficients(agent: LinearAgent, terms: Terms) -> tuple[Vector, Vector]:
    """The first run's estimate and covariance, in the order of a design's columns."""
    first = (0,) * len(agent.batch_shape)
    weight, root = (part[first].double().numpy() for part in agent.coefficients())
    if isinstance(agent, Adaptive) and not terms.scores:
        weight, root = np.delete(weight, agent.dim), np.delete(root, agent.dim, 0)
    return weight, root @ root.T
