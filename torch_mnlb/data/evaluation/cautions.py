"""Reasons to withhold a verdict. Each function yields the ones that apply."""

from collections.abc import Iterator

import numpy as np

from torch_mnlb.agents import Agent
from torch_mnlb.data.columns.layout import usual_id_column
from torch_mnlb.data.evaluation.outcomes import Outcomes
from torch_mnlb.data.evaluation.replaying import Replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.scoring import Scores
from torch_mnlb.data.evaluation.weighting import Weighting
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.fingerprints import already_learned
from torch_mnlb.data.tables import Vector

_LEAST_SAMPLE, _LEAST_PURCHASES, _LEAST_CLUSTERS = 100, 10, 20
MOST_UNSEEN = 0.02
NO_PROPENSITIES = (
    "With no data.propensity there is no verdict, only what the model expects. That misleads if "
    "the shop chose its offers for reasons that the log does not hold: items then look better "
    "than they would to other visitors. Log propensities, or serve the agent beside a control "
    "group, as torch_mnlb.serving does."
)


def about_the_agent(agent: Agent, log: ChoiceLog) -> Iterator[str]:
    if already_learned(log, agent):
        yield "The agent has already learned rounds of this log, which flatters it. Use later ones."


def miscalibration(scores: Scores, outcomes: Outcomes, predicted: Vector) -> str | None:
    """`predicted` is the model's probability of each row."""
    expected = outcomes.of_rows(predicted * outcomes.rewards) * outcomes.units
    error, mean = outcomes.mean(expected - outcomes.logged), outcomes.mean(expected).value
    if fault := scores.miscalibration():
        return f"The model is miscalibrated: {fault}."
    if abs(error.value) > max(1.5 * (error.upper - error.value), 0.25 * abs(mean)):
        return (
            f"The model is miscalibrated: it expects {mean:.4g} a round of the logged offers, "
            f"which earned {mean - error.value:.4g}."
        )
    return None


def about_the_log(log: ChoiceLog, replayed: Replay, lists_candidates: bool) -> Iterator[str]:
    clusters = log.clusters()
    if clusters is not None and (count := len(np.unique(clusters))) < _LEAST_CLUSTERS:
        yield f"There are only {count} clusters, too few for the intervals to hold."
    if not lists_candidates:
        yield (
            "The log lists no candidates, so the agent could only choose among the items that "
            "were shown. Set data.shown or data.items."
        )
    if (size := replayed.sizes.mean()) > (most := log.groups.sizes.max()) + 1e-9:
        yield (
            f"The agent shows {size:.1f} items a round, and the log at most {most}. Set capacity "
            "to compare like with like."
        )


def about_the_sample(weighting: Weighting) -> Iterator[str]:
    if weighting.sample_size < _LEAST_SAMPLE or weighting.purchases < _LEAST_PURCHASES:
        yield (
            f"The effective sample is small: {weighting.sample_size:.0f} items, with "
            f"{weighting.purchases:.0f} purchases. The two policies overlap too little, or the log "
            "is too short."
        )


def about_the_weights(weighting: Weighting) -> Iterator[str]:
    outcomes = weighting.outcomes
    reach = outcomes.mean(outcomes.of_rows(weighting.weights))
    wanted = np.average(weighting.replayed.sizes[outcomes.rounds], weights=outcomes.frequencies)
    if reach.upper < 0.9 * wanted or reach.lower > 1.1 * wanted:
        yield (
            f"The weights add up to {reach.value:.2f} items a round, and should to {wanted:.2f}. "
            "The logged policy seldom or never made the agent's offers, or its propensities are "
            "wrong."
        )


def unseen_share(log: ChoiceLog, requests: Requests, replayed: Replay) -> float:
    """The share of the agent's offers that are of items which the log never shows."""
    table = requests.records.table
    item = log.choices.layout.item or usual_id_column(table)
    if item is None or not replayed.chances.any():
        return 0.0
    codes = table.labels(item, blank=True)[0]
    unseen = ~np.isin(codes, codes[requests.logged[log.shown]])
    offered = replayed.chances * replayed.shares[requests.of_candidate]
    return float(np.average(unseen, weights=offered))
