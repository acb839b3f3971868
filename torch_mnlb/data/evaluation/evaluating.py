"""Whether an agent's policy would have earned more than the logged one."""

import math
from dataclasses import dataclass, field

import torch

from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import with_capacity
from torch_mnlb.data.columns import Layout
from torch_mnlb.data.description import Description, spec_of
from torch_mnlb.data.evaluation import cautions
from torch_mnlb.data.evaluation.absences import absences
from torch_mnlb.data.evaluation.extrapolating import modelled_gain
from torch_mnlb.data.evaluation.outcomes import Outcomes, Value
from torch_mnlb.data.evaluation.replaying import Replay, replay
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.reward_model import RewardModel
from torch_mnlb.data.evaluation.scoring import Scorer, Scores
from torch_mnlb.data.evaluation.weighting import Weighting, logged_propensities
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.opening import Pieces, notes_on, opened
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Source

ESTIMATORS = ("model", "ips", "snips", "doubly_robust")
# At most this share of the gain may rest on items that were perhaps unavailable.
_MOST_AT_STAKE = 0.1


@dataclass(frozen=True)
class Evaluation:
    """An agent on a log.

    Attributes:
        scores: how well its model predicts these rounds.
        logged, estimates: what the logged policy earned, and what the agent's would, by each of
            `model`, `ips`, `snips` and `doubly_robust`, and `corrected_model` if the verdict is
            its; `None` where the log does not allow one.
        gain: the agent's revenue less the logged one, by the estimator named in `basis`.
        verdict: "better", "worse" or "cannot tell", which it is whenever there are `cautions`.
        biased: why an estimator is known to be biased for this log, so that its interval fails.
        measure: "revenue", or "purchases" if no key names a reward.

    While there are `cautions`, the intervals of `gain` and `estimates` are endless.
    """

    scores: Scores
    logged: Value
    estimates: dict[str, Value | None]
    effective_sample_size: float | None
    gain: Value
    basis: str
    cautions: list[str]
    notes: list[str]
    biased: dict[str, str] = field(default_factory=dict)
    measure: str = "revenue"

    @property
    def verdict(self) -> str:
        """What the log says about the gain over the logged policy, in a few words."""
        return "cannot tell" if self.cautions else self.gain.verdict

    def figures(self) -> dict[str, object]:
        """As in evaluation.json."""
        estimates = {name: value and _as_json(value) for name, value in self.estimates.items()}
        own = {"logged": _as_json(self.logged), "estimates": estimates, "gain": _as_json(self.gain)}
        others = {name: value for name, value in vars(self).items() if name != "scores"}
        return self.scores.figures() | others | own | {"verdict": self.verdict}

    def __getattr__(self, name: str) -> object:
        """`rounds`, `log_likelihood` and the other `scores`, without the detour."""
        if name in Scores.__dataclass_fields__:
            return getattr(self.scores, name)
        raise AttributeError(name)


def _as_json(value: Value) -> dict[str, float | None]:
    return {name: end if math.isfinite(end) else None for name, end in value._asdict().items()}


def evaluate(
    agent: Agent, source: Source, *, capacity: int | None = None, **keys: object
) -> Evaluation:
    """Score the agent's model on the log `source`, and estimate its revenue. It is not changed.

    `keys` are those of `fit`, and default to the remembered ones. Records come from `shown` or
    `items`, rewards from `reward`, and the logged policy's probabilities from `propensity`.
    """
    layout = Layout.of(keys, Description.of(agent).columns)
    spec = spec_of(agent, layout)
    agent = agent if capacity is None else with_capacity(agent, capacity)
    with (
        torch.device("cpu"),
        opened(source, layout, spec, passes=False, whole_rankings=False) as pieces,
    ):
        (choices,) = pieces
        return _Evaluator(agent, ChoiceLog(choices, spec, agent.outside_option), pieces).result()


class _Evaluator:
    def __init__(self, agent: Agent, log: ChoiceLog, pieces: Pieces) -> None:
        items = pieces.items
        self.agent, self.log, self.outcomes, layout = agent, log, Outcomes(log), log.choices.layout
        self.notes, self.biased = list[str](), dict[str, str]()
        self.estimates: dict[str, Value | None] = dict.fromkeys(ESTIMATORS)
        self.from_items = layout.shown is None and items is not None
        self.lists_candidates = self.from_items or layout.shown is not None
        if self.from_items and items is not None:
            self.notes += pieces.notes
            self.requests = Requests.of_all_items(log, items, self.notes)
        else:
            self.requests = Requests.logged_in(log)
            self.notes += notes_on(pieces, log.spec)
        self.objections = list(cautions.about_the_agent(agent, log))
        self.thin: list[str] = []  # Objections to the overlap, which a model may get around.

    def result(self) -> Evaluation:
        scorer, outcomes, log = Scorer(self.agent), self.outcomes, self.log
        predicted, scores = scorer.add(log), scorer.scores()
        propensities, reward_model = logged_propensities(log), None
        if propensities is not None and self.lists_candidates:
            predictor = Predictor(self.agent, self.requests.records)
            reward_model = RewardModel(predictor, log, self.requests)
        if fault := cautions.miscalibration(scores, outcomes, predicted):
            (self.objections if reward_model is None else self.notes).append(fault)
            self.biased["model"] = "miscalibrated"
        replayed = replay(self.agent, self.requests, outcomes, reward_model)
        self.objections += cautions.about_the_log(log, replayed, self.lists_candidates)
        revenue = outcomes.units * replayed.own.revenue[self.requests.of_round[outcomes.rounds]]
        variance, sample_size = outcomes.units**2 * replayed.variance, None
        self.estimates["model"] = outcomes.mean(revenue, variance)
        if propensities is None or reward_model is None:
            gain, basis = outcomes.mean(revenue - outcomes.logged, variance), "model"
            self.objections += [cautions.NO_PROPENSITIES] * (propensities is None)
            self.biased.setdefault("model", "unchecked")
        else:
            weighting = Weighting(outcomes, self.requests, replayed, propensities)
            gain, basis = self._weighted_gain(weighting, reward_model), "doubly_robust"
            sample_size = weighting.sample_size
        self._check_the_items(replayed, gain.value)
        if (
            reward_model is not None
            and not self.objections
            and (self.thin or gain.verdict == "cannot tell")
        ):
            found = modelled_gain(self.agent, self.requests, outcomes)
            if found is not None and found[1].verdict == "worse":
                (self.estimates["corrected_model"], gain), basis = found, "corrected_model"
                self.biased |= dict.fromkeys(
                    ("ips", "snips", "doubly_robust") * bool(self.thin), "too little overlap"
                )
                self.notes += [
                    *self.thin,
                    "The verdict is from a model of this log, with item effects.",
                ]
                self.thin = []
        if objections := [*self.objections, *self.thin]:
            gain = gain.without_interval()
            self.estimates = {
                k: value and value.without_interval() for k, value in self.estimates.items()
            }
        figures = scores, outcomes.mean(outcomes.logged), self.estimates, sample_size, gain, basis
        measure = "purchases" if log.records.rewards is None else "revenue"
        return Evaluation(*figures, objections, self.notes, self.biased, measure)

    def _weighted_gain(self, weighting: Weighting, reward_model: RewardModel) -> Value:
        outcomes, log, revenue = self.outcomes, self.log, weighting.doubly_robust(reward_model)
        robust, model = outcomes.mean(revenue), self.estimates["model"]
        self.estimates.update(ips=weighting.ips(), snips=weighting.snips(), doubly_robust=robust)
        if log.groups.sizes.max() > 1 or weighting.replayed.sizes.max() > 1 + 1e-9:
            self.biased |= dict.fromkeys(("ips", "snips"), "ignores slots and rivals")
            if not log.outside_option:
                self.notes.append(
                    "With no outside option, the estimate rests in part on the model."
                )
        if model is not None and (model.lower > robust.upper or model.upper < robust.lower):
            self.biased.setdefault("model", "contradicted by the log")
        self.thin += cautions.about_the_sample(weighting)
        for objection in cautions.about_the_weights(weighting):
            self.thin.append(objection)
            self.biased |= dict.fromkeys(ESTIMATORS[1:], "the weights do not add up")
        return outcomes.mean(revenue - outcomes.logged)

    def _check_the_items(self, replayed: Replay, gain: float) -> None:
        if unseen := cautions.unseen_share(self.log, self.requests, replayed):
            text = f"{unseen:.1%} of the agent's offers are of items that the log never shows."
            (self.thin if unseen > cautions.MOST_UNSEEN else self.notes).append(text)
        if self.from_items and (
            found := absences(self.agent, self.requests, self.outcomes, replayed)
        ):
            share = found.at_stake / abs(gain) if gain else 0.0
            text = f"{found.text} About {share:.0%} of the gain rests on offering them then."
            if share > _MOST_AT_STAKE and gain > 0:
                self.objections.append(f"{text} Log the candidates, with data.shown.")
                self.biased |= dict.fromkeys(ESTIMATORS, "counts on missing items")
            else:
                self.notes.append(text)
