"""The agent's model, corrected on the log that it is judged by.

The doubly robust estimate carries what an item sold in its logged slot, and among its logged
rivals, over to the agent's offer. That needs a model of slots and rivals that fits this log,
whatever the agent believes.
"""

import numpy as np
import torch

from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import Prior, minimise, minimise_with_items
from torch_mnlb.data.estimation.rows import softmax_by_round
from torch_mnlb.data.evaluation.outcomes import Outcomes
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.scoring import shown_utilities
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Codes, Vector
from torch_mnlb.model.terms import Terms

_MOST_FEATURES, _WILDEST, _LARGEST_UTILITY = 32, 8.0, 30.0
_LEAST_SPREAD = 0.5
_LEVEL_SPREAD = 10.0  # Every other coefficient has a prior spread of 1.


class RewardModel:
    """A small logit model whose score is the agent's utility, beside slots and the item's columns.

    Attributes:
        shares, nothing: for each row of the log, its chance of being bought, and its round's of no
            purchase.
    """

    def __init__(
        self, predictor: Predictor, log: ChoiceLog, requests: Requests, items: Codes | None = None
    ) -> None:
        """With `items`, a code for each candidate, each item also gets an effect of its own."""
        self.records, self.log, self.items = requests.records, log, items
        rows, rounds = log.groups.order, np.flatnonzero(log.groups.sizes)
        slots = log.logged_slots()
        self.slots = int(slots.max()) + 1
        plain = _bounded(shown_utilities(predictor, log, requests.logged)[rows])
        columns = self._columns(requests.logged[rows])
        self.centre, self.spread = columns.mean(0), columns.std(0)
        self.spread[self.spread <= 1e-9 * np.abs(self.centre)] = np.inf
        self.usual = float(plain.mean())
        self.terms = Terms.of(columns.shape[1], slots=self.slots, similarity=False).changed(
            score_level=0
        )
        parts = self._standardised(columns), plain - self.usual, slots[rows]
        starts, none = np.append(log.groups.starts[rounds], len(rows)), np.zeros(0, np.intp)
        counts, sizes = (log.counts * log.weights[log.rounds])[rows], log.sizes * log.weights
        self.design = self.terms.design(*map(torch.from_numpy, parts)).numpy()
        codes = none if items is None else items[requests.logged[rows]]
        fields = self.design, plain, counts, codes, starts, sizes[rounds], none, none, none, rows
        self._fit(DesignBlock(*fields))

    def _fit(self, block: DesignBlock) -> None:
        size, outside_option = self.design.shape[1], self.log.outside_option
        (blocks := SpillingList[DesignBlock](on_disk=False)).append(block)
        precision = np.diag(np.where(self.terms.mask("level"), _LEVEL_SPREAD**-2, 1))
        prior = Prior(np.zeros(size), precision, np.ones(size, bool))
        ids = 0 if self.items is None else int(self.items.max()) + 1
        likelihood = Likelihood(blocks, self.terms, outside_option, ids)
        optimum = minimise(likelihood, prior, prior.centre)
        if ids:
            optimum = minimise_with_items(likelihood, prior, optimum.weight)
        self.effects = optimum.items
        self.weight, self.covariance = optimum.weight, optimum.covariance
        utilities = block.offsets + self.design @ self.weight
        shares, normalisers = softmax_by_round(utilities, block.starts, outside_option)
        self.shares = self._by_row(shares.clip(1e-100), 1)
        self.nothing = self._by_row(block.each_row(np.exp(-normalisers.clip(-200, 200))), 1)

    def utilities(self, plain: Vector, rows: Codes, items: Codes) -> Vector:
        """For offers `items` `[R, draws, K]` among the candidates `rows` `[R, N]`."""
        columns = self._standardised(self._columns(rows.ravel()))
        own = (columns @ self.weight[self.terms.features]).reshape(rows.shape)
        if self.effects is not None and self.items is not None:
            # An item that little is known of may be a good one, which raises its mean odds.
            own += (self.effects.effects + self._own_variances() / 2)[self.items[rows]]
        by_slot = np.append(0, self.weight[self.terms.slots])[self._slots_of(plain)]
        by_score = self.weight[self.terms.score] * (_bounded(plain) - self.usual)
        shift = by_score + by_slot + self.weight[self.terms.level]
        return _bounded(plain) + shift + own[np.arange(len(rows))[:, None, None], items]

    def gradient(self, plain: Vector, slopes: Vector) -> Vector:
        """Of Σ slopes·utilities, in the coefficients that differ between two offers of an item."""
        by_slot = np.bincount(self._slots_of(plain), slopes.sum((0, 1)), self.slots)
        gradient = np.zeros(self.terms.size)
        gradient[self.terms.score] = np.sum(slopes * (_bounded(plain) - self.usual))
        gradient[self.terms.slots] = by_slot[1:]
        return gradient

    def variance(self, slopes: Vector, gradient: Vector) -> float:
        """Of a revenue with these `slopes` in the candidates' utilities, and this `gradient`."""
        assert self.effects is not None
        assert self.items is not None
        offered, total = np.flatnonzero(slopes), gradient.copy()
        total[self.terms.features] = slopes[offered] @ self._standardised(self._columns(offered))
        total[self.terms.level] = slopes.sum()
        by_item = np.bincount(self.items, slopes)
        total -= by_item @ self.effects.sensitivity
        return float(total @ self.covariance @ total + by_item**2 @ self._own_variances())

    def _own_variances(self) -> Vector:
        """A log that shows few items often cannot tell how far the others spread."""
        assert self.effects is not None
        return 1 / (self.effects.precisions + max(self.effects.spread, _LEAST_SPREAD) ** -2)

    def influence(self, outcomes: Outcomes, offered: Vector, logged: Vector) -> Vector:
        """How each outcome moves an estimate by way of these coefficients.

        Args:
            offered: the estimate's `gradient` in the agent's offers.
            logged: its slope in the utility of each row of the log, as a share of all visits.
        """
        corrections = self.terms.mask("score", "slots")
        total = offered + logged[self.log.groups.order] @ self.design * corrections
        along = self._by_row(self.design @ (self.covariance @ total), 0)
        choices = outcomes.of_purchases(np.ones(len(along))).clip(1)
        scores = outcomes.of_purchases(along) - choices * outcomes.of_rows(self.shares * along)
        usual = np.average(scores, weights=outcomes.frequencies)
        return (scores - usual) * outcomes.frequencies.sum()

    def _slots_of(self, plain: Vector) -> Codes:
        return np.arange(plain.shape[-1]).clip(max=self.slots - 1)

    def _by_row(self, of_shown: Vector, others: float) -> Vector:
        values = np.full(len(self.log.shown), float(others))
        values[self.log.groups.order] = of_shown
        return values

    def _columns(self, rows: Codes) -> Vector:
        records, few = self.records, len(self.records.spec.schema.features) <= _MOST_FEATURES
        features = records.encoded.dense(rows) if few else np.zeros((len(rows), 0))
        rewards = [] if records.rewards is None else [records.rewards[rows]]
        return np.nan_to_num(np.column_stack([features, *rewards]))

    def _standardised(self, columns: Vector) -> Vector:
        return ((columns - self.centre) / self.spread).clip(-_WILDEST, _WILDEST)


def _bounded(utilities: Vector) -> Vector:
    return utilities.clip(-_LARGEST_UTILITY, _LARGEST_UTILITY)
