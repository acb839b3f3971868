"""`Adaptive`'s round in kernels."""

import numpy as np
import torch

from torch_mnlb import kernels
from torch_mnlb._arrays import Array
from torch_mnlb._constants import POOLED_ITEMS, TAIL_FREEDOM
from torch_mnlb.core.compiled import Fields, Round
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.adaptive import Filter
from torch_mnlb.estimators.adaptive.id_table import IdTable
from torch_mnlb.estimators.adaptive.review import review
from torch_mnlb.functional.rules import limits_of
from torch_mnlb.kernels import decline_unless, groups, per_item, per_request
from torch_mnlb.offers import Call, Offer


class AdaptiveRound(Round):
    def __init__(self, agent: LinearAgent, state: Filter, radius: float, unknowns: bool) -> None:
        """Until the agent has warned of `unknowns`, they are left to torch."""
        super().__init__(agent)
        decline_unless(isinstance(state, Filter) and state.dim == self.dim)
        self.filter, self.radius, self.takes_unknowns = state, radius, unknowns
        self.indices = state.items.index, state.users.index
        self._view_the_state()

    def _view_the_state(self) -> None:
        state, terms, batch = self.filter, self.filter.terms, self.batch_shape
        belief = kernels.state_of(groups.FilterState, state, batch, terms.size)
        ranges = kernels.state_of(groups.RangesState, state.ranges, batch, terms.measured.size)
        items, users = (
            kernels.state_of(groups.TableState, table, batch, 0)
            for table in (state.items, state.users)
        )
        widths = belief.tastes.shape[1], items.evidence.shape[2], users.evidence.shape[2]
        decline_unless(widths == (terms.personal.size, 4, 2 * terms.personal.size))
        self.state = groups.AdaptiveState(
            groups.Places.of(terms), belief, ranges, items.evidence, users.evidence
        )
        self.touched = items.touched, users.touched
        self.scored = ranges.sums[0, 0, terms.measured.score, ...]

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        (count, candidates, _), draws, slots = asked.features.shape, more or 1, self.filter.slots
        values, user = self._given(call, shape), per_request(call.user, shape)
        decline_unless(not slots or self.capacity <= slots)
        normals = TAIL_FREEDOM + self.filter.terms.size - 1 + (len(values.ids) and candidates)
        noise, (items, users) = self.noise(more, count, normals, dtype=np.float32), self.indices
        settings = self.radius, items.count, self.takes_unknowns
        given = groups.GivenArrays(
            values.scores, values.ids, user, items.places, users.places, noise, *settings
        )
        utilities, positions = (
            np.empty((count, draws, candidates)),
            np.empty((count, draws, slots and self.capacity)),
        )
        figures = np.empty((3, count))
        unusual = self.kernels.draw_utilities(
            asked.features, asked.mask, given, self.state, utilities, positions, figures
        )
        decline_unless(unusual >= 0)

        limits = limits_of(call.rules, shape, self.capacity, self.outside_option)
        search = groups.SearchArrays(utilities, asked.rewards, asked.mask, limits, values.ids)
        offers, effects = self.room(count, more), positions if slots else None
        if len(values.groups) and figures[2].any():
            nests = values.groups, figures[2]
            decline_unless(self.kernels.best_nested_offers(search, effects, offers.items, *nests))
        else:
            decline_unless(self.kernels.best_offers(search, effects, offers.items))
        fields = self._gathered(asked.features, values, offers)
        if len(user):
            fields["user"] = user[:, 0].copy()
        if unusual:
            fields |= {"unknown_share": figures[0], "clipped_share": figures[1]}
        return fields

    def gathered(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], offers: groups.Offers
    ) -> Fields:
        return self._gathered(asked.features, self._given(call, shape), offers)

    def _gathered(self, features: Array, given: groups.ItemValues, offers: groups.Offers) -> Fields:
        fields, room = {"items": offers.items, "features": offers.features}, []
        for name, values in zip(given._fields, given, strict=True):
            if len(values):
                values = fields[name] = np.empty((len(values), self.capacity), values.dtype)
            room.append(values)
        self.kernels.gather(features, given, offers, groups.ItemValues._make(room))
        return fields

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        (count, slots, _), state = answers.features.shape, self.filter
        (scores, ids, alike), user = self._given(offer, shape), per_request(offer.user, shape)
        columns = np.empty((count, slots, state.terms.measured.size))
        chosen, shares = np.empty(count, np.int64), offer.unusual()
        unusual = per_item(shares, (*shape[:-1], 2), torch.float64)
        decline_unless(not state.slots or slots <= state.slots)
        decline_unless(
            self.kernels.read_answers(answers, scores, self.takes_unknowns, columns, chosen)
        )
        rows = self._rows(state.items, 0, ids, answers.items >= 0) if len(ids) else ids
        users = self._rows(state.users, 1, user, user != -1) if len(user) else user
        flags = len(scores) > 0, self.outside_option
        seen = groups.AnswerBatch(
            columns, answers.items, rows, users, alike, chosen, unusual, *flags
        )
        # The kernel stops where a review is due, which is rare enough to be left to torch.
        start, stride = -1, self.runs * max(POOLED_ITEMS // slots, 1)
        while (start := self.kernels.update_adaptive(seen, start, self.state)) < count:
            upcoming = torch.from_numpy(columns[start : start + stride])
            upcoming = upcoming.unflatten(0, (-1, *self.batch_shape)).movedim(0, -3)
            with torch.inference_mode():
                review(state, upcoming.flatten(-3, -2))

    def _rows(self, table: IdTable, number: int, keys: Array, counted: Array) -> Array:
        rows, now = np.empty(keys.shape, np.int64), self.rounds.item()
        if not self.kernels.touch(
            table.index.places, keys, counted, now, self.touched[number], rows
        ):
            rows = table.register(torch.from_numpy(keys), torch.from_numpy(counted), now).numpy()
            if len(table.touched) != len(self.touched[number]):  # The table has grown.
                self._view_the_state()
        return rows

    def _given(self, source: Call | Offer, shape: tuple[int, ...]) -> groups.ItemValues:
        """A call that lacks what the agent has learned with is left to torch, which warns."""
        items, users = self.indices
        if (source.scores is None and self.scored) or (source.ids is None and items.count):
            raise kernels.DeclinedError
        decline_unless(items.count < len(self.touched[0]) and users.count < len(self.touched[1]))
        return groups.ItemValues(
            per_item(source.scores, shape, torch.float64),
            per_item(source.ids, shape, torch.int64),
            per_item(source.groups, shape, torch.int64),
        )
