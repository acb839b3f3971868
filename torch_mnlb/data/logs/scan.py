"""What a new model's terms are, from one pass over its log."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_mnlb.data.columns import ModelSpec
from torch_mnlb.data.columns.embeddings import fit_embedding
from torch_mnlb.data.columns.layout import ALTERNATIVE, listed, sounds_like_a_user
from torch_mnlb.data.columns.schema import MAX_FEATURES, Places, Schema, add_levels, factors_of
from torch_mnlb.data.logs.choices import MOST_SLOTS, Choices
from torch_mnlb.data.logs.missing import MissingValues
from torch_mnlb.data.tables.cells import NOTHING, first_list, holds_lists, normalised, plain_words
from torch_mnlb.data.tables.limits import check_cells

_MOST_CLASSES = 50


class LogScan:
    """`spec`, whether there is an `outside_option`, and `notes` on what was decided unasked."""

    def __init__(self, pieces: Iterable[Choices], taste: bool) -> None:
        self._taste = taste
        self.notes: list[str] = []
        self.sizes: Counter[int] = Counter()
        self._levels: dict[str, list[str]] = {}
        self._slots: set[float] = set()
        self._varies: set[str] = set()
        self._rounds = self._declined = self._several = 0
        self._chosen = self._passed_over = self._shares_differ = self._none_rows = False
        for number, choices in enumerate(pieces):
            if not number:
                self._start(choices)
            self._add(choices)
        if not self._chosen:
            raise ValueError(f"{self._name}: no round has a choice, so there is nothing to fit")
        self._check_the_options()
        self.outside_option = self._settle_outside_option()
        self.spec = self._spec()

    def _start(self, choices: Choices) -> None:
        table, layout = choices.table, choices.layout
        self.layout, self._name = layout, table.name
        context, texts = listed(layout.context), [*listed(layout.text), *listed(layout.image)]
        categorical = [*listed(layout.categorical), *([ALTERNATIVE] if layout.alternatives else [])]
        spelling = {normalised(name): name for name in (*categorical, *texts)}
        self._split = [
            [spelling.get(normalised(name), name.strip()) for name in factors_of(term, table)]
            for term in listed(layout.features)
        ]
        used = {name for term in self._split for name in term}
        for key in ("categorical", "text", "image"):
            for name in set(listed(getattr(layout, key))) - used - set(context):
                raise ValueError(f"data.{key} names {name!r}, which data.features lacks")
        for key in ("score", "position"):
            if getattr(layout, key) in used:
                raise ValueError(
                    f"{getattr(layout, key)!r} is data.{key}, so leave it out of data.features"
                )
        self._users = [name for name in context if name not in texts and _is_label(name, choices)]
        self._context = [] if self._taste else context
        for name in filter(sounds_like_a_user, self._context):
            if len(table.labels(name, blank=True)[1]) > _MOST_CLASSES:
                raise ValueError(
                    f"{name!r} tells users apart; name it in data.user, or set encoder=taste"
                )
        if layout.user in context:
            raise ValueError(f"{layout.user!r} is data.user, so leave it out of data.context")
        self._levels = {name: [] for name in (*(n for n in categorical if n in used), *self._users)}
        self._texts = {name: fit_embedding(table, name, layout) for name in texts}
        self._widths = {name: len(text["components"][0]) for name, text in self._texts.items()}
        for name in {*used, *context} - {*self._levels, *texts}:
            if (first := first_list(table.column(name))) is not None:
                self._widths[name] = max(len(first), 1)
        numbers = used - {*self._levels, *texts}
        check_cells(table.name, len(table) * sum(self._widths.get(name, 1) for name in numbers))
        self._used = used | set(self._context)
        read = [*(name for term in self._split for name in term), *context, *listed(layout.score)]
        kinds = Schema([], self._levels, self._widths, self._texts)
        self._missing = MissingValues(list(dict.fromkeys(read)), kinds)

    def _add(self, choices: Choices) -> None:
        table, layout = choices.table, choices.layout
        shown = np.ones(len(table), bool) if layout.shown is None else table.flags(layout.shown)
        sizes = np.bincount(choices.rounds, shown).astype(int)
        self.sizes.update(dict(zip(*np.unique(sizes[sizes > 0], return_counts=True), strict=True)))
        self._rounds += int((sizes > 0).sum())
        self._declined += int(((choices.declined > 0) & (sizes > 0)).sum())
        if layout.weight_kind != "impressions":
            self._several += int((np.bincount(choices.rounds, choices.counts) > 1).sum())
        self._chosen |= bool(choices.counts.any())
        self._passed_over |= bool((shown & (choices.counts == 0)).any())
        self._shares_differ |= bool(choices.counts.max() > 1 and sizes.max() > 1)
        self._none_rows |= choices.had_none_rows
        seen = table.take(shown)
        self._missing.add(seen, listed(layout.reward))
        for name, known in self._levels.items():
            add_levels(known, seen, name, *([np.inf] if name not in self._used else []))
        if layout.position is not None:
            self._slots.update(np.unique(seen.numbers([layout.position])[layout.position]).tolist())
        products = [t for t in self._split if len(t) > 1 and self._levels.keys() & set(t)]
        for name in {name for term in products for name in term} | set(listed(layout.context)):
            column = table.column(name)
            codes = pd.factorize(column.map(str) if holds_lists(column) else column)[0]
            if name in listed(layout.context):
                choices.per_round(name, codes)
            elif (codes != codes[choices.first_rows][choices.rounds]).any():
                self._varies.add(name)

    def _check_the_options(self) -> None:
        if not (self._passed_over or self._declined or self._shares_differ):
            raise ValueError(
                f"{self._name}: every row was chosen, so this is a log of purchases only. The "
                "items that were shown and not bought are missing, and a fit needs those too"
            )
        if self.layout.none is not None and not self._none_rows:
            raise ValueError(f"{self._name}: data.none is {self.layout.none!r}, but no item is")

    def _settle_outside_option(self) -> bool:
        if self._none_rows:
            self.notes.append(
                'The rows for "none" were taken as the outside option, and not as items.'
            )
        if self._several:
            self.notes.append(
                f"{self._several:,} of {self._rounds:,} rounds have several choices, and each "
                "counts as one."
            )
            if self._several > self._rounds / 2:
                self.notes[-1] += " If that is a surprise, data.round is not the whole key."
        if self.layout.outside_option != "auto":
            return bool(self.layout.outside_option)
        if not self._declined:
            self.notes.append(
                "Every round has a choice, so this is taken as forced choice. To "
                "offer by reward, confirm with data.outside_option=false that nobody could walk "
                "away, or add the visits that bought nothing."
            )
        elif self._declined < self._rounds / 50:
            self.notes.append(
                f"Only {self._declined:,} of {self._rounds:,} rounds have no choice. If those are "
                "gaps in the log, drop them: they alone give the model an outside option."
            )
        return self._declined > 0

    @property
    def always_chosen(self) -> bool:
        return not self._declined

    def _spec(self) -> ModelSpec:
        layout, levels = self.layout, {name: sorted(known) for name, known in self._levels.items()}
        spelling = {normalised(name): name for name in levels}
        for name, level in (layout.reference or {}).items():
            known = levels.get(spelling.get(normalised(name), name), [])
            if (place := Places(known).of(str(level))) < 0:
                raise ValueError(
                    f"data.reference: {level!r} is not a category of {name!r}: {known}"
                )
            known.insert(0, known.pop(place))
        if len(self._slots) > MOST_SLOTS:
            raise ValueError(
                f"data.position has {len(self._slots)} slots; the limit is {MOST_SLOTS}"
            )
        lone = [term for term in self._split if len(term) == 1]
        marks = [term for term in lone if self._none_rows and plain_words(term[0]) in NOTHING]

        def hidden(margin: Sequence[str]) -> bool:
            if self.outside_option:
                return not margin and layout.intercept is True
            return not self._varies.intersection(margin)

        means = self._missing.means()

        def schema(names: Collection[str], labels: Sequence[str]) -> Schema:
            widths = {name: width for name, width in self._widths.items() if name in names}
            texts = {name: text for name, text in self._texts.items() if name in names}
            return Schema([], {name: levels[name] for name in labels}, widths, texts, means)

        items = schema(self._used, [name for name in levels if name in self._used])
        items = items.with_terms([term for term in self._split if term not in marks], hidden)
        if not (items.features or layout.item_effects or layout.score or marks):
            raise ValueError(
                f"data.features must give at least one feature, got {listed(layout.features)}"
            )
        read = dict.fromkeys([*items.columns, *self._context, *listed(layout.score)])
        items = items.with_features(self._missing.indicators(list(read), self.notes))
        spec = ModelSpec(items, layout.item_effects, layout.score is not None, sorted(self._slots))
        context = listed(layout.context)
        measures = [[name] for name in context if name not in self._users]
        spec = replace(spec, none_rows=self._none_rows, dropped=[term[0] for term in marks])
        spec = replace(spec, users=layout.user is not None, groups=layout.group is not None)
        if self._taste and context:
            user = schema(context, self._users).with_terms(measures, hidden)
            user = user.with_features(self._missing.indicators(user.columns, self.notes))
            return replace(spec, context=user)
        added = items.with_terms(self._context_terms(marks), lambda _: True).features
        if len(features := [*items.features, *added]) > MAX_FEATURES:
            raise ValueError(f"data.context brings the features above the limit of {MAX_FEATURES}")
        return replace(spec, schema=replace(items, features=features), products=len(added))

    def _context_terms(self, marks: list[list[str]]) -> list[list[str]]:
        """Each column of the context, alone and times each feature, unless it is there already."""
        own = [t for t in self._split if t not in marks and not set(t) & set(self._context)]
        margins = [list[str]()] * self.outside_option + own
        wanted = [[*term, name] for term in margins for name in self._context]
        return [term for term in wanted if set(term) not in map(set, self._split)]


def _is_label(name: str, choices: Choices) -> bool:
    """Whether a column about the user identifies or classes them, rather than measures them."""
    layout = choices.layout
    keys = [*listed(layout.categorical), *listed(layout.cluster), *listed(layout.round)]
    if name in keys or sounds_like_a_user(name):
        return True
    if holds_lists(column := choices.table.column(name)):
        return False
    return bool(pd.Series(column.iloc[:1000], dtype=str).str.contains(r"[^\W\d_eE]").mean() > 0.5)
