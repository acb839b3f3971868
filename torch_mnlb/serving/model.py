"""A stored agent with its keys: it makes offers from records, and learns from stored ones."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._files import Section
from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import head_of, with_capacity
from torch_mnlb.agents.controls import by_existing_model
from torch_mnlb.data.columns import Layout, Records, listed
from torch_mnlb.data.columns.embeddings import embedder_of
from torch_mnlb.data.description import Description, spec_of
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Codes
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.data.tables.small import Columns, SmallTable
from torch_mnlb.offers import Offer
from torch_mnlb.offers.baskets import purchases
from torch_mnlb.serving.keys import COLUMN_KEYS, READING_KEYS
from torch_mnlb.serving.visits import Reader, Shown, Visit


class Answer(NamedTuple):
    """A closed offer: its `Shown` as JSON, and the slots that were bought in time."""

    id: int
    user: str | None
    shown: str
    bought: Sequence[int]


class Model:
    """`agent` has been through `keys.ready_to_store`."""

    def __init__(self, agent: Agent) -> None:
        known = Description.of(agent)
        own, columns = known.serving, known.columns
        self.agent, self.log_columns = agent, own["log"]
        self.offering = with_capacity(agent, own["capacity"]) if own.get("capacity") else agent
        keys: Section = {name: columns.get(name) for name in COLUMN_KEYS}
        keys |= {name: own.get(name) for name in READING_KEYS}
        optional = frozenset({"available", "where", "items"} - {*own["required"]})
        self.layout = Layout(**keys, inherited=optional)
        self.spec = spec_of(agent, self.layout)
        self.reader = Reader(self.layout, self.spec, own["items"])
        self._needed = [*self.spec.columns, *self.spec.keyed_columns(self.layout)]
        self._without_reward = replace(self.layout, reward=None)

    @property
    def rounds(self) -> int:
        return int(head_of(self.agent).rounds)

    def weights(self) -> dict[str, float]:
        return dict(zip(self.spec.schema.names, head_of(self.agent).weight.tolist(), strict=False))

    def load_encoders(self) -> None:
        """Ahead of any offer, so that a model that will not load is not taken for a bad one."""
        for schema in filter(None, (self.spec.schema, self.spec.context)):
            for stored in schema.texts.values():
                embedder_of(stored, self.layout)

    def offer(self, visit: Visit, by: "Model | None") -> Shown:
        """The offer that `by` makes, or else the existing model.

        The visit is read in full either way, so that both groups are refused the same requests.
        """
        places, chances, rewards = list[int](), list[float](), list[float]()
        unknown = clipped = 0.0
        if len(visit.table):
            records = Records(visit.table, self.layout, self.spec)
            prices = None if records.rewards is None else torch.from_numpy(records.rewards)
            if by is None:
                places = self._existing(visit, prices)
                chances = [1.0] * len(places)
            else:
                theirs = records if by is self else by._records(visit.table.cells, visit.names)
                places, chances, clipped = by._select(theirs, visit, prices)
            rewards = [1.0] * len(places) if prices is None else prices.numpy()[places].tolist()
            empty = sum(int(rows.sum()) for rows in records.encoded.unknown.values())
            unknown = empty / len(visit.table) / (len(self.spec.columns) + self.spec.scores or 1)
        return Shown(
            places=places,
            items=[visit.names[place] for place in places],
            records={name: [of[place] for place in places] for name, of in visit.records.items()},
            context=visit.context,
            rewards=rewards,
            propensities=chances,
            unknown=unknown,
            clipped=clipped,
        )

    def _select(
        self, records: Records, visit: Visit, prices: Tensor | None
    ) -> tuple[list[int], list[float], float]:
        candidates = records.candidates(np.arange(len(visit.table))[None])
        rewards = None if prices is None else prices[None]
        offer = candidates.select(
            self.offering, rewards, None, rules=visit.rules, propensities=True
        )
        assert offer.propensities is not None
        places = [place for place in offer.items.tolist()[0] if place >= 0]
        clipped = 0.0 if offer.clipped_share is None else offer.clipped_share.item()
        return places, offer.propensities.tolist()[0][: len(places)], clipped

    def _existing(self, visit: Visit, prices: Tensor | None) -> list[int]:
        (values,) = visit.table.numbers(name := listed(self.layout.score), name).values()
        scores = torch.from_numpy(values)
        scores = scores.nan_to_num(scores.nanmean().nan_to_num(0).item())
        items = by_existing_model(scores, prices, self.offering.capacity, rules=visit.rules)
        return [place for place in items.tolist() if place >= 0]

    def _records(self, cells: Columns, names: list[str]) -> Records:
        """Of rows that were made for another version. A column that they lack is unknown."""
        present = set(map(normalised, cells))
        lacking: Columns = {
            k: [None] * len(names) for k in self._needed if normalised(k) not in present
        }
        if self.layout.item is not None and normalised(self.layout.item) not in present:
            lacking[self.layout.item] = [*names]
        table = SmallTable(cells | lacking, "the offer", self.layout.decimal)
        return Records(table, self._without_reward, self.spec)

    def learn(self, answers: Sequence[Answer]) -> dict[str, float]:
        """Learn them all in order, or raise and learn none. Returns what the monitor counts."""
        offers: list[Shown] = [json.loads(answer.shown) for answer in answers]
        last = max(Description.of(self.agent).last_offer_learned, *(a.id for a in answers))
        counted = {"unknown": sum(float(offer["unknown"]) for offer in offers)}
        counted["clipped"] = sum(float(offer["clipped"]) for offer in offers)
        teaching = [
            (offer, answer)
            for offer, answer in zip(offers, answers, strict=True)
            if offer["items"] and (answer.bought or self.agent.outside_option)
        ]
        if not teaching:
            return counted
        offers, answers = [pair[0] for pair in teaching], [pair[1] for pair in teaching]
        records, rows = self._stacked(offers, [answer.user for answer in answers])
        bought = np.zeros(rows.shape, bool)
        for basket, answer in zip(bought, answers, strict=True):
            if answer.bought:
                basket[answer.bought] = True
        counted["predicted"] = float(Predictor(self.agent, records).shares(rows).sum())
        counted["observed"] = float(bought.any(1).sum())
        self._update(self._as_offer(records, rows, offers), torch.from_numpy(bought))
        Description(last_offer_learned=last).write_to(self.agent)
        return counted

    def _stacked(self, offers: list[Shown], users: list[str | None]) -> tuple[Records, Codes]:
        """The shown items as one table, and each offer's rows `[R, K]` in it."""
        sizes = np.array([len(offer["items"]) for offer in offers])
        parts = [(offer["records"], offer["context"], len(offer["items"])) for offer in offers]
        cells = stacked(parts)
        cells = {name: of for name, of in cells.items() if name != normalised(self.layout.user)}
        cells[str(self.layout.user)] = np.repeat(np.array(users, object), sizes).tolist()
        names = [name for offer in offers for name in offer["items"]]
        rows = np.full((len(offers), sizes.max()), -1)
        rows[np.arange(sizes.max()) < sizes[:, None]] = np.arange(len(names))
        return self._records(cells, names), rows

    def _as_offer(self, records: Records, rows: Codes, offers: list[Shown]) -> Offer:
        slots = torch.from_numpy(np.where(rows >= 0, np.arange(rows.shape[1]), -1))
        shares = torch.tensor([[o["unknown"], o["clipped"]] for o in offers], dtype=torch.float64)
        offer = records.candidates(rows).offer(self.agent, slots)
        return replace(offer, unknown_share=shares[:, 0], clipped_share=shares[:, 1])

    def _update(self, offer: Offer, bought: Tensor) -> None:
        if "baskets" in self.agent.supports:
            self.agent.update(offer, bought)
        else:  # No purchase may be lost, so each is a visit of its own.
            self.agent.update(*purchases(offer, bought, ())[:2])


def stacked(parts: Sequence[tuple[Columns, dict[str, object], int]]) -> Columns:
    """Several offers' records, context and size as one table, by normalised name."""
    columns: Columns = {}
    by_title, done = Columns(), 0
    for records, context, size in parts:
        for name, cells in (records | {k: [value] * size for k, value in context.items()}).items():
            if len(cells) != size:
                raise ValueError(f"{name!r} has {len(cells)} cells for {size} items")
            column = by_title.get(name) or columns.setdefault(normalised(name), [])
            if len(column) < done:
                column += [None] * (done - len(column))
            column += cells
            by_title[name] = column
        done += size
    return {name: column + [None] * (done - len(column)) for name, column in columns.items()}
