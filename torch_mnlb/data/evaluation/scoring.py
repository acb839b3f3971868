"""How well an agent's model predicts the choices of a log."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.optimize

from torch_mnlb.agents import Agent
from torch_mnlb.data.estimation.rows import softmax_by_round
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Codes, Vector

_FINE_BINS = np.linspace(-12, 12, 481)  # The bins are of log-odds.
_BINS = 10


@dataclass(frozen=True)
class Scores:
    """A model on some rounds, beside one that knows only their purchase rate.

    The rates are purchases for each choice. `calibration` groups the shown items by predicted
    probability, with their `predicted` and `observed` shares and their number, `shown`.
    """

    rounds: int
    log_likelihood: float
    base_log_likelihood: float
    accuracy: float
    base_accuracy: float
    predicted_rate: float
    observed_rate: float
    calibration: pd.DataFrame

    @property
    def pseudo_r2(self) -> float:
        """McFadden's: 0 for the base rate alone, and 1 for certainty."""
        base = self.base_log_likelihood
        return 1 - self.log_likelihood / base if base else 0.0

    def figures(self) -> dict[str, object]:
        own = vars(self) | {"calibration": self.calibration.to_dict("records")}
        return own | {"pseudo_r2": self.pseudo_r2}

    def miscalibration(self) -> str | None:
        """What is off by more than chance, and by enough to matter; or `None`."""
        bins, total = self.calibration, self.calibration["shown"].sum()
        predicted, observed = (bins[name] * bins["shown"] for name in ("predicted", "observed"))
        if _far(predicted.sum(), observed.sum(), total, errors=3, ratio=1.2):
            predicts = f"it predicts a purchase rate of {self.predicted_rate:.2%}"
            return f"{predicts}, where {self.observed_rate:.2%} was observed"
        for shown, expected, seen in zip(bins["shown"], predicted, observed, strict=True):
            if _far(expected, seen, shown, errors=4, ratio=1.5):
                given, chosen = expected / shown, seen / shown
                return f"items that it gives {given:.2%} were chosen {chosen:.2%} of the time"
        margin = max(10, 0.02 * -self.base_log_likelihood)
        if self.log_likelihood < self.base_log_likelihood - margin:
            return "it predicts these choices worse than the base rate alone"
        return None


def _far(expected: float, seen: float, trials: float, errors: float, ratio: float) -> bool:
    noise = np.sqrt(max(expected, seen) * max(1 - min(expected, seen) / trials, 0) + 1)
    low, high = sorted((seen, expected))
    return bool(high - low > errors * noise and high > ratio * low)


def shown_utilities(
    predictor: Predictor, log: ChoiceLog, places: Codes | None = None, averaged: bool = False
) -> Vector:
    """The log-odds of each row in its slot; zero where it was not shown.

    `places` says where the log's rows are among the predictor's records, if those are others.
    `averaged` allows for what is unknown of each user's tastes.
    """
    utilities = np.zeros(len(log.shown))
    for rounds in log.groups.by_size(log.rows_at_once):
        rows = log.groups.padded(rounds)
        theirs = rows if places is None else np.where(rows >= 0, places[rows], -1)
        slots = None if log.slots is None else log.slots[rows]
        if averaged:
            values = predictor.log_odds(theirs, slots)
        else:
            values = predictor.as_plain_logit(predictor.utilities(theirs, slots), theirs)
        utilities[rows[rows >= 0]] = values[rows >= 0]
    return utilities


class Scorer:
    """Adds up logs that come in pieces."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self.rounds = agent, 0
        self.log_likelihood = self.hits = 0.0
        self.bins = np.zeros((3, len(_FINE_BINS) + 1))
        self.by_size: list[pd.DataFrame] = []

    def add(self, log: ChoiceLog) -> Vector:
        """Score `log`, and return each row's probability."""
        self.outside_option, self.rounds = log.outside_option, self.rounds + len(log)
        rounds, rows = np.flatnonzero(log.groups.sizes), log.groups.order
        starts = np.append(log.groups.starts[rounds], len(rows))
        utilities = shown_utilities(Predictor(self.agent, log.records), log, averaged=True)[rows]
        weights = log.weights[log.rounds[rows]]
        shares, normalisers = softmax_by_round(utilities, starts, log.outside_option)
        counts, sizes = log.counts[rows] * weights, (log.sizes * log.weights)[rounds]
        bought = np.add.reduceat(counts, starts[:-1])
        self.log_likelihood += float(counts @ utilities - sizes @ normalisers)
        top = np.maximum.reduceat(utilities, starts[:-1])
        tied = utilities == np.repeat(top, np.diff(starts))
        ties = np.add.reduceat(tied * 1.0, starts[:-1])
        hits = np.add.reduceat(counts * tied, starts[:-1]) / ties
        self.hits += hits.sum()
        with np.errstate(divide="ignore"):
            places = np.digitize(np.log(shares) - np.log1p(-shares), _FINE_BINS)
        exposure = np.repeat(sizes, np.diff(starts))
        parts = shares * exposure, counts, exposure
        self.bins += [np.bincount(places, part, self.bins.shape[1]) for part in parts]
        totals = pd.DataFrame({"choices": sizes, "bought": bought})
        self.by_size.append(totals.groupby(np.diff(starts)).sum())
        everywhere = np.zeros(len(log.shown))
        everywhere[rows] = shares
        return everywhere

    def scores(self) -> Scores:
        totals = pd.concat(self.by_size).groupby(level=0).sum()
        shown = totals.index.to_numpy()
        choices = totals["choices"].to_numpy()
        bought = totals["bought"].to_numpy()
        base = -(bought @ np.log(shown))
        if self.outside_option:

            def loss(level: float) -> float:
                return choices @ np.logaddexp(0, level + np.log(shown)) - bought.sum() * level

            base = -scipy.optimize.minimize_scalar(loss, bounds=(-30, 30), method="bounded").fun
        purchases = bought.sum() or np.inf
        return Scores(
            self.rounds,
            float(self.log_likelihood),
            float(base),
            float(self.hits / purchases),
            float((bought / shown).sum() / purchases),
            float(self.bins[0].sum() / choices.sum()),
            float(bought.sum() / choices.sum()),
            self._calibration(),
        )

    def _calibration(self) -> pd.DataFrame:
        """Groups with about equal predicted purchases, so that each is about as precise."""
        predicted = self.bins[0]
        quantiles = (predicted.cumsum() - predicted / 2) / max(predicted.sum(), 1e-300)
        groups = (quantiles * _BINS).astype(int)
        sums = np.array([np.bincount(groups.clip(max=_BINS - 1), part) for part in self.bins])
        expected, seen, shown = sums[:, sums[2] > 0]
        shares = {"predicted": expected / shown, "observed": seen / shown}
        return pd.DataFrame(shares | {"shown": shown})


def score(agent: Agent, logs: Iterable[ChoiceLog]) -> Scores:
    scorer = Scorer(agent)
    for log in logs:
        scorer.add(log)
    return scorer.scores()
