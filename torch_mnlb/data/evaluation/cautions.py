"""Reasons to withhold a verdict. Each function yields the ones that apply."""

from collections.abc import Iterator

import numpy as np

from torch_mnlb.data.columns.layout import usual_id_column
from torch_mnlb.data.evaluation.replaying import Replay, Requests
from torch_mnlb.data.evaluation.scoring import Scores
from torch_mnlb.data.evaluation.takings import Takings
from torch_mnlb.data.evaluation.weighting import Weighting
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.fingerprints import already_learned

_LEAST_SAMPLE, _LEAST_PURCHASES, _LEAST_CLUSTERS = 100, 10, 20
MOST_UNSEEN = 0.02


def about_the_model(scores: Scores, takings: Takings, learned: list[list[int]]) -> Iterator[str]:
    if already_learned(takings.log, learned):
        yield "The agent has already learned rounds of this log, which flatters it. Use later ones."
    expected = takings.by_round(takings.expected)
    error, mean = takings.mean(expected - takings.logged), takings.mean(expected).value
    if fault := scores.miscalibration():
        yield f"The model is miscalibrated: {fault}."
    elif abs(error.value) > max(1.5 * (error.upper - error.value), 0.25 * abs(mean)):
        yield (
            f"The model is miscalibrated: it expects {mean:.4g} a round of the logged offers, "
            f"which earned {mean - error.value:.4g}."
        )


def about_the_log(log: ChoiceLog, played: Replay, lists_candidates: bool) -> Iterator[str]:
    clusters = log.clusters()
    if clusters is not None and (count := len(np.unique(clusters))) < _LEAST_CLUSTERS:
        yield f"There are only {count} clusters, too few for the intervals to hold."
    if not lists_candidates:
        yield (
            "The log lists no candidates, so the agent could only choose among the items that "
            "were shown. Set data.shown or data.items."
        )
    if (size := played.sizes.mean()) > (most := log.groups.sizes.max()) + 1e-9:
        yield (
            f"The agent shows {size:.1f} items a round, and the log at most {most}. Set capacity "
            "to compare like with like."
        )


def about_the_weights(weighting: Weighting, played: Replay) -> Iterator[str]:
    if weighting.sample_size < _LEAST_SAMPLE or weighting.purchases < _LEAST_PURCHASES:
        yield (
            f"The effective sample is small: {weighting.sample_size:.0f} items, with "
            f"{weighting.purchases:.0f} purchases. The two policies overlap too little, or the log "
            "is too short."
        )
    reach = weighting.takings.mean(weighting.weights.sum(-1))
    wanted = np.average(played.sizes, weights=weighting.takings.frequencies)
    if reach.upper < 0.7 * wanted or reach.lower > 1.3 * wanted:
        yield (
            f"The weights add up to {reach.value:.2f} items a round, and should to {wanted:.2f}. "
            "The logged policy seldom or never made the agent's offers, or its propensities are "
            "wrong."
        )


def unseen_share(log: ChoiceLog, requests: Requests, played: Replay) -> float:
    """The share of the agent's offers that are of items which the log never shows."""
    table = requests.records.table
    item = log.choices.layout.item or usual_id_column(table)
    if item is None or not played.chances.any():
        return 0.0
    codes = table.labels(item, blank=True)[0]
    unseen = ~np.isin(codes, codes[requests.logged[log.shown]])
    return float(np.average(unseen, weights=played.chances * played.shares[requests.of_candidate]))
