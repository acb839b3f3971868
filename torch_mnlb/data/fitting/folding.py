"""A further log, learned by a saved agent."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from torch_mnlb._host import silenced
from torch_mnlb.agents import Adaptive, Agent, LinearAgent, NoLearning
from torch_mnlb.data.columns import Layout, ModelSpec
from torch_mnlb.data.description import Description, spec_of
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList
from torch_mnlb.data.estimation.problem import Problem
from torch_mnlb.data.evaluation.scoring import score
from torch_mnlb.data.fitting import growing
from torch_mnlb.data.fitting.prices import check_price
from torch_mnlb.data.fitting.summary import Fit, personal_figures, price_figures, term_figures
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.choices import Choices
from torch_mnlb.data.logs.fingerprints import Sketch, already_learned
from torch_mnlb.data.logs.opening import notes_on, opened
from torch_mnlb.data.tables import Source, Vector
from torch_mnlb.estimators import RSOMD
from torch_mnlb.estimators.adaptive.score_reader import field
from torch_mnlb.model.terms import Terms


def fold(agent: Agent, source: Source, **keys: object) -> Fit:
    """A `Fit` with a copy of `agent` that has also learned the log `source`.

    `keys` default to the remembered ones, and any of `features` that the agent lacks are added. The
    log-likelihood is the new log's; the standard errors reflect all that the agent has seen.
    """
    before, notes = Description.of(agent), list[str]()
    layout = Layout.of(keys, before.columns)
    if isinstance(agent, NoLearning):
        raise ValueError(f"{type(agent).__name__} learns nothing, so no log can be folded into it")
    if before.schema and not isinstance(agent, LinearAgent):
        raise TypeError("a taste model cannot take a further log; fit both logs together")
    is_named = before.schema and len(before.schema.features) == getattr(agent, "dim", 0)
    spec = known = spec_of(agent, replace(layout, features=None) if is_named else layout)
    assert isinstance(agent, LinearAgent)
    added, agent = growing.new_features(layout, spec), copy.deepcopy(agent).cpu()
    is_solved = growing.gaussian_of(agent) is not None and agent.norm_bound is None
    can_grow = is_solved or isinstance(agent, Adaptive)
    if added and not can_grow:
        raise ValueError(f"this {type(agent).__name__} cannot add {added}; fit both logs together")
    with (
        torch.device("cpu"),
        opened(source, layout, growing.to_read(spec, layout, added)) as pieces,
    ):
        if layout.duplicates != "keep" and _was_learned(agent, next(iter(pieces)), spec):
            raise ValueError(
                "the agent has learned rounds of this log already, which would count twice. Leave "
                "them out with data.where, or set data.duplicates=keep"
            )
        agent, spec = growing.with_new_levels(agent, spec, pieces, notes)
        spec = growing.with_new_features(spec, layout, added, pieces, notes) if added else spec
        spec = growing.with_new_indicators(spec, pieces, can_grow, notes)
        if layout.price is not None:
            check_price(spec.schema, layout.price)
        outside_option, extra = agent.outside_option, len(spec.schema.features) - agent.dim
        kept = [] if pieces.in_passes else [ChoiceLog(c, spec, outside_option) for c in pieces]

        def logs() -> Iterable[ChoiceLog]:
            return kept or (ChoiceLog(part, spec, outside_option) for part in pieces)

        notes += notes_on(pieces, spec)
        if is_solved and (gaussian := growing.gaussian_of(agent)):
            agent, sketch = _solved(agent, gaussian, logs(), extra, pieces.in_passes)
        else:
            if added:
                growing.refuse_stand_ins(next(iter(logs())), agent.dim, added)
            agent = agent.with_features(extra) if extra and isinstance(agent, Adaptive) else agent
            sketch = _replayed(agent, logs())
        scores, figures = score(agent, logs()), price_figures(agent, layout.price, logs())
    changed = spec if before.spec or spec.schema != known.schema else None
    Description(spec=changed, learned=sketch.after(before.learned)).write_to(agent)
    has_intercept = agent.intercept is not None and agent.outside_option
    figures |= term_figures(spec, *_coefficients(agent), has_intercept)
    figures |= personal_figures(agent, spec)
    figures["parameters"] = agent.dim + has_intercept
    return Fit(
        log_likelihood=scores.log_likelihood,
        rounds=scores.rounds,
        agent=agent,
        scores=scores,
        choices=scores.rounds,
        notes=notes,
        **figures,
    )


def _was_learned(agent: LinearAgent, choices: Choices, spec: ModelSpec) -> bool:
    """Read by the `spec` that the agent had then. A log that it cannot read is a new one."""
    if not ((known := Description.of(agent)).learned or known.last_offer_learned):
        return False
    with silenced(), suppress(ValueError):
        return already_learned(ChoiceLog(choices, spec, agent.outside_option), agent)
    return False


def _replayed(agent: LinearAgent, logs: Iterable[ChoiceLog]) -> Sketch:
    sketch = Sketch()
    for log in logs:
        sketch.add(log)
        agent.learn_log(log.answers(agent, ordered=not agent.learns_logs_at_once))
    return sketch


def _solved(
    agent: LinearAgent, estimator: RSOMD, logs: Iterable[ChoiceLog], extra: int, in_passes: bool
) -> tuple[LinearAgent, Sketch]:
    """The exact posterior mode, with the agent's state as the prior, and `extra` new features."""
    weight, precision, information = (part.double().numpy() for part in estimator.gaussian())
    dim, size, intercept = agent.dim, len(weight) + extra, agent.intercept is not None
    old = np.array(estimator.terms.changed(features=dim + extra).places_of(estimator.terms))
    with SpillingList[DesignBlock](in_passes) as blocks:
        problem = Problem(logs, blocks)
        start = np.insert(weight, [dim] * extra, 0)
        # The old coefficients stood in for the new features, so far as those go with them.
        known, own = problem.omitted_features(start, old)
        prior = np.diag(own)
        optimum = problem.solve_from(start, known.T @ precision @ known + prior, intercept)
    information = known.T @ information @ known + optimum.information[:size, :size]
    rounds, grown = int(agent.rounds) + problem.rounds, agent
    if extra:
        ridge = [*estimator.ridge[:dim].tolist(), *own[dim : dim + extra].tolist()]
        grown = agent.rebuilt(dim=dim + extra, regularization=ridge)
        grown.metadata, grown.random = agent.metadata, agent.random
    grown.start_from(torch.from_numpy(optimum.weight[:size]), torch.from_numpy(information), rounds)
    return grown, problem.sketch


def _coefficients(agent: LinearAgent) -> tuple[Terms, Vector, Vector]:
    """The first run's estimate and covariance, without the similarity, which is reported apart."""
    first, estimator = (0,) * len(agent.batch_shape), agent.estimator
    places = estimator.terms.places_of(terms := estimator.terms.changed(similarity=0))
    parts = estimator.estimate(), estimator.covariance_root()
    weight, root = (part[first][places].double().numpy() for part in parts)
    if isinstance(agent, Adaptive):  # The weights are reported in the scores' own unit.
        gain = field(agent.estimator.reader.reading, "gain")[first].item()
        scored = terms.mask("score", "score_level")
        weight[scored], root[scored] = gain * weight[scored], gain * root[scored]
        weight[terms.score] += gain - 1
    return terms, weight, root @ root.T
