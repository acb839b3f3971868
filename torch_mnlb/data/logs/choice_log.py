"""A choice log, parsed: its candidates, and what each round showed and chose."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mnlb._constants import NO_LIMIT
from torch_mnlb._linalg import deciles
from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import ModelSpec, Records, for_runs, listed
from torch_mnlb.data.columns.records import is_anonymous, optional_ids
from torch_mnlb.data.logs.choices import MOST_SLOTS, Choices
from torch_mnlb.data.tables import Codes, Groups, Table, Vector
from torch_mnlb.data.tables.cells import canonical
from torch_mnlb.offers import Offer

_CELLS_AT_ONCE = 2**21
_MOST_REPLAYED = 10**8


class ChoiceLog:
    """Arrays with an entry for each row (`counts`, `shown`, `slots`) or round (`weights`, `sizes`).

    `sizes` counts a round's choices, those of the outside option included.
    """

    def __init__(self, choices: Choices, spec: ModelSpec, outside_option: bool) -> None:
        table, layout = choices.table, choices.layout
        self.choices, self.spec, self.outside_option = choices, spec, outside_option
        self.name, self.rounds, self.counts = table.name, choices.rounds, choices.counts
        self.sizes = choices.declined + np.bincount(self.rounds, self.counts)
        self.shown = table.flags(layout.shown) if layout.shown else np.ones(len(table), bool)
        self.groups = Groups(self.rounds[self.shown], len(self.sizes), np.flatnonzero(self.shown))
        if not outside_option and (empty := (choices.declined > 0) & (self.groups.sizes > 0)).any():
            problem = "nothing is chosen in this round, but the model has no outside option"
            problem += "; see data.outside_option"
            table.fail(empty[self.rounds].argmax(), str(layout.choice), problem)
        if outside_option and layout.rank is not None and not choices.had_none_rows:
            raise ValueError(
                f'{table.name}: the model has an outside option, but no row for "none" says where '
                "that ranks; add such rows, or fit with data.outside_option=false"
            )
        self.records = Records(table, layout, spec)
        if self.records.scores is not None:
            self.records.score_deciles = self._deciles(self.records.scores)[self.rounds]
        self.users = None
        if self.records.users is not None:
            self.users = choices.per_round(str(layout.user), self.records.users)
        is_weighted = layout.weight is not None and layout.weight_kind != "impressions"
        self.weights = self._weights() if is_weighted else np.ones(len(self.sizes))
        self.slots = self._slots(spec.slots) if spec.slots else None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def rows_at_once(self) -> int:
        return _CELLS_AT_ONCE // max(len(self.spec.schema.features), 32)

    def clusters(self) -> NDArray[np.uint64] | None:
        """A hash of each round's cluster, which is the same in every file."""
        return cluster_hashes(self.choices)

    def answers(self, agent: Agent, ordered: bool) -> Iterator[tuple[Offer, Tensor]]:
        """Every choice as a round of its own, in the log's order or else by size, for each run."""
        if (self.weights % 1).any() or self.weights @ self.sizes > _MOST_REPLAYED:
            raise ValueError(
                f"this {type(agent).__name__} learns round by round, so data.weight must hold "
                f"whole numbers, of at most {_MOST_REPLAYED:,} choices in all; or fit both logs "
                "together"
            )
        step = self.rows_at_once // max(self.groups.sizes.max(), 1) + 1
        in_order = np.split(np.arange(len(self)), range(step, len(self), step))
        for rounds in in_order if ordered else self.groups.by_size(self.rows_at_once):
            rows = self.placed(rounds)
            bought = np.where(rows >= 0, self.counts[rows], 0)
            times = np.column_stack([bought, self.choices.declined[rounds]])
            which, option = np.nonzero(times)
            repeats = (times[which, option] * self.weights[rounds[which]]).astype(int)
            picks = np.repeat(np.arange(len(which)), repeats)
            if times.sum(1).max() > 1 or self.weights.max() > 1:
                # Equal choices in a row would look like a change of tastes.
                picks = np.random.default_rng(0).permutation(picks)
            for part in np.split(picks, range(step, len(picks), step)):
                shown = rows[which[part]]
                options = np.column_stack([shown, np.full(len(part), -1)])
                chosen = options[np.arange(len(part)), option[part]]
                features, given, _, whole, _ = self.records.candidates(
                    shown, batch := agent.batch_shape
                )
                offer = Offer(for_runs(shown, batch), features, score_deciles=whole, **given)
                yield offer, for_runs(chosen, batch)

    def placed(self, rounds: Codes) -> Codes:
        """The shown rows `[rounds, K]`, each in its slot where the model has slots; -1 for none."""
        rows = self.groups.padded(rounds)
        if self.slots is None:
            return rows
        placed = np.full((len(rounds), len(self.spec.slots)), -1)
        (which, place) = np.nonzero(rows >= 0)
        placed[which, self.slots[rows[which, place]]] = rows[which, place]
        return placed

    def logged_slots(self) -> Codes:
        """Each row's, also where the model has none; all zero with no `data.position`."""
        if self.slots is not None or (name := self.choices.layout.position) is None:
            return np.zeros(len(self.shown), np.intp) if self.slots is None else self.slots
        known = np.unique(self.choices.table.take(self.shown).numbers([name])[name])
        if len(known) > MOST_SLOTS:
            raise ValueError(f"data.position has {len(known)} slots; the limit is {MOST_SLOTS}")
        return self._slots(known.tolist())

    def _deciles(self, scores: Vector) -> Vector:
        """`[rounds, 3]`, among all the candidates that the log lists."""
        found, groups = np.full((len(self), 3), NO_LIMIT), Groups(self.rounds, len(self))
        for rounds in groups.by_size(self.rows_at_once):
            rows = groups.padded(rounds)
            found[rounds] = deciles(torch.from_numpy(np.where(rows >= 0, scores[rows], np.nan)))
        return found

    def _weights(self) -> Vector:
        table = self.choices.table
        name = str(self.choices.layout.weight)
        kind = self.choices.layout.weight_kind
        given = table.numbers([name])[name]
        if (given < 0).any() or not given.any():
            table.fail(given.argmin(), name, "weights must be 0 or more, and not all 0")
        weights, is_whole = self.choices.per_round(name, given).astype(float), not (given % 1).any()
        if kind == "frequency" and not is_whole:
            problem = "with data.weight_kind=frequency it must be whole"
            table.fail((given % 1).argmax(), name, problem)
        # Survey weights add no evidence, and the agent should be no surer for them.
        return weights / weights.mean() if kind == "survey" else weights

    def _slots(self, known: Sequence[float]) -> Codes:
        table, name = self.choices.table, self.choices.layout.position
        if name is None:
            raise ValueError(
                "the model has slot effects, so it needs data.position, the slot of each item"
            )
        shown = table.take(self.shown)
        values = shown.numbers([name])[name]
        places = pd.Index(known, dtype=float).get_indexer(pd.Index(values))
        if (places < 0).any():
            problem = f"the model knows the slots {[f'{v:g}' for v in known]} only"
            shown.fail(places.argmin(), name, problem)
        if (twice := pd.Series(self.rounds[self.shown] * len(known) + places).duplicated()).any():
            problem = "another item of this round has this slot; is data.round its whole key?"
            shown.fail(int(twice.argmax()), name, problem)
        slots = np.zeros(len(table), np.intp)
        slots[self.shown] = places
        return slots


def key_hashes(table: Table, names: list[str], rows: Codes) -> NDArray[np.uint64]:
    hashes = np.zeros(len(rows), np.uint64)
    for name in names:
        column = table.column(name)
        if pd.api.types.is_integer_dtype(column):
            own = pd.util.hash_array(column.to_numpy(np.int64)[rows])
        else:  # A whole number is the same key whether it was saved as one or as text.
            codes, texts = table.labels(name)
            labels = canonical(texts)
            whole = labels.str.fullmatch(r"(?:0|-?[1-9][0-9]{0,17})").to_numpy(bool)
            own = np.zeros(len(labels), np.uint64)
            numbers = labels[whole].astype("int64[pyarrow]").to_numpy(np.int64)
            own[whole] = pd.util.hash_array(numbers)
            own[~whole] = pd.util.hash_array(labels[~whole].to_numpy(object), categorize=False)
            own = own[codes[rows]]
        hashes = hashes * np.uint64(1_000_003) + own
    return hashes


def cluster_hashes(choices: Choices) -> NDArray[np.uint64] | None:
    names = listed(choices.layout.cluster)
    if not names:
        return None if choices.layout.user is None else _user_hashes(choices, choices.layout.user)
    if len(names) == 1 and any(map(is_anonymous, choices.table.labels(names[0], blank=True)[1])):
        choices.per_round(names[0], optional_ids(choices.table, names[0]))
        return _user_hashes(choices, names[0])
    choices.per_round(names[0], choices.table.groups(names, ()))
    return key_hashes(choices.table, names, choices.first_rows)


def _user_hashes(choices: Choices, name: str) -> NDArray[np.uint64]:
    """Each anonymous round is a cluster of its own."""
    users = optional_ids(choices.table.take(choices.first_rows), name)
    return pd.util.hash_array(np.where(users == -1, -2 - np.arange(len(users)), users))
