"""Whether an agent's policy would have earned more than the logged one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.data.logs.candidates import Terms
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.fingerprints import already_learned
from torch_mnlb.data.logs.layout import Layout, usual_id_column
from torch_mnlb.data.logs.opening import opened
from torch_mnlb.data.recommending import with_capacity
from torch_mnlb.data.replaying import Replay, Requests, replay
from torch_mnlb.data.scoring import Scorer, Scores
from torch_mnlb.data.tables.reading import Source
from torch_mnlb.functional import off_policy

ESTIMATORS = ("model", "ips", "snips", "doubly_robust")
_LEAST_SAMPLE, _LEAST_PURCHASES, _LEAST_CLUSTERS = 100, 10, 20
_MOST_UNSEEN = 0.02


class Value(NamedTuple):
    """Revenue a round, with the ends of its 95% interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Evaluation:
    """An agent on a log.

    Attributes:
        scores: how well its model predicts these rounds.
        logged, estimates: what the logged policy earned, and what the agent's would, by each of
            `model`, `ips`, `snips` and `doubly_robust`; `None` where the log does not allow one.
        gain: the agent's revenue less the logged one, by the estimator named in `basis`.
        verdict: "better", "worse" or "cannot tell", which it is whenever there are `cautions`.
    """

    scores: Scores
    logged: Value
    estimates: dict[str, Value | None]
    effective_sample_size: float | None
    gain: Value
    basis: str
    cautions: list[str]
    notes: list[str]

    @property
    def verdict(self) -> str:
        if self.cautions or self.gain.lower <= 0 <= self.gain.upper:
            return "cannot tell"
        return "better" if self.gain.lower > 0 else "worse"

    def figures(self) -> dict[str, Any]:
        """As in evaluation.json."""
        estimates = {name: value and value._asdict() for name, value in self.estimates.items()}
        own = {"logged": self.logged._asdict(), "estimates": estimates, "gain": self.gain._asdict()}
        others = {name: value for name, value in vars(self).items() if name != "scores"}
        return self.scores.figures() | others | own | {"verdict": self.verdict}

    def __getattr__(self, name: str) -> Any:
        """`rounds`, `log_likelihood` and the other `scores`, without the detour."""
        if name in Scores.__dataclass_fields__:
            return getattr(self.scores, name)
        raise AttributeError(name)


def evaluate(agent: Any, source: Source, *, capacity: int | None = None, **keys: Any) -> Evaluation:
    """Score the agent's model on a log, and estimate its revenue. It is not changed.

    `keys` are those of `fit`, and default to the remembered ones. Candidates come from `shown` or
    `items`, rewards from `reward`, and the logged policy's probabilities from `propensity`.
    """
    layout = Layout.of(keys, agent.metadata.get("columns"))
    terms, agent = Terms.of(agent, layout), with_capacity(agent, capacity)
    with (
        torch.device("cpu"),
        torch.no_grad(),
        opened(source, layout, terms, passes=False) as pieces,
    ):
        (choices,) = pieces
        log, scorer = ChoiceLog(choices, terms, agent.outside_option), Scorer(agent)
        predicted, layout = scorer.add(log), choices.layout
        listed_apart = layout.shown is None and pieces.items is not None
        requests = (
            Requests.of_all_items(log, pieces.items)
            if listed_apart and pieces.items
            else Requests.logged_in(log)
        )
        study = _Study(
            agent,
            log,
            requests,
            predicted,
            knows_candidates=listed_apart or layout.shown is not None,
        )
        scores = scorer.scores()
    cautions = study.cautions
    if fault := scores.miscalibration() or study.revenue_fault():
        cautions.insert(0, f"The model is miscalibrated: {fault}.")
    if already_learned(log, agent.metadata.get("learned", [])):
        cautions.insert(
            0,
            "The agent has already learned rounds of this log, which flatters it. Use later ones.",
        )
    logged = _value(off_policy.mean_interval(study.logged, **study.options))
    return Evaluation(
        scores,
        logged,
        study.estimates,
        study.sample_size,
        study.gain,
        study.basis,
        cautions,
        study.notes,
    )


class _Study:
    """The estimators, on one value a round. A round with several choices stands for so many."""

    def __init__(
        self, agent: Any, log: ChoiceLog, requests: Requests, predicted: Any, knows_candidates: bool
    ) -> None:
        self.log, self.cautions, self.notes = log, list[str](), list[str]()
        frequencies, clusters = log.weights * log.sizes, log.clusters()
        self.options: dict[str, Any] = {"frequencies": torch.from_numpy(frequencies)}
        if clusters is not None:
            self.options["clusters"] = torch.from_numpy(clusters.view(np.int64))
            if (count := len(np.unique(clusters))) < _LEAST_CLUSTERS:
                self.cautions.append(
                    f"There are only {count} clusters, too few for the intervals to hold."
                )
        rewards = 1.0 if log.candidates.rewards is None else log.candidates.rewards
        self.earned = rewards * log.counts / log.sizes[log.rounds]
        self.expected = rewards * predicted
        self.logged = self._by_round(self.earned)
        shares = np.bincount(requests.of_round, frequencies) / frequencies.sum()
        played = replay(agent, requests, shares, log.rows_at_once)
        self.model = torch.from_numpy(played.revenue[requests.of_round])
        self.sizes = np.bincount(requests.of_candidate, played.chances)[requests.of_round]
        self.estimates: dict[str, Value | None] = dict.fromkeys(ESTIMATORS)
        self.estimates["model"] = _value(
            off_policy.mean_interval(self.model, variance=played.variance, **self.options)
        )
        self.gain = _value(
            off_policy.mean_interval(
                self.model - self.logged, variance=played.variance, **self.options
            )
        )
        self.basis = "model"
        self.sample_size: float | None = None
        name = log.choices.layout.propensity
        propensities = None if name is None else self._propensities(name)
        if not knows_candidates:
            self.cautions.append(
                "The log lists no candidates, so the agent could only choose among the items "
                "that were shown. Set data.shown or data.items."
            )
        elif propensities is None:
            self.notes.append("With no data.propensity, the verdict rests on the model alone.")
        else:
            self._weigh(played.chances[requests.logged], propensities)
        self._check_support(requests, played, shares)

    def revenue_fault(self) -> str | None:
        expected = self._by_round(self.expected)
        error, mean = (
            off_policy.mean_interval(part, **self.options)
            for part in (expected - self.logged, expected)
        )
        if abs(error.value) > max(1.5 * (error.upper - error.value), 0.25 * abs(mean.value)):
            return (
                f"it expects {mean.value:.4g} a round of the logged offers, which earned "
                f"{mean.value - error.value:.4g}"
            )
        return None

    def _by_round(self, values: Any) -> Tensor:
        return torch.from_numpy(np.bincount(self.log.rounds, values))

    def _propensities(self, name: str) -> Any:
        shown = self.log.choices.table.take(self.log.shown)
        values = shown.numbers([name])[name]
        if (wrong := (values <= 0) | (values > 1)).any():
            problem = "is no propensity: a shown item's probability of being shown lies in (0, 1]"
            shown.fail(wrong.argmax(), name, f"{values[wrong][0]:g} {problem}")
        everywhere = np.ones(len(self.log.shown))
        everywhere[self.log.shown] = values
        return everywhere

    def _weigh(self, chances: Any, propensities: Any) -> None:
        log, options = self.log, self.options
        rows = log.groups.padded(np.arange(len(log)))
        target, logged, earned, expected = (
            torch.from_numpy(part[rows])
            for part in (chances.clip(0, 1), propensities, self.earned, self.expected)
        )
        weights = off_policy.importance_weights(target, logged, torch.from_numpy(rows >= 0))
        self.estimates["ips"] = _value(off_policy.ips(weights, earned, **options))
        if weights.any():
            self.estimates["snips"] = _value(
                off_policy.snips(weights, earned, torch.from_numpy(self.sizes), **options)
            )
        robust = off_policy.doubly_robust(weights, earned, expected, self.model, **options)
        gain = off_policy.doubly_robust(
            weights, earned, expected, self.model - self.logged, **options
        )
        self.estimates["doubly_robust"] = _value(robust)
        self.gain = _value(gain)
        self.basis = "doubly_robust"
        # A round that stands for several counts so often; survey weights have no such meaning.
        times = options["frequencies"].unsqueeze(-1) ** (not (log.weights % 1).any())
        self.sample_size = off_policy.effective_sample_size(weights, times).item()
        bought = torch.from_numpy((log.counts / log.sizes[log.rounds])[rows])
        purchases = off_policy.effective_sample_size(weights, times * bought).item()
        if self.sample_size < _LEAST_SAMPLE or purchases < _LEAST_PURCHASES:
            self.cautions.append(
                f"The effective sample is small: {self.sample_size:.0f} items, with "
                f"{purchases:.0f} purchases. The two policies overlap too little, or the log is "
                "too short."
            )
        reach = off_policy.mean_interval(weights.sum(-1), **options)
        wanted = np.average(self.sizes, weights=options["frequencies"])
        if reach.upper < 0.7 * wanted or reach.lower > 1.3 * wanted:
            self.cautions.append(
                f"The weights add up to {reach.value:.2f} items a round, and should to "
                f"{wanted:.2f}. The logged policy seldom or never made the agent's offers, or its "
                "propensities are wrong."
            )

    def _check_support(self, requests: Requests, played: Replay, shares: Any) -> None:
        log, table = self.log, requests.candidates.table
        if self.sizes.mean() > log.groups.sizes.max() + 1e-9:
            self.cautions.append(
                f"The agent shows {self.sizes.mean():.1f} items a round, and the log at most "
                f"{log.groups.sizes.max()}. Set capacity to compare like with like."
            )
        item = log.choices.layout.item or usual_id_column(table)
        if item is None or not played.chances.any():
            return
        codes = table.labels(item, blank=True)[0]
        unseen = ~np.isin(codes, codes[requests.logged[log.shown]])
        share = np.average(unseen, weights=played.chances * shares[requests.of_candidate])
        if share > 0:
            text = f"{share:.1%} of the agent's offers are of items that the log never shows."
            (self.cautions if share > _MOST_UNSEEN else self.notes).append(text)


def _value(interval: off_policy.Interval) -> Value:
    return Value(*(end.item() for end in interval))
