"""`Adaptive`'s round in kernels."""

import numpy as np
import torch

from torch_mnlb import kernels
from torch_mnlb._arrays import Array
from torch_mnlb._constants import POOLED_ITEMS, TAIL_FREEDOM
from torch_mnlb.core.compiled import Fields, Round
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.estimators.adaptive import Filter
from torch_mnlb.estimators.adaptive.favourites import pair_keys
from torch_mnlb.estimators.adaptive.ranges import needs_sample
from torch_mnlb.estimators.adaptive.review import check_scores, review
from torch_mnlb.functional.rules import limits_of
from torch_mnlb.kernels import decline_unless, groups, per_item, per_request
from torch_mnlb.offers import Call, Offer
from torch_mnlb.offers.offer import sample_of

_Values = tuple[Array, Array, Array]  # Scores, ids and groups, each empty if it was left out.


_NO_KEYS, _NONE_WILD = np.empty((0, 0), np.int64), np.empty((0, 0))


class AdaptiveRound(Round):
    def __init__(self, agent: LinearAgent, state: Filter, radius: float, unknowns: bool) -> None:
        """Until the agent has warned of `unknowns`, they are left to torch."""
        super().__init__(agent)
        decline_unless(isinstance(state, Filter) and state.dim == self.dim)
        self.filter, self.radius, self.takes_unknowns = state, radius, unknowns
        self.indices = state.items.index, state.users.index, state.pairs.index
        self.slots = state.slots and self.capacity
        self.normals = TAIL_FREEDOM + state.terms.explored.size
        decline_unless(self.slots <= state.slots)
        self._view_the_state()

    def _view_the_state(self) -> None:
        state, terms, batch = self.filter, self.filter.terms, self.batch_shape
        belief = kernels.state_of(groups.FilterState, state, batch, terms.size)
        ranges = kernels.state_of(groups.RangesState, state.ranges, batch, terms.measured.size)
        self.reader = kernels.state_of(groups.ReaderState, state.reader, batch, 0)
        tables = state.items, state.users, state.pairs
        self.tables = [(t, kernels.state_of(groups.TableState, t, batch, 0)) for t in tables]
        evidence = [arrays.evidence for _, arrays in self.tables]
        widths = [belief.tastes.shape[1], *(table.shape[2] for table in evidence)]
        decline_unless(widths == [terms.personal.size, 4, 2 * terms.personal.size, 2])
        decline_unless(all(len(table) < len(arrays.ids) for table, arrays in self.tables))
        places = groups.TermPlaces.of(terms)
        self.state = groups.AdaptiveState(places, belief, ranges, self.reader.reading, *evidence)
        self.counts = [kernels.cell(table.count) for table in tables]
        self.pair_users = kernels.counter(state.pairs.users)
        self.scored = ranges.sums[0, 0, terms.measured.score, ...]

    def draw(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], more: int
    ) -> Fields:
        (features, rewards, mask), (items, users, pairs) = asked, self.indices
        (count, candidates, dim), capacity, draws = features.shape, self.capacity, more or 1
        scores, ids, alike = values = self._given(call, shape)
        user = per_request(call.user, shape)
        keys = pair_keys(user, ids) if len(user) and len(ids) and pairs.count else _NO_KEYS
        normals = self.normals + (len(ids) and candidates)
        noise = self.noise(more, count, normals, dtype=np.float32)
        drawn = np.empty((count, draws, candidates))
        positions, figures = np.empty((count, draws, self.slots)), np.empty((count, 6))
        known = items.places, users.places, pairs.places, items.count, self.takes_unknowns
        unusual, has_wild = self.kernels.draw_utilities(
            features, rewards, mask, scores, ids, user, keys, noise, self.radius, known, self.state,
            drawn, positions, figures,
        )  # fmt: skip
        if unusual < 0:
            raise kernels.DeclinedError
        rewards, wild = self._credited(asked) if has_wild else (rewards, _NONE_WILD)
        limits = limits_of(call.rules, shape, capacity, self.outside_option)
        offered = np.empty((count, draws, capacity), np.int64)
        search = drawn, rewards, mask, limits, ids, positions if self.slots else None, offered
        if len(alike) and figures[:, 2].any():
            decline_unless(self.kernels.best_nested_offers(*search, alike, figures[:, 2].copy()))
        elif not self.kernels.best_offers(*search):
            raise kernels.DeclinedError
        fields = self._gathered(asked, values, wild, offered, np.empty((count, capacity, dim)))
        if len(user):
            fields["user"] = user[:, 0].copy()
        if len(scores):
            fields["score_deciles"] = figures[:, 3:]
        if unusual:
            fields |= {"unknown_share": figures[:, 0], "clipped_share": figures[:, 1]}
        if dim and (unusual or not self.rounds[0]):
            wanted = needs_sample(figures[:, 1:2], dim + bool(len(scores)), not self.rounds[0])
            if wanted.any():
                shown = wanted & mask if len(mask) else wanted.repeat(candidates, 1)
                fields["sample"] = sample_of(*map(torch.from_numpy, (features, shown))).numpy()
        return fields

    def _credited(self, asked: groups.RequestArrays) -> tuple[Array, Array]:
        """What the rewards count for, and those that are wild."""
        results = np.empty(asked.rewards.shape), np.empty(asked.rewards.shape)
        self.kernels.credit_rewards(asked.rewards, asked.mask, self.state.belief.droughts, *results)
        return results

    def gathered(
        self, call: Call, asked: groups.RequestArrays, shape: tuple[int, ...], offers: groups.Offers
    ) -> Fields:
        wild = self._credited(asked)[1]
        wild_if_any = wild if wild.any() else _NONE_WILD
        return self._gathered(asked, self._given(call, shape), wild_if_any, *offers)

    def _gathered(
        self, asked: groups.RequestArrays, given: _Values, wild: Array, items: Array, rows: Array
    ) -> Fields:
        (scores, ids, alike), fields = given, {"items": items, "features": rows}
        values = *given, wild
        if len(scores):
            scores = fields["scores"] = np.empty(rows.shape[:2])
        if len(ids):
            ids = fields["ids"] = np.empty(rows.shape[:2], np.int64)
        if len(alike):
            alike = fields["groups"] = np.empty(rows.shape[:2], np.int64)
        if len(wild):
            wild = fields["wild_rewards"] = np.empty(rows.shape[:2])
        self.kernels.gather(asked.features, values, items, rows, (scores, ids, alike, wild))
        return fields

    def learn(self, offer: Offer, answers: groups.AnswerArrays, shape: tuple[int, ...]) -> None:
        (count, slots, _), state = answers.features.shape, self.filter
        (scores, ids, alike), user = self._given(offer, shape), per_request(offer.user, shape)
        columns = np.empty((count, slots, state.terms.measured.size))
        chosen, shares = np.empty(count, np.int64), offer.unusual()
        unusual = per_item(shares, (*shape[:-1], 2), torch.float64)
        deciles = per_item(offer.score_deciles, (*shape[:-1], 3), torch.float64)
        wild = per_item(offer.wild_rewards, shape, torch.float64)
        decline_unless(len(deciles) == len(scores) and (not state.slots or slots <= state.slots))
        given = answers, scores, deciles, wild, self.takes_unknowns, self.reader
        if is_due := self.kernels.read_answers(*given, columns, chosen):
            decline_unless(is_due > 0)
            with torch.inference_mode():
                check_scores(state)
        rows, users, pairs = self._rows(ids, user, answers.items >= 0)
        others = alike, wild, deciles, chosen, unusual, self.outside_option
        seen = groups.AnswerBatch(columns, answers.items, rows, users, pairs, *others)
        # The kernel stops where a review is due, which is rare enough to be left to torch.
        start, stride = -1, self.runs * max(POOLED_ITEMS // slots, 1)
        while (start := self.kernels.update_adaptive(seen, start, self.state)) < count:
            upcoming = torch.from_numpy(columns[start : start + stride])
            upcoming = upcoming.unflatten(0, (-1, *self.batch_shape)).movedim(0, -3)
            with torch.inference_mode():
                review(state, upcoming.flatten(-3, -2), offer.sample, offer.score_deciles)

    def _rows(self, ids: Array, user: Array, shown: Array) -> tuple[Array, Array, Array]:
        """In the tables of ids, users and pairs. Each is empty where its keys were left out."""
        rows = self._register(0, ids, shown) if len(ids) else ids
        if not len(user):
            return rows, user, user
        users, pairs = self._register(1, user, is_known := user != -1), ids
        if len(ids):
            pairs = self._register(2, pair_keys(user, ids), shown & is_known)
            self.pair_users[pairs], self.pair_users[0] = user, 0
        return rows, users, pairs

    def _register(self, number: int, keys: Array, counted: Array) -> Array:
        (table, arrays), rows = self.tables[number], np.empty(keys.shape, np.int64)
        index, given = table.index, (keys, counted, self.rounds[0])
        count = self.kernels.register(index.places, arrays, index.count, table.limit, *given, rows)
        if count >= 0:
            index.count = self.counts[number][0] = count
            return rows
        rows = table.register(torch.from_numpy(keys), torch.from_numpy(counted), given[2]).numpy()
        self._view_the_state()  # The table may have grown.
        return rows

    def _given(self, source: Call | Offer, shape: tuple[int, ...]) -> _Values:
        """A call that lacks what the agent has learned with is left to torch, which warns."""
        scores, ids = source.scores, source.ids
        if (scores is None and self.scored) or (ids is None and self.indices[0].count):
            raise kernels.DeclinedError
        alike = per_item(source.groups, shape, torch.int64)
        return per_item(scores, shape, torch.float64), per_item(ids, shape, torch.int64), alike
