"""How columns become features: numbers as they are, categories as indicators, and products."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mnlb.data.tables.table import Table, normalised

MAX_FEATURES = 1000
MAX_CELLS = 250_000_000

# A factor is a column, with the level that it indicates if it is categorical.
Factor = tuple[str, str | None]


@dataclass(frozen=True)
class Schema:
    """Each feature as a product of factors, and the known levels of each categorical column."""

    features: Sequence[Sequence[Factor]]
    levels: Mapping[str, Sequence[str]]

    @classmethod
    def numeric(cls, names: Sequence[str]) -> "Schema":
        return cls([[(name, None)] for name in names], {})

    @classmethod
    def infer(
        cls,
        table: Table,
        terms: Sequence[str],
        categorical: Sequence[str],
        reference: Mapping[str, Any],
        rounds: NDArray[np.intp] | None,
    ) -> "Schema":
        """`rounds` is given where there is no outside option, so that only differences count."""
        spelling = {normalised(name): name for name in categorical}
        split = [
            [spelling.get(normalised(name), name.strip()) for name in factors_of(term, table)]
            for term in terms
        ]
        unused = set(categorical).difference(*split)
        if unused:
            raise ValueError(f"data.categorical names {min(unused)!r}, which data.features lacks")
        levels = {name: _levels(table, name) for name in categorical}
        for name, level in reference.items():
            known = levels.get(spelling.get(normalised(name), name), [])
            if str(level) not in known:
                raise ValueError(
                    f"data.reference: {level!r} is not a category of {name!r}: {known}"
                )
            known.insert(0, known.pop(known.index(str(level))))
        # A term's indicators add up to the term without that column. If the model has that margin
        # already, or cannot see it, the reference level has to go.
        spanned = {frozenset(term) for term in split}
        features: list[Sequence[Factor]] = []
        for term in split:
            choices: list[list[Factor]] = []
            for name in term:
                if name not in levels:
                    choices.append([(name, None)])
                    continue
                margin = frozenset(term) - {name}
                hidden = rounds is not None and _constant(table, sorted(margin), rounds)
                choices.append([(name, v) for v in levels[name][hidden or margin in spanned :]])
                spanned.add(margin)
            if len(features) + math.prod(map(len, choices)) > MAX_FEATURES:
                raise ValueError(f"{term} brings the features above the limit of {MAX_FEATURES}")
            features.extend(product(*choices))
        if not features:
            raise ValueError(f"data.features must give at least one feature, got {list(terms)}")
        return cls(features, levels)

    @property
    def names(self) -> list[str]:
        return [
            ":".join(name if level is None else f"{name}={level}" for name, level in factors)
            for factors in self.features
        ]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factors in self.features for name, _ in factors))

    def encode(self, table: Table, reward: str | None = None) -> tuple[Tensor, Tensor | None]:
        """Features `[d, rows + 1]`, whose last row is the outside option's zeros, and rewards."""
        if len(table) * len(self.features) > MAX_CELLS:
            raise ValueError(f"{table.name}: rows times features exceed the limit of {MAX_CELLS:,}")
        numeric = [name for name in self.columns if name not in self.levels]
        numbers = table.numbers(numeric if reward is None else [*numeric, reward])
        codes = {name: self._codes(table, name) for name in self.levels}
        matrix = np.ones((len(self.features), len(table) + 1))
        matrix[:, -1] = 0
        for values, factors in zip(matrix[:, :-1], self.features, strict=True):
            for name, level in factors:
                values *= (
                    numbers[name]
                    if level is None
                    else codes[name] == self.levels[name].index(level)
                )
        return torch.from_numpy(matrix), None if reward is None else torch.tensor(numbers[reward])

    def _codes(self, table: Table, name: str) -> NDArray[np.intp]:
        codes, texts = table.categories(name)
        known = list(self.levels[name])
        for code, text in enumerate(texts):
            if text not in known:
                problem = f"category {text!r} was not in the fitted log, which has {known[:20]}"
                table.fail((codes == code).argmax(), name, problem)
        return np.array([known.index(text) for text in texts], dtype=np.intp)[codes]


def factors_of(term: str, table: Table | None = None) -> list[str]:
    """`income:mode` is a product, unless a column has that very name."""
    return [term] if table is not None and term in table else term.split(":")


def _levels(table: Table, name: str) -> list[str]:
    codes, texts = table.categories(name)
    if len(texts) > MAX_FEATURES:
        raise ValueError(
            f"{table.name}: {name!r} has {len(texts)} categories; the limit is {MAX_FEATURES}"
        )
    seen: dict[str, str] = {}
    for code, text in enumerate(texts):
        if seen.setdefault(normalised(text), text) != text:
            problem = (
                f"{text!r} and {seen[normalised(text)]!r} may be one category; spell them alike"
            )
            table.fail((codes == code).argmax(), name, problem)
    return sorted(texts)


def _constant(table: Table, names: Sequence[str], rounds: NDArray[np.intp]) -> bool:
    groups = table.groups(names)
    return bool((groups == groups[np.unique(rounds, return_index=True)[1]][rounds]).all())
