"""How columns become features: numbers as they are, categories as indicators, and products."""

import functools
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypedDict

from torch_mnlb.data.tables import Table
from torch_mnlb.data.tables.cells import canonical_text, normalised
from torch_mnlb.encoders.text import TextSettings

MAX_FEATURES = 1000

# A factor is a column, with the level that it indicates or the element of its lists, if any.
Factor = tuple[str, str | int | None]
UNKNOWN = -1  # This marks the column that indicates an empty cell.


class Embedding(TypedDict, total=False):
    """A pretrained model, and the projection of its vectors."""

    model: str
    is_image: bool
    settings: TextSettings
    weights: str  # With `probe`, its fingerprint. Formats up to 3 have none.
    probe: list[float]
    mean: list[float]
    components: list[list[float]]


@dataclass(frozen=True)
class Schema:
    """Each feature as a product of factors.

    Attributes:
        levels: the known levels of each categorical column.
        widths: the length of each column's lists, or of its texts' vectors.
        texts: for each column of texts or images, how it becomes numbers.
        means: for each column of numbers or lists, what an empty cell is taken as.
    """

    features: Sequence[Sequence[Factor]]
    levels: Mapping[str, Sequence[str]]
    widths: Mapping[str, int] = field(default_factory=dict)
    texts: Mapping[str, Embedding] = field(default_factory=dict)
    means: Mapping[str, float | Sequence[float]] = field(default_factory=dict)

    @classmethod
    def numeric(cls, names: Sequence[str]) -> "Schema":
        return cls([[(name, None)] for name in names], {})

    def with_terms(
        self, terms: Sequence[Sequence[str]], hidden: Callable[[Sequence[str]], bool]
    ) -> "Schema":
        """With the features of `terms`, which are lists of columns.

        A term's indicators add up to the term without that column. If the model has that margin
        already, or it is `hidden` from the model, the first level has to go.
        """
        spanned = {frozenset(term) for term in terms}
        features: list[Sequence[Factor]] = []
        for term in terms:
            choices: list[list[Factor]] = []
            for name in term:
                if name in self.levels:
                    margin = frozenset(term) - {name}
                    skipped = margin in spanned or hidden(sorted(margin))
                    choices.append([(name, level) for level in self.levels[name][skipped:]])
                    spanned.add(margin)
                else:
                    width = self.widths.get(name, 0)
                    choices.append([(name, n) for n in range(width)] or [(name, None)])
            if len(features) + math.prod(map(len, choices)) > MAX_FEATURES:
                raise ValueError(
                    f"{':'.join(term)} brings the features above the limit of {MAX_FEATURES}"
                )
            features.extend(product(*choices))
        return replace(self, features=features)

    def with_level(self, name: str, level: str) -> tuple["Schema", list[list[int]]]:
        """With a new level, whose features come last; and for each, the other levels' ones."""
        siblings: dict[tuple[Factor, ...], list[int]] = {}
        for place, factors in enumerate(self.features):
            if any(column == name and part != UNKNOWN for column, part in factors):
                new = tuple((column, level if column == name else part) for column, part in factors)
                siblings.setdefault(new, []).append(place)
        levels = {**self.levels, name: [*self.levels[name], level]}
        grown = replace(self, features=[*self.features, *siblings], levels=levels)
        return grown, list(siblings.values())

    def with_features(self, extra: Sequence[Sequence[Factor]]) -> "Schema":
        return replace(self, features=[*self.features, *extra])

    @functools.cached_property
    def with_indicators(self) -> dict[str, int]:
        """The columns whose empty cells have a feature of their own, with its place."""
        return {of[0][0]: place for place, of in enumerate(self.features) if of[0][1] == UNKNOWN}

    @functools.cached_property
    def places(self) -> dict[str, "Places"]:
        return {name: Places(known) for name, known in self.levels.items()}

    @property
    def names(self) -> list[str]:
        def named(name: str, part: str | int | None) -> str:
            if part is None:
                return name
            if part == UNKNOWN:
                return f"{name} (unknown)"
            return f"{name}[{part}]" if isinstance(part, int) else f"{name}={part}"

        return [":".join(named(*factor) for factor in factors) for factors in self.features]

    @functools.cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factors in self.features for name, _ in factors))


def factors_of(term: str, table: Table | None = None) -> list[str]:
    """`income:mode` is a product, unless a column has that very name."""
    return [term] if table is not None and term in table else term.split(":")


class Places:
    """Where a text stands among the `known` ones, however either was saved; -1 if it does not."""

    def __init__(self, known: Sequence[str]) -> None:
        self.exact = {text: place for place, text in enumerate(known)}
        self._alike = {canonical_text(text): place for place, text in enumerate(known)}

    def of(self, text: str) -> int:
        return self.exact.get(text, self._alike.get(canonical_text(text), -1))


def add_levels(known: list[str], table: Table, name: str, limit: float = MAX_FEATURES) -> None:
    """Add a column's levels to those `known`, refusing any that may be a misspelt other."""
    (codes, texts), places = table.categories(name, blank=True), Places(known)
    new = [code for code, text in enumerate(texts) if text and places.of(text) < 0]
    if len(known) + len(new) > limit:
        raise ValueError(
            f"{table.name}: {name!r} has {len(known) + len(new)} categories; the limit is {limit}. "
            "For item ids, set data.item and data.item_effects=true instead"
        )
    seen = {normalised(text): text for text in known}
    for code in new:
        text = texts[code]
        if (twin := seen.setdefault(normalised(text), text)) != text:
            problem = f"{text!r} and {twin!r} may be one category; spell them alike"
            table.fail((codes == code).argmax(), name, problem)
    known.extend(unicodedata.normalize("NFC", texts[code]).replace("\u00a0", " ") for code in new)
