"""Whether an agent's policy would have earned more than the logged one."""

from dataclasses import dataclass
from typing import Any

import torch

from torch_mnlb.core.policy import Policy
from torch_mnlb.data.columns import Layout, Terms
from torch_mnlb.data.evaluation import cautions
from torch_mnlb.data.evaluation.replaying import Requests, replay
from torch_mnlb.data.evaluation.scoring import Scorer, Scores
from torch_mnlb.data.evaluation.takings import Takings, Value
from torch_mnlb.data.evaluation.weighting import Weighting, logged_propensities
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.opening import opened
from torch_mnlb.data.tables import Source

ESTIMATORS = ("model", "ips", "snips", "doubly_robust")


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
        return "cannot tell" if self.cautions else self.gain.verdict

    def figures(self) -> dict[str, Any]:
        """As in evaluation.json."""
        estimates = {name: value and value._asdict() for name, value in self.estimates.items()}
        own = {"logged": self.logged._asdict(), "estimates": estimates, "gain": self.gain._asdict()}
        others = {name: value for name, value in vars(self).items() if name != "scores"}
        return self.scores.figures() | others | own | {"verdict": self.verdict}

    def __getattr__(self, name: str) -> object:
        """`rounds`, `log_likelihood` and the other `scores`, without the detour."""
        if name in Scores.__dataclass_fields__:
            return getattr(self.scores, name)
        raise AttributeError(name)


def evaluate(
    agent: Policy, source: Source, *, capacity: int | None = None, **keys: object
) -> Evaluation:
    """Score the agent's model on a log, and estimate its revenue. It is not changed.

    `keys` are those of `fit`, and default to the remembered ones. Records come from `shown` or
    `items`, rewards from `reward`, and the logged policy's probabilities from `propensity`.
    """
    layout = Layout.of(keys, agent.metadata.get("columns"))
    terms = Terms.of(agent, layout)
    agent = agent if capacity is None else agent.with_capacity(capacity)
    with torch.device("cpu"), opened(source, layout, terms, passes=False) as pieces:
        (choices,) = pieces
        log = ChoiceLog(choices, terms, agent.outside_option)
        if choices.layout.shown is None and pieces.items is not None:
            return _study(agent, log, Requests.of_all_items(log, pieces.items), True)
        return _study(agent, log, Requests.logged_in(log), choices.layout.shown is not None)


def _study(agent: Policy, log: ChoiceLog, requests: Requests, lists_candidates: bool) -> Evaluation:
    scorer = Scorer(agent)
    takings, scores = Takings(log, scorer.add(log)), scorer.scores()
    played = replay(agent, requests, takings.frequencies, log.rows_at_once)
    doubts = list(cautions.about_the_model(scores, takings, agent.metadata.get("learned", [])))
    doubts += cautions.about_the_log(log, played, lists_candidates)
    model, notes = torch.from_numpy(played.revenue * takings.units), []
    estimates: dict[str, Value | None] = dict.fromkeys(ESTIMATORS)
    estimates["model"] = takings.mean(model, played.variance)
    gain, basis, sample_size = takings.mean(model - takings.logged, played.variance), "model", None
    if (propensities := logged_propensities(log)) is not None and lists_candidates:
        weighting = Weighting(takings, played.chances[requests.logged], propensities)
        estimates["ips"], estimates["snips"] = weighting.ips(), weighting.snips(played.sizes)
        estimates["doubly_robust"] = weighting.doubly_robust(model)
        gain, basis = weighting.doubly_robust(model - takings.logged), "doubly_robust"
        sample_size = weighting.sample_size
        doubts += cautions.about_the_weights(weighting, played)
    elif lists_candidates:
        notes.append("With no data.propensity, the verdict rests on the model alone.")
    if unseen := cautions.unseen_share(log, requests, played):
        text = f"{unseen:.1%} of the agent's offers are of items that the log never shows."
        (doubts if unseen > cautions.MOST_UNSEEN else notes).append(text)
    logged = takings.mean(takings.logged)
    return Evaluation(scores, logged, estimates, sample_size, gain, basis, doubts, notes)
