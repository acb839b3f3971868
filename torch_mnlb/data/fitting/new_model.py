"""A model and a warm-started agent from a choice log."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import torch

from torch_mnlb import _checks as checks
from torch_mnlb._host import warn
from torch_mnlb.agents import Adaptive, LinearAgent, NeuralLinear
from torch_mnlb.data.columns import Layout, listed
from torch_mnlb.data.description import Description
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList
from torch_mnlb.data.estimation.optimum import Optimum
from torch_mnlb.data.estimation.problem import Problem
from torch_mnlb.data.evaluation.scoring import score
from torch_mnlb.data.fitting.favourites import start_favourites
from torch_mnlb.data.fitting.prices import check_price
from torch_mnlb.data.fitting.starting import agent_class, started
from torch_mnlb.data.fitting.summary import (
    Figures,
    Fit,
    personal_figures,
    price_figures,
    term_figures,
)
from torch_mnlb.data.logs.choice_log import ChoiceLog, cluster_hashes
from torch_mnlb.data.logs.choices import Choices
from torch_mnlb.data.logs.opening import Pieces, notes_on, opened
from torch_mnlb.data.logs.scan import LogScan
from torch_mnlb.data.tables import Source


def fit(
    source: Source,
    *,
    ridge: float = 0.0,
    capacity: int | None = None,
    holdout: float = 0.0,
    agent: type[LinearAgent] | None = None,
    settings: Mapping[str, object] | None = None,
    encoder: Mapping[str, object] | Literal["taste", False] | None = None,
    **keys: object,
) -> Fit:
    """Fit an MNL model to `source`: a DataFrame, a file or a folder of Parquet parts.

    Args:
        keys: which column means what, as docs/log-keys.md lists them. A log with a row for each
            item shown needs `round`, `choice` and `features`.
        ridge: a prior worth this many rounds, for collinear or separable data.
        capacity: the agent's; by default the log's slots, or its most common number of items.
        holdout: the share of rounds to keep back and report on: whole clusters where there are any,
            and else the last in the file. The agent does not learn them.
        agent, settings: the class of the agent to warm-start, and its further keywords. By default
            `Adaptive` for item effects, scores, positions, users or groups, and else `OnlineUCB`.
        encoder: "taste", or the keywords of a taste model, which reads the columns in `context`. By
            default their products with the features get shrunken weights instead.

    >>> log = {"visit": range(8), "price": [1, 2] * 4, "bought": [1, 0, 1, 0, 1, 1, 0, 0]}
    >>> import pandas as pd
    >>> fitted = fit(pd.DataFrame(log), round="visit", choice="bought", features=["price"])
    >>> fitted.agent.weight.round(decimals=1).tolist()
    [-2.2]
    """
    checks.positive("ridge", ridge, or_zero=True)
    if checks.positive("holdout", holdout, or_zero=True) >= 1:
        raise ValueError(f"holdout is a share of the rounds, below 1, got {holdout}")
    layout = Layout.of(keys)
    if not (listed(layout.features) or layout.item_effects or layout.score):
        raise ValueError("data.features must be set to the log's features column(s)")
    if not isinstance(encoder, Mapping):
        checks.one_of("encoder", encoder, ("taste", False, None))
        encoder = {} if encoder else None
    taste = encoder is not None
    takes_slots = issubclass(agent, Adaptive) if agent else not (settings or taste)
    least_slots = (1 if capacity is None else checks.integer("capacity", capacity)) * takes_slots
    if taste and not listed(layout.context):
        raise ValueError("encoder=taste needs data.context, the columns that describe the user")
    with (
        torch.device("cpu"),
        opened(source, layout, least_slots=least_slots) as pieces,
        SpillingList[DesignBlock](pieces.in_passes) as blocks,
    ):
        if pieces.in_passes and layout.user is not None:
            raise ValueError(
                "data.user needs a log that fits in memory; fit a part, and fold in the rest"
            )
        scan = LogScan(_side(pieces, holdout, held=False), taste)
        spec, notes, has_named_slots = scan.spec, scan.notes, layout.position is not None
        layout = pieces.layout
        if layout.price is not None:
            check_price(spec.schema, layout.price)
        notes += notes_on(pieces, spec)
        kind = agent_class(agent, spec, scan.outside_option)

        def logs(held: bool) -> Iterator[ChoiceLog]:
            parts = _side(pieces, holdout, held)
            return (ChoiceLog(part, spec, scan.outside_option) for part in parts)

        fitted = None if pieces.in_passes else list(logs(held=False))
        problem = Problem(fitted or logs(held=False), blocks)
        optimum, intercept = problem.solve(_intercept(layout, scan), ridge, notes)
        commonest = min(scan.sizes, key=lambda size: (-scan.sizes[size], size))
        usual = len(spec.slots) if has_named_slots else int(commonest)
        capacity = usual if capacity is None else checks.integer("capacity", capacity)
        figures = term_figures(spec, spec.terms, optimum.weight, optimum.covariance, intercept)
        figures |= _item_figures(problem, optimum)
        if spec.context is None:
            result: LinearAgent | NeuralLinear
            result = started(kind, problem, optimum, intercept, capacity, settings or {})
            errors = np.sqrt(optimum.covariance.diagonal().clip(0))
            similarity_error = errors[spec.terms.similarity] if spec.groups else None
            figures |= personal_figures(result, spec, similarity_error) | _taste_figures(
                problem, optimum
            )
        else:
            # Here, since Lightning takes seconds to import.
            from torch_mnlb.data.fitting.tastes import taste_agent

            plain = kind, optimum, intercept, capacity, settings or {}
            result, own = taste_agent(fitted, *plain, encoder or {}, notes)
            figures |= own
        learned = problem.sketch.after([])
        is_a_guess = layout.outside_option == "auto" and not scan.outside_option
        known = Description(None, spec, layout.remembered(), learned)
        mixed = 0 if optimum.users is None else problem.rounds
        replace(known, forced_choice_is_a_guess=is_a_guess, mixed_rounds=mixed).write_to(result)
        scores = score(result, fitted or logs(held=False))
        figures |= price_figures(result, layout.price, fitted or logs(held=False))
        if fitted and isinstance(result, Adaptive) and spec.users and spec.item_effects:
            start_favourites(result, fitted[0])
        held_out = score(result, logs(held=True)) if holdout else None
    # Effects for each item or user flatter the rounds that they were fitted to.
    fair = held_out or (None if spec.context or spec.item_effects or spec.users else scores)
    if fair is not None and (fault := fair.miscalibration()):
        advice = " It may need data.intercept=true." if layout.intercept is False else ""
        warn(f"the model is miscalibrated: {fault}.{advice}")
    if optimum.users is not None:  # With the tastes integrated out, only their spreads count.
        figures["parameters"] += len(optimum.users.prior)
        scores = replace(scores, log_likelihood=-optimum.loss)
    figures["parameters"] += len(optimum.weight) - (not intercept)
    figures["parameters"] -= spec.scores and figures["score_level"] is None
    return Fit(
        log_likelihood=scores.log_likelihood,
        rounds=problem.rounds,
        agent=result,
        scores=scores,
        held_out=held_out,
        choices=problem.choices,
        notes=notes,
        **figures,
    )


def _intercept(layout: Layout, scan: LogScan) -> bool | str:
    if layout.intercept == "auto" and scan.outside_option and scan.always_chosen:
        raise ValueError(
            "data.outside_option is true, but every round has a choice, so the intercept would be "
            "infinite. Add the visits that bought nothing, or set data.intercept=false"
        )
    return layout.intercept


def _taste_figures(problem: Problem, optimum: Optimum) -> Figures:
    if (users := optimum.users) is None:
        return {}
    names = [problem.spec.term_names("({})")[column] for column in problem.personal.columns]
    spreads = np.sqrt(users.prior)
    # Near zero the delta method fails. Two of these errors reach as far as two of the variance's.
    above = np.sqrt(users.prior + users.prior_errors) - spreads
    below = (spreads - np.sqrt((users.prior - 2 * users.prior_errors).clip(0))) / 2
    errors = np.maximum(above, below)
    return {
        "taste_spread": pd.Series(spreads, names),
        "taste_spread_error": pd.Series(errors, names),
    }


def _side(pieces: Pieces, share: float, held: bool) -> Iterator[Choices]:
    """The rounds that are fitted, or those that are `held` out."""
    for choices in pieces:
        if not share:
            yield choices
            continue
        clusters = cluster_hashes(choices)
        if clusters is None:
            rounds = len(choices.declined)
            kept_back = np.arange(rounds) >= round((1 - share) * rounds)
        elif pieces.in_passes:  # Every piece must decide alike, without seeing the others.
            kept_back = clusters < share * 2.0**64
        else:
            distinct = np.unique(clusters)
            kept_back = np.isin(clusters, distinct[: round(share * len(distinct))])
        if not pieces.in_passes and (kept_back.all() or not kept_back.any()):
            raise ValueError(f"holdout={share} leaves no rounds on one side, of {len(kept_back)}")
        if (kept_back == held).any():
            yield choices.take((kept_back == held)[choices.rounds])


def _item_figures(problem: Problem, optimum: Optimum) -> Figures:
    if (items := optimum.items) is None:
        return {"parameters": 0.0}
    names = [problem.item_names[key] for key in problem.ids.keys.tolist()]
    table = pd.DataFrame({"estimate": items.effects, "std_error": np.sqrt(items.variances)}, names)
    decided = (1 - items.variances / items.spread**2).sum()
    return {"item_effects": table, "item_spread": items.spread, "parameters": float(decided)}
