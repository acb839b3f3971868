"""What an agent would have offered in a log's rounds, and what its model expects of that."""

import copy
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import torch

from torch_mnlb.core.policy import Policy
from torch_mnlb.data.columns import Records, listed
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.player import Player
from torch_mnlb.data.tables import Codes, Groups, Table, Vector, first_rows
from torch_mnlb.data.tables.cells import holds_lists
from torch_mnlb.functional.dinkelbach import shares_of
from torch_mnlb.kernels.groups import Array

_MOST_CANDIDATES, _ROWS_A_CALL = 20_000_000, 100_000
# A randomised policy is drawn from until it has scored about this many candidates.
_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 4_000_000, 8, 4000


@dataclass(frozen=True)
class Requests:
    """The candidates of a log's rounds. Rounds with the same ones may share a request."""

    records: Records
    of_candidate: Codes
    of_round: Codes
    logged: Codes  # for each row of the log, its candidate

    @classmethod
    def logged_in(cls, log: ChoiceLog) -> "Requests":
        return cls(log.records, log.rounds, np.arange(len(log)), np.arange(len(log.rounds)))

    @classmethod
    def of_all_items(cls, log: ChoiceLog, items: Table) -> "Requests":
        """Every item is a candidate, with the columns that the log has about the round."""
        choices, layout, table = log.choices, log.choices.layout, log.choices.table
        assert layout.item is not None
        logged = table.join(items, layout.item).joined[1]  # type: ignore[index]
        read = [*log.terms.columns, *listed(layout.reward), *log.terms.keyed_columns(layout)]
        contexts = np.zeros(len(log), np.intp)
        for name in (name for name in read if name not in items):
            column = table.column(name)
            codes, distinct = pd.factorize(column.map(str) if holds_lists(column) else column)
            by_round = (codes == codes[choices.first_rows][log.rounds]).all()
            by_item = len(distinct) > 1 and (pd.Series(codes).groupby(logged).nunique() == 1).all()
            about_items = by_item and name != layout.user
            if not by_round or about_items or name in (layout.reward, layout.score, layout.group):
                raise ValueError(
                    f"{name!r} describes the item, but {items.name} lacks it, so it is unknown for "
                    "items that were not shown; add it there, or log the candidates with data.shown"
                )
            contexts = pd.factorize(contexts * len(distinct) + codes[choices.first_rows])[0]
        count = contexts.max() + 1
        if count * len(items) > _MOST_CANDIDATES:
            size = f"{count:,} requests times {len(items):,} items"
            raise ValueError(f"{size} is above {_MOST_CANDIDATES:,}; use data.where")
        request, item = np.divmod(np.arange(count * len(items)), len(items))
        rows = table.take(choices.first_rows[first_rows(contexts)][request])
        rows = rows.assign(dict.fromkeys(items.frame.columns))
        rows.joined = items, item
        offered = np.ones(len(rows), bool)
        if layout.available is not None and layout.available in items:
            offered = rows.flags(layout.available) | np.isin(item, logged)
        for name, wanted in (layout.where or {}).items():
            if name in items and name != layout.item:
                matching = items.where({name: wanted}, True).rows
                offered &= np.isin(items.rows[item], matching) | np.isin(item, logged)
        places = (offered.cumsum() - 1)[contexts[log.rounds] * len(items) + logged]
        records = Records(rows.take(offered), replace(layout, shown=None), log.terms)
        return cls(records, request[offered], contexts, places)


@dataclass(frozen=True)
class Replay:
    """`variance` is that of the mean `revenue`, from the doubt in the model's weights."""

    shares: Vector  # each request's part of all rounds
    chances: Vector  # each candidate's, of being offered
    sizes: Vector  # each round's expected number of items
    revenue: Vector  # what the model expects of each round
    variance: float


def replay(agent: Policy, requests: Requests, frequencies: Vector, rows_at_once: int) -> Replay:
    """`frequencies` is how many rounds each of the log's stands for."""
    shares = np.bincount(requests.of_round, frequencies) / frequencies.sum()
    player = Player(copy.deepcopy(agent), requests.records)  # drawing advances its generator
    total, rewards = len(requests.of_candidate), requests.records.rewards
    draws = int(np.clip(_DRAWN_ROWS // total, _LEAST_DRAWS, _MOST_DRAWS))
    draws = draws if agent.draws_at_random() else 1
    groups = Groups(requests.of_candidate, len(shares))
    chances, revenue, doubt = np.zeros(total), np.zeros(len(shares)), _Doubt(player)
    for part in groups.by_size(min(rows_at_once, _DRAWN_ROWS // (draws * agent.capacity) + 1)):
        rows = groups.padded(part)
        items = _drawn(player, rows, draws)
        shown, request = items >= 0, np.arange(len(part))[:, None, None]
        offered = rows[request, items]
        utilities = player.utilities(rows)[request, items] + player.slot_effects()
        nested = player.nests(utilities, np.where(shown, offered, -1))
        plain = torch.from_numpy(utilities) if nested is None else nested.utilities
        picks = shares_of(plain, torch.from_numpy(shown), agent.outside_option).numpy()
        payoffs = np.ones(items.shape) if rewards is None else rewards[offered]
        earned = (picks * payoffs).sum(-1, keepdims=True)
        revenue[part] = earned.mean((1, 2))
        # How the mean revenue moves with each offered item's utility.
        slopes = picks * (payoffs - earned) * shares[part, None, None] / draws
        if nested is not None:
            slopes = np.einsum("...i,...ik->...k", slopes, nested.jacobian.numpy())
            doubt.shared = doubt.shared + np.sum(
                slopes * nested.within.numpy()
            ) * player.similarity_error(rows)
        by_row = np.bincount(offered[shown], slopes[shown], total)[rows] * (rows >= 0)
        doubt.add(rows, by_row, slopes.sum((0, 1)))
        if (exact := player.exact_probabilities(rows)) is None:
            chances += np.bincount(offered[shown], minlength=total) / draws
        else:
            chances[rows[rows >= 0]] = exact[rows >= 0]
    sizes = np.bincount(requests.of_candidate, chances).astype(float)[requests.of_round]
    return Replay(shares, chances, sizes, revenue[requests.of_round], doubt.variance())


def _drawn(player: Player, rows: Codes, draws: int) -> Codes:
    """Offers `[requests, draws, K]`. Few requests are repeated, to save calls."""
    copies = int(np.clip(_ROWS_A_CALL // rows.size, 1, draws))
    offers = islice(player.offers(np.tile(rows, (copies, 1))), -(-draws // copies))
    items = np.concatenate([items for items, _ in offers])
    return items.reshape(-1, len(rows), items.shape[-1])[:draws].swapaxes(0, 1)


class _Doubt:
    """The variance of a weighted sum of utilities, which share the weights and the ids' effects."""

    def __init__(self, player: Player) -> None:
        self.player, self.shared = player, np.zeros(1)
        self.own = np.zeros(len(player.records.table))

    def add(self, rows: Codes, slopes: Array, by_slot: Vector) -> None:
        shared, own = self.player.errors(rows)
        self.shared = self.shared + np.einsum("rn,rnp->p", slopes, shared)
        self.own[rows[rows >= 0]] = (slopes * own)[rows >= 0]
        if self.player.records.terms.slots:  # one item in every slot shows what each adds
            slots = np.arange(len(by_slot))[None]
            placed = self.player.errors(np.full(slots.shape, rows.max()), slots)[0][0]
            self.shared = self.shared + by_slot @ (placed - placed[0])

    def variance(self) -> float:
        records = self.player.records
        by_id = self.own if records.ids is None else np.bincount(records.item_codes, self.own)
        return float(np.sum(self.shared**2) + by_id @ by_id)
