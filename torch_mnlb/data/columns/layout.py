"""Which column means what. docs/log-keys.md explains each key."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

from torch_mnlb import _checks as checks
from torch_mnlb._state import plain
from torch_mnlb.data.tables import Table
from torch_mnlb.data.tables.cells import plain_words
from torch_mnlb.data.tables.reading import Source, read_table

ALTERNATIVE = "alternative"
_ID_WORDS = ("item", "item id", "itemid", "product", "product id", "productid", "sku", "id")
ID_COLUMNS = tuple(dict.fromkeys(w.replace(" ", s) for w in _ID_WORDS for s in "_ -."))
_USER_WORDS = {"", "user", "person", "respondent", "customer", "household", "visitor", "member"}
_USER_WORDS |= {"u", "hh", "client", "account", "shopper", "panelist", "participant", "subject"}
# These are found in the log if they are not set, and False says that it has none.
_INFERRED = ("available", "position", "cluster", "none")
# What an agent remembers of the log that it was fitted to.
_REMEMBERED = (
    *("round", "choice", "available", "where", "item", "items", "score", "position", "weight"),
    *("cluster", "alternatives", "shown", "propensity", "reward", "user", "group"),
    *("counts", "weight_kind", "none", "price", "absent", "rank"),
)
_OPTIONAL_LATER = (
    "available",
    "weight",
    "cluster",
    "shown",
    "propensity",
    "position",
    "reward",
    "user",
)

Names = str | Sequence[str] | None


def listed(names: object) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in names] if isinstance(names, list | tuple) else [str(names)]


@dataclass(frozen=True)
class Layout:
    """The keys under `data`. Those in `inherited` came from the agent, and may be absent here."""

    round: Names = None
    choice: str | None = None
    features: Names = None
    categorical: Names = None
    reference: Mapping[str, object] | None = None
    available: str | None = None
    where: Mapping[str, object] | None = None
    outside_option: bool | str = "auto"
    intercept: bool | str = "auto"
    item: str | None = None
    items: Source | None = None
    item_effects: bool = False
    score: str | None = None
    position: str | None = None
    alternatives: Sequence[object] | Mapping[str, object] | Mapping[int, object] | None = None
    weight: str | None = None
    cluster: Names = None
    shown: str | None = None
    propensity: str | None = None
    reward: str | None = None
    context: Names = None
    text: Names = None
    text_model: str | None = None
    text_dim: int = 16
    text_prefix: str | None = None
    image: Names = None
    image_model: str | None = None
    image_dim: int = 16
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    user: str | None = None
    group: str | None = None
    counts: str | None = None
    weight_kind: str | None = None
    none: str | bool | None = None  # True is the row whose features are all zero.
    price: str | None = None
    duplicates: str | None = None
    absent: str | None = None
    outliers: str | None = None
    rank: str | None = None
    inherited: frozenset[str] = frozenset()
    off: frozenset[str] = frozenset()  # The keys that were set to false.

    def __post_init__(self) -> None:
        for name in ("outside_option", "intercept"):
            if not isinstance(value := getattr(self, name), bool) and value != "auto":
                raise TypeError(f"data.{name} must be true or false, or auto, got {value!r}")
        if not isinstance(self.item_effects, bool):
            raise TypeError(f"data.item_effects must be true or false, got {self.item_effects!r}")
        checks.one_of("data.counts", self.counts, (None, "choices", "units"))
        kinds = None, "auto", "frequency", "survey", "impressions"
        checks.one_of("data.weight_kind", self.weight_kind, kinds)
        checks.one_of("data.duplicates", self.duplicates, (None, "drop", "keep"))
        checks.one_of("data.absent", self.absent, (None, "zero"))
        checks.one_of("data.outliers", self.outliers, (None, "keep"))
        for name in ("where", "reference"):
            if not isinstance(value := getattr(self, name), Mapping | None):
                raise TypeError(
                    f"data.{name} must map columns to values, as in {{store:7}}, got {value!r}"
                )

    @classmethod
    def of(
        cls, keys: Mapping[str, object], remembered: Mapping[str, object] | None = None
    ) -> "Layout":
        """From the keys that are set, and else the `remembered` ones."""
        known = {part.name for part in fields(cls)} - {"inherited", "off"}
        for name in keys.keys() - known:
            raise TypeError(f"no key {name!r}; the keys are {', '.join(sorted(known))}")
        given = {name: value for name, value in keys.items() if value is not None}
        # The command line passes names as text, and so also these two words.
        given |= {k: given[k] == "true" for k in _INFERRED if given.get(k) in ("true", "false")}
        kept = {k: v for k, v in (remembered or {}).items() if v and k in known and k not in given}
        off = frozenset(k for k in _INFERRED if {**(remembered or {}), **given}.get(k) is False)
        given = {name: value for name, value in given.items() if name not in off}
        if "choice" in given or "rank" in given:  # Either stands in for the other.
            kept = {name: value for name, value in kept.items() if name not in ("choice", "rank")}
        if "items" in kept and not Path(str(kept["items"])).exists():
            del kept["items"]
        return checks.passed_on(cls, **given, **kept, inherited=frozenset(kept), off=off)

    def remembered(self) -> dict[str, object]:
        kept = {name: getattr(self, name) for name in _REMEMBERED}
        kept["round"] = listed(self.round)
        on_disk = isinstance(self.items, str | os.PathLike)
        kept["items"] = str(Path(kept["items"]).expanduser().resolve()) if on_disk else None
        if self.where:  # They are stored as text, since a date is no plain value.
            kept["where"] = {str(name): listed(values) for name, values in self.where.items()}
        return {name: plain(value) for name, value in kept.items()} | dict.fromkeys(self.off, False)

    def fitted_to(self, table: Table) -> "Layout":
        """Without the inherited keys whose columns `table` does not have."""
        optional = self.inherited.intersection(_OPTIONAL_LATER)
        absent = [k for k in optional if any(c not in table for c in listed(getattr(self, k)))]
        changes: dict[str, object] = dict.fromkeys(absent)
        if "where" in self.inherited and self.where:
            changes["where"] = {name: value for name, value in self.where.items() if name in table}
        return self.changed(**changes) if changes else self

    def changed(self, **keys: object) -> "Layout":
        return checks.passed_on(replace, self, **keys)

    def read(self, source: Source, wanted: Sequence[str], textual: Sequence[str]) -> Table:
        return read_table(source, wanted, textual, self.decimal, self.encoding, self.sheet)

    @property
    def labels(self) -> list[str]:
        """The columns that must be read as text."""
        names = self.round, self.choice, self.item or ID_COLUMNS, self.categorical, self.cluster
        keys = self.context, self.user, self.group, self.text, self.image
        more = *keys, list(self.where or {}), ["alt", ALTERNATIVE]
        return [name for part in (*names, *more) for name in listed(part)]

    @property
    def amounts(self) -> list[str]:
        """The other columns that the keys name, apart from the features."""
        names = self.available, self.score, self.position, self.weight, self.shown, self.propensity
        return [name for part in (*names, self.reward, self.rank) for name in listed(part)]


def usual_id_column(table: Table, but: Sequence[str] = ()) -> str | None:
    titles = {plain_words(t): t for t in reversed(table.titles) if t not in but and t in table}
    return next((titles[words] for words in _ID_WORDS if words in titles), None)


def sounds_like_a_user(name: str) -> bool:
    return (plain_words(name).split() or ["?"])[-1].removesuffix("id") in _USER_WORDS


def user_columns() -> list[str]:
    """The usual names of a column of users, the clearest first."""
    words = sorted(_USER_WORDS - {"", "u", "hh"}, key=lambda word: (word != "user", word))
    ids = [f"{word}{gap}id" for word in (*words, "hh") for gap in ("_", "", " ", "-", ".")]
    return [*ids, *words, "uid", "id"]
