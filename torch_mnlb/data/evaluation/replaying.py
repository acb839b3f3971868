"""What an agent would have offered in a log's rounds, and what its model expects of that."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch

from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import draws_at_random, with_draws
from torch_mnlb.data.evaluation.outcomes import Outcomes
from torch_mnlb.data.evaluation.requests import Requests
from torch_mnlb.data.evaluation.reward_model import RewardModel
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Codes, Flags, Groups, Vector
from torch_mnlb.model.likelihood import item_probabilities
from torch_mnlb.model.nested import Nests

_ROWS_A_CALL = 100_000
# A randomised policy is drawn from until it has scored about this many candidates.
_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 4_000_000, 8, 4000


class Expectation:
    """What one model expects of the agent's offers.

    Attributes:
        revenue: of each request.
        sales: each candidate's chance of being offered and bought.
        displaced: that chance times its offer's revenue, which a sale takes from the others.
    """

    def __init__(self, predictor: Predictor, shares: Vector) -> None:
        self.predictor, self.shares, self.revenue = predictor, shares, np.zeros(len(shares))
        self.sales, self.displaced = np.zeros((2, len(predictor.records.table)))

    def add(self, requests: Codes, offered: Codes, utilities: Vector) -> Vector:
        """For offers `[R, draws, K]`. Returns how the mean revenue moves with each utility."""
        shown, rewards, draws = offered >= 0, self.predictor.records.rewards, offered.shape[1]
        given = torch.from_numpy(utilities), torch.from_numpy(shown)
        picks = item_probabilities(*given, self.predictor.agent.outside_option).numpy()
        payoffs = np.ones(offered.shape) if rewards is None else rewards[offered]
        earned = (picks * payoffs).sum(-1, keepdims=True)
        self.revenue[requests] = earned.mean((1, 2))
        np.add.at(self.sales, offered[shown], picks[shown] / draws)
        np.add.at(self.displaced, offered[shown], (picks * earned)[shown] / draws)
        return picks * (payoffs - earned) * self.shares[requests, None, None] / draws


@dataclass(frozen=True)
class Replay:
    shares: Vector  # Each request's part of all visits.
    chances: Vector  # Each candidate's, of being offered.
    sizes: Vector  # Each round's expected number of items.
    own: Expectation  # By the agent's model.
    variance: float  # The variance of its mean revenue that the weights' errors cause.
    corrected: Expectation  # What the reward model expects, if there is one.
    gradient: Vector  # Of its mean revenue, as `RewardModel.gradient` gives it.


def replay(
    agent: Agent,
    requests: Requests,
    outcomes: Outcomes,
    reward_model: RewardModel | None = None,
    available: Flags | None = None,
) -> Replay:
    """Only the `available` candidates may be offered; by default all."""
    of_visits = requests.of_round[outcomes.rounds], outcomes.frequencies
    shares = np.bincount(*of_visits, requests.of_round.max() + 1) / outcomes.frequencies.sum()
    predictor = Predictor(with_draws(agent, 0), requests.records)  # Drawing advances its generator.
    total = len(requests.of_candidate)
    draws = int(np.clip(_DRAWN_ROWS // total, _LEAST_DRAWS, _MOST_DRAWS))
    draws = draws if draws_at_random(agent) else 1
    kept = np.arange(total) if available is None else np.flatnonzero(available)
    groups = Groups(requests.of_candidate[kept], len(shares), kept)
    own, corrected = Expectation(predictor, shares), Expectation(predictor, shares)
    chances, variance, gradient = np.zeros(total), _RevenueVariance(predictor), np.zeros(1)
    at_once = min(outcomes.log.rows_at_once, _DRAWN_ROWS // (draws * agent.capacity) + 1)
    for part in groups.by_size(at_once):
        rows = groups.padded(part)
        items, request = _drawn(predictor, rows, draws), np.arange(len(part))[:, None, None]
        offered = np.where(shown := items >= 0, rows[request, items], -1)
        utilities = predictor.utilities(rows)[request, items] + predictor.slot_effects()
        nested = predictor.nests(utilities, offered)
        plain = utilities if nested is None else nested.utilities.numpy()
        variance.add(rows, offered, own.add(part, offered, plain), nested)
        if reward_model is not None:
            slopes = corrected.add(part, offered, reward_model.utilities(plain, rows, items))
            gradient = gradient + reward_model.gradient(plain, slopes)
        if (exact := predictor.exact_probabilities(rows)) is None:
            np.add.at(chances, offered[shown], 1 / draws)
        else:
            chances[rows[rows >= 0]] = exact[rows >= 0]
    by_request = np.bincount(requests.of_candidate, chances, len(shares)).astype(float)
    sizes = by_request[requests.of_round]
    return Replay(shares, chances, sizes, own, variance.total(), corrected, gradient)


def _drawn(predictor: Predictor, rows: Codes, draws: int) -> Codes:
    """Offers `[requests, draws, K]`. Few requests are repeated, to save calls."""
    copies = int(np.clip(_ROWS_A_CALL // rows.size, 1, draws))
    offers = islice(predictor.offers(np.tile(rows, (copies, 1))), -(-draws // copies))
    items = np.concatenate([items for items, _ in offers])
    return items.reshape(-1, len(rows), items.shape[-1])[:draws].swapaxes(0, 1)


class _RevenueVariance:
    """The variance of a weighted sum of utilities, which share the weights and the ids' effects."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.shared = predictor, np.zeros(1)
        self.own = np.zeros(len(predictor.records.table))

    def add(self, rows: Codes, offered: Codes, by_offer: Vector, nested: Nests | None) -> None:
        """`by_offer` are the slopes in the plain utilities of the `offered` candidates."""
        if nested is not None:
            by_offer = np.einsum("...i,...ik->...k", by_offer, nested.jacobian.numpy())
            by_similarity = np.sum(by_offer * nested.within.numpy())
            self.shared = self.shared + by_similarity * self.predictor.similarity_error(rows)
        shown, by_slot = offered >= 0, by_offer.sum((0, 1))
        slopes = np.bincount(offered[shown], by_offer[shown], len(self.own))[rows] * (rows >= 0)
        shared, own = self.predictor.errors(rows)
        self.shared = self.shared + np.einsum("rn,rnp->p", slopes, shared)
        self.own[rows[rows >= 0]] = (slopes * own)[rows >= 0]
        if self.predictor.records.spec.slots:  # One item in every slot shows what each adds.
            slots = np.arange(len(by_slot))[None]
            placed = self.predictor.errors(np.full(slots.shape, rows.max()), slots)[0][0]
            self.shared = self.shared + by_slot @ (placed - placed[0])

    def total(self) -> float:
        records = self.predictor.records
        by_id = self.own if records.ids is None else np.bincount(records.item_codes, self.own)
        return float(np.sum(self.shared**2) + by_id @ by_id)
