"""A stored agent with its keys, which makes offers from records."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torch_mnlb._checks import passed_on
from torch_mnlb._constants import PROBABILITIES, RANKS
from torch_mnlb._files import Section
from torch_mnlb._linalg import deciles
from torch_mnlb.agents import Adaptive, Agent
from torch_mnlb.agents.any_agent import Candidates, proposer_of, with_capacity
from torch_mnlb.agents.controls import by_existing_model
from torch_mnlb.data import item_ids
from torch_mnlb.data.columns import Layout, Records, listed
from torch_mnlb.data.columns.embeddings import embedder_of, vectors_column
from torch_mnlb.data.description import Description, spec_of
from torch_mnlb.data.tables import Codes
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.data.tables.small import Columns, SmallTable
from torch_mnlb.encoders.inputs import Inputs, each, named
from torch_mnlb.estimators.adaptive.score_forms import reading_of
from torch_mnlb.estimators.adaptive.wild_rewards import wild
from torch_mnlb.serving.keys import COLUMN_KEYS, READING_KEYS
from torch_mnlb.serving.packing import NAMES
from torch_mnlb.serving.people import Person
from torch_mnlb.serving.visits import Reader, Shown, Visit

ToInputs: TypeAlias = Callable[[pd.DataFrame, dict[str, object]], Inputs | tuple[Inputs, Inputs]]


class OwnCode(NamedTuple):
    """What a store cannot hold of an agent around the user's own module."""

    encoder: nn.Module | None = None
    inputs: ToInputs | None = None


class _Page(NamedTuple):
    """Places among the candidates, with their propensities, and `Offer`'s notes on the request."""

    places: list[int]
    chances: list[float] | None = None
    clipped: float = 0.0
    score_deciles: Tensor | None = None
    wild_rewards: Tensor | None = None


class Model:
    """`agent` has been through `keys.ready_to_store`."""

    def __init__(self, agent: Agent, code: OwnCode) -> None:
        known = Description.of(agent)
        own, columns = known.serving, known.columns
        self.agent, self.code, self.has_own_inputs = agent, code, own.get("own_inputs", False)
        self.offering = with_capacity(agent, own["capacity"]) if own.get("capacity") else agent
        keys: Section = {name: columns.get(name) for name in COLUMN_KEYS}
        keys |= {name: own.get(name) for name in READING_KEYS}
        inherited = frozenset({"where", "items"} - {*own["required"]})
        self.layout = passed_on(Layout, **keys, inherited=inherited)
        self.spec, self.item_table = spec_of(agent, self.layout), own["items"]
        self.reader = Reader(self.layout, self.spec, self.has_own_inputs)
        self._needed = [*self.spec.columns, *self.spec.keyed_columns(self.layout)]
        schemas = filter(None, (self.spec.schema, self.spec.context))
        self.texts = [pair for schema in schemas for pair in schema.texts.items()]
        self._without_reward = replace(self.layout, reward=None)

    def check_code(self) -> None:
        if self.has_own_inputs and self.code.inputs is None:
            raise ValueError("the store's agent has a model of your own; pass inputs= as well")

    def load_encoders(self) -> None:
        for _, stored in self.texts:
            embedder_of(stored, self.layout)

    def offer(self, visit: Visit, by: "Model | None") -> Shown:
        """The offer that `by` makes, or else the visit's baseline, or else the existing model.

        The visit is read in full either way, so that both groups are refused the same requests.
        """
        if not len(visit.table):
            return Shown(places=[], items=[], rewards=[], propensities=[], unknown=0, clipped=0)
        records = Records(visit.table, self.layout, self.spec)
        prices = None if records.rewards is None else torch.from_numpy(records.rewards)
        if by is not None:
            theirs = (
                records
                if by is self
                else by.records_of(visit.table.cells | {NAMES: [*visit.names]})
            )
            page = by._select(theirs, visit, prices)
        else:
            page = _Page(
                self._existing(visit, prices) if visit.baseline is None else visit.baseline
            )
        if by is not self:  # The agent has not seen this request, and so has noted nothing.
            scores = None if records.scores is None else deciles(torch.from_numpy(records.scores))
            beyond = None if prices is None else wild(prices)[page.places]
            page = page._replace(score_deciles=scores, wild_rewards=beyond)
        places, empty = page.places, sum(int(r.sum()) for r in records.encoded.unknown.values())
        shown = Shown(
            places=places,
            items=[visit.names[place] for place in places],
            rewards=[1.0] * len(places) if prices is None else prices.numpy()[places].tolist(),
            propensities=page.chances or [1.0] * len(places),
            unknown=empty / len(visit.table) / (len(self.spec.columns) + self.spec.scores or 1),
            clipped=page.clipped,
        )
        if visit.without_reward:
            shown["no_reward"] = visit.without_reward
        if page.score_deciles is not None:
            shown["score_deciles"] = page.score_deciles.flatten().tolist()
        if page.wild_rewards is not None and page.wild_rewards.any():
            shown["wild_rewards"] = page.wild_rewards.flatten().tolist()
        if self.texts:
            shown["vectors"] = self._vectors(records, places, visit.context)
        return shown

    def records_of(self, cells: Columns) -> Records:
        """Of rows that may have been made for another version. A column they lack is unknown."""
        names, present = cells.pop(NAMES), set(map(normalised, cells))
        lacking: Columns = {
            k: [None] * len(names) for k in self._needed if normalised(k) not in present
        }
        if self.layout.item is not None and normalised(self.layout.item) not in present:
            lacking[self.layout.item] = names
        table = SmallTable(cells | lacking or {"item": names}, "the offer", self.layout.decimal)
        return Records(table, self._without_reward, self.spec)

    def candidates(
        self,
        records: Records,
        rows: Codes,
        cells: Columns,
        context: dict[str, object],
        user: str | None,
    ) -> Candidates:
        """One request `[1, N]`, which is these `rows` of the records, and has these `cells`."""
        candidates = records.candidates(rows[None])
        if not self.has_own_inputs:
            return candidates
        self.check_code()
        assert self.code.inputs is not None
        own = {title: column for title, column in cells.items() if title != NAMES}
        made = self.code.inputs(pd.DataFrame(own), context | {"user": user})
        items, about = made if isinstance(made, tuple) else (made, None)
        if any(len(part) != len(rows) for part in named("inputs", items).values()):
            raise ValueError(f"inputs must give a row for each of the {len(rows)} records")
        context_inputs = None if about is None else _as_a_batch(about)
        return candidates._replace(inputs=_as_a_batch(items), context=context_inputs)

    def _select(self, records: Records, visit: Visit, prices: Tensor | None) -> _Page:
        if records.users is not None and all(visit.person):
            records.users = np.full_like(records.users, self._whose_tastes(visit.person))
        rows, name = np.arange(len(visit.table)), visit.person.name
        candidates = self.candidates(records, rows, visit.records, visit.context, name)
        rewards = None if prices is None else prices[None]
        mask = (
            None
            if visit.allowed.all() and not self.has_own_inputs
            else torch.from_numpy(visit.allowed)[None]
        )
        offer = candidates.select(
            self.offering, rewards, mask, rules=visit.rules, propensities=True
        )
        assert offer.propensities is not None
        places = [place for place in offer.items.tolist()[0] if place >= 0]
        clipped = 0.0 if offer.clipped_share is None else offer.clipped_share.item()
        chances = offer.propensities.tolist()[0][: len(places)]
        return _Page(places, chances, clipped, offer.score_deciles, offer.wild_rewards)

    def _whose_tastes(self, person: Person) -> int:
        """The visitor's serve until the learner has handed them over to a new user."""
        ids = item_ids([person.name, Person(None, person.visitor).name])
        if not isinstance(head := proposer_of(self.agent), Adaptive):
            return int(ids[0])
        user, visitor = head.knows_users(ids).tolist()
        return int(ids[int(visitor and not user)])

    def _existing(self, visit: Visit, prices: Tensor | None) -> list[int]:
        (values,) = visit.table.numbers(name := listed(self.layout.score), name).values()
        scores = torch.from_numpy(values)
        if not scores.isnan().all():
            reading = reading_of([deciles(scores).tolist()])
            if reading.form in (PROBABILITIES, RANKS):
                scores = reading.gain * scores.new_tensor(list(map(reading.link, values.tolist())))
        scores = scores.nan_to_num(scores.nanmean().nan_to_num(0).item())
        limits = self.offering.capacity, torch.from_numpy(visit.allowed), visit.rules
        return [
            place for place in by_existing_model(scores, prices, *limits).tolist() if place >= 0
        ]

    def _vectors(self, records: Records, places: list[int], context: dict[str, object]) -> Columns:
        """Of the shown items' texts and images, so that the learner need not embed them again."""
        vectors, encoded, personal = Columns(), records.encoded, set(map(normalised, context))
        for name, stored in encoded.schema.texts.items():
            if normalised(name) not in personal:
                empty = encoded.unknown.get(name, np.zeros(len(records.table), bool))
                own = (None if empty[n] else encoded.values[name][n].tolist() for n in places)
                vectors[vectors_column(name, stored)] = list(own)
        return vectors


def _as_a_batch(inputs: Inputs) -> Inputs:
    parts = each(lambda value: value[None], named("inputs", inputs))
    return parts.get("", parts)
