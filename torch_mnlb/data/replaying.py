"""What an agent would have offered in a log's rounds, and what its model expects of that."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_mnlb.agents import Adaptive
from torch_mnlb.data.estimation.blocks import Vector
from torch_mnlb.data.logs.candidates import Candidates, first_run, for_runs
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.choices import first_rows
from torch_mnlb.data.logs.grouping import Groups
from torch_mnlb.data.logs.layout import listed
from torch_mnlb.data.scoring import utilities_of
from torch_mnlb.data.tables.cells import holds_lists
from torch_mnlb.data.tables.table import Codes, Table
from torch_mnlb.functional.dinkelbach import shares_of

_MOST_CANDIDATES, _ROWS_A_CALL = 20_000_000, 100_000
# A randomised policy is drawn from until it has scored about this many candidates.
_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 4_000_000, 8, 4000


@dataclass(frozen=True)
class Requests:
    """The candidates of a log's rounds. Rounds with the same ones may share a request."""

    candidates: Candidates
    of_candidate: Codes
    of_round: Codes
    logged: Codes  # for each row of the log, its candidate

    @classmethod
    def logged_in(cls, log: ChoiceLog) -> "Requests":
        return cls(log.candidates, log.rounds, np.arange(len(log)), np.arange(len(log.rounds)))

    @classmethod
    def of_all_items(cls, log: ChoiceLog, items: Table) -> "Requests":
        """Every item is a candidate, with the columns that the log has about the round."""
        choices, layout, table = log.choices, log.choices.layout, log.choices.table
        assert layout.item is not None
        logged = table.join(items, layout.item).joined[1]  # type: ignore[index]
        read = [
            *log.terms.columns,
            *listed(layout.reward),
            *listed(layout.score if log.terms.scores else None),
        ]
        contexts = np.zeros(len(log), np.intp)
        for name in (name for name in read if name not in items):
            column = table.column(name)
            codes, distinct = pd.factorize(column.map(str) if holds_lists(column) else column)
            by_round = (codes == codes[choices.first_rows][log.rounds]).all()
            by_item = len(distinct) > 1 and (pd.Series(codes).groupby(logged).nunique() == 1).all()
            if not by_round or by_item or name in (layout.reward, layout.score):
                raise ValueError(
                    f"{name!r} describes the item, but {items.name} lacks it, so it is unknown for "
                    "items that were not shown; add it there, or log the candidates with data.shown"
                )
            contexts = pd.factorize(contexts * len(distinct) + codes[choices.first_rows])[0]
        count = contexts.max() + 1
        if count * len(items) > _MOST_CANDIDATES:
            raise ValueError(
                f"{count:,} requests times {len(items):,} items is above {_MOST_CANDIDATES:,}; "
                "use data.where"
            )
        request, item = np.divmod(np.arange(count * len(items)), len(items))
        rows = table.take(choices.first_rows[first_rows(contexts)][request])
        rows = rows.assign(dict.fromkeys(items.frame.columns))
        rows.joined = items, item
        offered = np.ones(len(rows), bool)
        if layout.available is not None and layout.available in items:
            offered = rows.flags(layout.available) | np.isin(item, logged)
        for name, wanted in (layout.where or {}).items():
            if name in items and name != layout.item:
                offered &= np.isin(
                    items.rows[item], items.where({name: wanted}, True).rows
                ) | np.isin(item, logged)
        places = (offered.cumsum() - 1)[contexts[log.rounds] * len(items) + logged]
        candidates = Candidates(rows.take(offered), replace(layout, shown=None), log.terms)
        return cls(candidates, request[offered], contexts, places)


@dataclass(frozen=True)
class Replay:
    """`chances` of being offered for each candidate; the model's `revenue` for each request.

    `variance` is that of the revenue's mean over the rounds, from the doubt in the model's weights.
    """

    chances: Vector
    revenue: Vector
    variance: float


def replay(agent: Any, requests: Requests, shares: Vector, rows_at_once: int) -> Replay:
    """`shares` is each request's part of all rounds."""
    parsed, count = requests.candidates, len(shares)
    agent = copy.deepcopy(agent)  # drawing advances its generator
    total = len(requests.of_candidate)
    draws = int(np.clip(_DRAWN_ROWS // total, _LEAST_DRAWS, _MOST_DRAWS))
    if agent.randomness is None or (isinstance(agent, Adaptive) and not agent.radius):
        draws = 1
    groups, rewards = Groups(requests.of_candidate, count), parsed.rewards
    chances, revenue, doubt = np.zeros(total), np.zeros(count), _Doubt(total)
    slot_effects = 0.0
    if parsed.terms.slots:
        slot_effects = first_run(agent.slot_effects[None, ..., : agent.capacity].double(), agent)
    for part in groups.by_size(min(rows_at_once, _DRAWN_ROWS // (draws * agent.capacity) + 1)):
        rows = groups.padded(part)
        items = _drawn(agent, parsed, rows, draws)
        shown, request = items >= 0, np.arange(len(part))[:, None, None]
        offered = rows[request, items]
        utilities = utilities_of(agent, parsed, rows)[request, items] + slot_effects
        picks = shares_of(
            torch.from_numpy(utilities), torch.from_numpy(shown), agent.outside_option
        ).numpy()
        payoffs = np.ones(items.shape) if rewards is None else rewards[offered]
        earned = (picks * payoffs).sum(-1, keepdims=True)
        revenue[part] = earned.mean((1, 2))
        # How the mean revenue moves with each offered item's utility.
        slopes = picks * (payoffs - earned) * shares[part, None, None] / draws
        by_row: Any = np.bincount(offered[shown], slopes[shown], total)[rows] * (rows >= 0)
        doubt.add(agent, parsed, rows, by_row, slopes.sum((0, 1)))
        exact = None
        if hasattr(agent, "exact_probabilities"):
            exact = agent.exact_probabilities(*_asked(agent, parsed, rows)[0])
        if exact is None:
            chances += np.bincount(offered[shown], minlength=total) / draws
        else:
            chances[rows[rows >= 0]] = first_run(exact, agent)[rows >= 0]
    return Replay(chances, revenue, doubt.variance(parsed))


def _asked(agent: Any, parsed: Candidates, rows: Codes) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments and keywords of `select`."""
    features, given = parsed.inputs(rows, agent)
    rewards = None if parsed.rewards is None else for_runs(parsed.rewards[rows], agent)
    return (features, rewards, for_runs(rows >= 0, agent)), given


def _drawn(agent: Any, parsed: Candidates, rows: Codes, draws: int) -> Codes:
    """Offers `[requests, draws, K]`. Few requests are repeated, to save calls."""
    copies = int(np.clip(_ROWS_A_CALL // rows.size, 1, draws))
    asked, given = _asked(agent, parsed, np.tile(rows, (copies, 1)))
    offers = [agent.select(*asked, **given).items for _ in range(0, draws, copies)]
    items = np.concatenate([first_run(offer, agent) for offer in offers])
    return items.reshape(-1, len(rows), agent.capacity)[:draws].swapaxes(0, 1)


class _Doubt:
    """The variance of a weighted sum of utilities, which share the weights and the ids' effects."""

    def __init__(self, candidates: int) -> None:
        self.shared: Any = 0.0
        self.own = np.zeros(candidates)

    def add(
        self, agent: Any, parsed: Candidates, rows: Codes, slopes: Vector, by_slot: Vector
    ) -> None:
        def loadings(rows: Codes, slots: Any = None) -> list[Any]:
            features, given = parsed.inputs(rows, agent)
            parts = agent.loadings(features, slots=slots, **given)
            return [first_run(part.double(), agent) for part in parts]

        shared, own = loadings(rows)
        self.shared = self.shared + np.einsum("rn,rnp->p", slopes, shared)
        self.own[rows[rows >= 0]] = (slopes * own)[rows >= 0]
        if parsed.terms.slots:  # one item in every slot shows what each adds to the first
            slots = np.arange(len(by_slot))[None]
            placed = loadings(np.full(slots.shape, rows.max()), for_runs(slots, agent))[0][0]
            self.shared = self.shared + by_slot @ (placed - placed[0])

    def variance(self, parsed: Candidates) -> float:
        by_id = self.own if parsed.ids is None else np.bincount(parsed.item_codes, self.own)
        return float(np.sum(self.shared**2) + by_id @ by_id)
