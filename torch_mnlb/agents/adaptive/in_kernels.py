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

_Values = tuple[Array, Array, Array]  # Scores, ids and groups, each empty if it was left out.


class AdaptiveRound(Round):
    def __init__(self, agent: LinearAgent, state: Filter, radius: float, unknowns: bool) -> None:
        """Until the agent has warned of `unknowns`, they are left to torch."""
        super().__init__(agent)
        decline_unless(isinstance(state, Filter) and state.dim == self.dim)
        self.filter, self.radius, self.takes_unknowns = state, radius, unknowns
        self.indices = state.items.index, state.users.index
        self.slots = state.slots and self.capacity
        self.normals = TAIL_FREEDOM + state.terms.changed(similarity=0).size
        decline_unless(self.slots <= state.slots)
        self._view_the_state()

    def _view_the_state(self) -> None:
        state, terms, batch = self.filter, self.filter.terms, self.batch_shape
        belief = kernels.state_of(groups.FilterState, state, batch, terms.size)
        ranges = kernels.state_of(groups.RangesState, state.ranges, batch, terms.measured.size)
        items = kernels.state_of(groups.TableState, state.items, batch, 0)
        users = kernels.state_of(groups.TableState, state.users, batch, 0)
        widths = belief.tastes.shape[1], items.evidence.shape[2], users.evidence.shape[2]
        decline_unless(widths == (terms.personal.size, 4, 2 * terms.personal.size))
        self.state = groups.AdaptiveState(
            groups.TermPlaces.of(terms), belief, ranges, items.evidence, users.evidence
        )
        self.touched = items.touched, users.touched
        self.scored = ranges.sums[0, 0, terms.measured.score, ...]

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        (features, rewards, mask), (items, users) = asked, self.indices
        (count, candidates, dim), capacity, draws = features.shape, self.capacity, more or 1
        scores, ids, alike = values = self._given(call, shape)
        user = per_request(call.user, shape)
        normals = self.normals + (len(ids) and candidates)
        noise = self.noise(more, count, normals, dtype=np.float32)
        drawn = np.empty((count, draws, candidates))
        positions, figures = np.empty((count, draws, self.slots)), np.empty((3, count))
        known = items.places, users.places, items.count, self.takes_unknowns
        unusual = self.kernels.draw_utilities(
            features, mask, scores, ids, user, noise, self.radius, known, self.state,
            drawn, positions, figures,
        )  # fmt: skip
        limits = limits_of(call.rules, shape, capacity, self.outside_option)
        offered = np.empty((count, draws, capacity), np.int64)
        search = drawn, rewards, mask, limits, ids, positions if self.slots else None, offered
        if unusual >= 0 and len(alike) and figures[2].any():
            decline_unless(self.kernels.best_nested_offers(*search, alike, figures[2]))
        elif unusual < 0 or not self.kernels.best_offers(*search):
            raise kernels.DeclinedError
        fields = self._gathered(features, values, offered, np.empty((count, capacity, dim)))
        if len(user):
            fields["user"] = user[:, 0].copy()
        if unusual:
            fields |= {"unknown_share": figures[0], "clipped_share": figures[1]}
        return fields

    def gathered(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], offers: groups.Offers
    ) -> Fields:
        return self._gathered(asked.features, self._given(call, shape), *offers)

    def _gathered(self, features: Array, given: _Values, items: Array, rows: Array) -> Fields:
        (scores, ids, alike), fields = given, {"items": items, "features": rows}
        if len(scores):
            scores = fields["scores"] = np.empty(rows.shape[:2])
        if len(ids):
            ids = fields["ids"] = np.empty(rows.shape[:2], np.int64)
        if len(alike):
            alike = fields["groups"] = np.empty(rows.shape[:2], np.int64)
        self.kernels.gather(features, given, items, rows, (scores, ids, alike))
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
        rows, now = np.empty(keys.shape, np.int64), self.rounds[0]
        if not self.kernels.touch(
            table.index.places, keys, counted, now, self.touched[number], rows
        ):
            rows = table.register(torch.from_numpy(keys), torch.from_numpy(counted), now).numpy()
            if len(table.touched) != len(self.touched[number]):  # The table has grown.
                self._view_the_state()
        return rows

    def _given(self, source: Call | Offer, shape: tuple[int, ...]) -> _Values:
        """A call that lacks what the agent has learned with is left to torch, which warns."""
        (items, users), scores, ids = self.indices, source.scores, source.ids
        lacks = (scores is None and self.scored) or (ids is None and items.count)
        if lacks or items.count >= len(self.touched[0]) or users.count >= len(self.touched[1]):
            raise kernels.DeclinedError
        alike = per_item(source.groups, shape, torch.int64)
        return per_item(scores, shape, torch.float64), per_item(ids, shape, torch.int64), alike
