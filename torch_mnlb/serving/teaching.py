"""Stored offers as updates to an agent."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._constants import NO_LIMIT
from torch_mnlb.agents import Adaptive
from torch_mnlb.agents.any_agent import head_of, proposer_of
from torch_mnlb.agents.forecasts import purchase_chances
from torch_mnlb.data import item_ids
from torch_mnlb.data.columns import Records
from torch_mnlb.data.columns.embeddings import vectors_column
from torch_mnlb.data.description import Description
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.data.tables.small import Columns
from torch_mnlb.estimators.adaptive.ranges import needs_sample
from torch_mnlb.offers import Offer
from torch_mnlb.offers.feedback import purchases
from torch_mnlb.offers.offer import sampled_places
from torch_mnlb.serving.cells import stacked, to_json
from torch_mnlb.serving.model import Model
from torch_mnlb.serving.packing import NAMES
from torch_mnlb.serving.people import Person
from torch_mnlb.serving.visits import Shown

_COUNTED = "unknown", "clipped", "no_reward"


class Answer(NamedTuple):
    """A closed offer, with the `records` of its items and the slots that were bought.

    `context` is `None` if it was forgotten. `late` purchases are those not yet learned.
    `candidates` fetches the records of all that could have been offered.
    """

    person: Person
    shown: Shown
    records: Columns
    context: dict[str, object] | None
    bought: Sequence[int]
    late: Sequence[int]
    candidates: Callable[[], Columns]


class Teacher:
    """Each of its lessons is learned whole, or raises and teaches nothing."""

    def __init__(self, model: Model) -> None:
        self.model, self.agent = model, model.agent
        # A model of the user's own takes one step for each update, so it needs more of them.
        self.batch_size = 100 if model.has_own_inputs else 1000
        self._revises = "revisions" in self.agent.supports
        self._vectors = {vectors_column(*pair) for pair in model.texts}
        effects = self.agent.slot_effects
        self._slots = None if effects is None else effects.shape[-1]

    def prepare(self, shown: Sequence[str]) -> None:
        """Load now what these stored offers need, lest a failure be taken for bad offers."""
        self.model.check_code()
        if any(to_json(title) not in text for title in self._vectors for text in shown):
            self.model.load_encoders()

    def learn(self, answers: list[Answer]) -> dict[str, float]:
        """Returns what the monitor counts."""
        counted = {
            name: float(sum(cast(float, a.shown.get(name, 0)) for a in answers))
            for name in _COUNTED
        }
        if self._revises:
            answers = [answer._replace(bought=[*answer.bought, *answer.late]) for answer in answers]
        if answers := self._instructive(answers):
            offer, bought = self._offer(answers), self._baskets(answers)
            offer = self._with_sample(offer, answers[0])
            counted["predicted"] = float(purchase_chances(head_of(self.agent), offer).sum())
            counted["observed"] = float(bought.any(1).sum())
            self._update(offer, bought)
        return counted

    def revise(self, answers: list[Answer]) -> dict[str, float]:
        """Learn the late purchases of offers that have been learned."""
        answers = answers if self._revises else []
        # Only an offer that was learned as "nothing" is corrected. Otherwise they are more choices.
        was_nothing = [not answer.bought and self.agent.outside_option for answer in answers]
        lessons = []
        for corrects in (True, False):
            own = (
                a for a, nothing in zip(answers, was_nothing, strict=True) if nothing == corrects
            )
            if late := self._instructive([answer._replace(bought=answer.late) for answer in own]):
                lessons.append((corrects, self._offer(late), self._baskets(late)))
        for _, offer, bought in lessons:
            self.agent.check_answer(*purchases(offer, bought, ())[:2])
        rounds = (head := head_of(self.agent)).rounds.clone()
        for corrects, offer, bought in lessons:
            (self.agent.revise if corrects else self._update)(offer, bought)
        head.rounds.copy_(rounds)
        return {"observed": float(sum(was_nothing))}

    def finish(self, learned: Sequence[int], people: Sequence[Person]) -> None:
        """What was learned about a visitor goes over to the user that they have logged in as."""
        last = max([cast(int, self.agent.metadata.get("last_offer_learned", 0)), *learned])
        Description(last_offer_learned=last).write_to(self.agent)
        logins = {Person(None, p.visitor).name: p.user for p in people if p.user and p.visitor}
        if logins and isinstance(head := proposer_of(self.agent), Adaptive):
            guests, users = (item_ids(names).tolist() for names in (logins, logins.values()))
            head.merge_users(dict(zip(guests, users, strict=True)))

    def _instructive(self, answers: list[Answer]) -> list[Answer]:
        """Under the logit, items may be left out along with the visits that chose only them."""
        kept = []
        for answer in answers:
            if self._slots is not None and len(answer.shown["items"]) > self._slots:
                bought = [slot for slot in answer.bought if slot < self._slots]
                if answer.bought and not bought:
                    continue
                answer = answer._replace(bought=bought)
            has_a_choice = answer.bought or self.agent.outside_option
            if answer.shown["items"] and answer.context is not None and has_a_choice:
                kept.append(answer)
        return kept

    def _offer(self, answers: list[Answer]) -> Offer:
        parts = []
        has_vectors = all(self._vectors <= a.shown.get("vectors", {}).keys() for a in answers)
        for answer in answers:
            cells = answer.records | (answer.shown.get("vectors", {}) if has_vectors else {})
            if self._slots is not None:
                cells = {title: column[: self._slots] for title, column in cells.items()}
            parts.append((cells, answer.context or {}, len(cells[NAMES])))
        sizes = np.array([size for *_, size in parts])
        rows = np.full((len(answers), sizes.max()), -1)
        rows[np.arange(sizes.max()) < sizes[:, None]] = np.arange(sizes.sum())
        records = self._records(answers, parts)
        if records.scores is not None:
            lacking = [NO_LIMIT] * 3
            deciles = [answer.shown.get("score_deciles", lacking) for answer in answers]
            records.score_deciles = np.repeat(deciles, sizes, 0)
        slots = torch.from_numpy(np.where(rows >= 0, np.arange(rows.shape[1]), -1))
        if self.model.has_own_inputs:
            requests = [
                self.model.candidates(records, rows[n, :size], own, context, answers[n].person.name)
                for n, (own, context, size) in enumerate(parts)
            ]
            each = zip(requests, slots, sizes, strict=True)
            offer = Offer.cat([one.offer(self.agent, own[None, :size]) for one, own, size in each])
        else:
            offer = records.candidates(rows).offer(self.agent, slots)
        return self._annotated(offer, [answer.shown for answer in answers])

    def _with_sample(self, offer: Offer, first: Answer) -> Offer:
        """`Offer.sample` is made again here, since features may tell of users who are forgotten."""
        head = proposer_of(self.agent)
        if not isinstance(head, Adaptive) or not head.dim or offer.clipped_share is None:
            return offer
        if not needs_sample(offer.clipped_share[0], head.dim + 1, not head.rounds):
            return offer
        cells, context = first.candidates(), first.context or {}
        places = sampled_places(torch.ones(len(cells[NAMES]), dtype=torch.bool)).tolist()
        cells = {name: [column[n] for n in places] for name, column in cells.items()}
        records = self._records([first], [(cells, context, len(places))])
        rows = np.arange(len(places))
        candidates = self.model.candidates(records, rows, cells, context, first.person.name)
        sample = candidates.offer(self.agent, torch.zeros(1, 1, dtype=torch.long)).sample
        return replace(offer, sample=cast(Tensor, sample).expand(len(offer.items), -1, -1))

    def _records(
        self, answers: list[Answer], parts: list[tuple[Columns, dict[str, object], int]]
    ) -> Records:
        """From each answer's cells, context and number of rows."""
        cells, user = stacked(parts), str(self.model.layout.user)
        cells.pop(normalised(user), None)
        names = np.array([answer.person.name for answer in answers], object)
        cells[user] = np.repeat(names, [size for *_, size in parts]).tolist()
        return self.model.records_of(cells)

    @staticmethod
    def _annotated(offer: Offer, stored: list[Shown]) -> Offer:
        """With what `select` had noted about the whole request."""
        shares = torch.tensor([[s["unknown"], s["clipped"]] for s in stored], dtype=torch.float64)
        offer = replace(offer, unknown_share=shares[:, 0], clipped_share=shares[:, 1])
        if not any("wild_rewards" in shown for shown in stored):
            return offer
        wild = np.zeros(offer.items.shape)
        for row, shown in zip(wild, stored, strict=True):
            own = shown.get("wild_rewards", [])[: len(row)]
            row[: len(own)] = own
        return replace(offer, wild_rewards=torch.from_numpy(wild))

    def _baskets(self, answers: list[Answer]) -> Tensor:
        widest = max(len(answer.shown["items"][: self._slots]) for answer in answers)
        bought = np.zeros((len(answers), widest), bool)
        for basket, answer in zip(bought, answers, strict=True):
            if answer.bought:
                basket[answer.bought] = True
        return torch.from_numpy(bought)

    def _update(self, offer: Offer, bought: Tensor) -> None:
        if "baskets" in self.agent.supports:
            self.agent.update(offer, bought)
        else:  # No purchase may be lost, so each is a visit of its own.
            self.agent.update(*purchases(offer, bought, ())[:2])
