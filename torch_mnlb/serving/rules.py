"""Business rules as JSON, in the shop's own item ids and column names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch

from torch_mnlb.data.tables import Codes, Table
from torch_mnlb.data.tables.cells import is_list
from torch_mnlb.functional import Rules
from torch_mnlb.serving.cells import id_text

_KEYS = ("categories", "caps", "required", "excluded", "fill")
GivenRules = Rules | Mapping[str, object] | None


def ids_in(name: str, given: object) -> list[str]:
    if given is None:
        return []
    if not (
        is_list(given) or isinstance(given, set | frozenset | range) or hasattr(given, "tolist")
    ):
        raise TypeError(f"{name} must be a list of item ids, got {given!r:.60}")
    return list(map(id_text, given))  # type: ignore[call-overload]


def excluded_by(rules: GivenRules) -> set[str]:
    """They need not be candidates, since a cart may hold anything."""
    if rules is None or isinstance(rules, Rules):
        return set()
    if not isinstance(rules, Mapping):
        raise TypeError(f"rules must be a dict or a Rules, got {rules!r:.60}")
    for key in rules.keys() - {*_KEYS}:
        raise ValueError(f"rules has no key {key!r}; its keys are {', '.join(_KEYS)}")
    return set(ids_in("rules.excluded", rules.get("excluded")))


def rules_for(rules: GivenRules, table: Table, names: Sequence[str], count: int) -> Rules | None:
    """For the `table` that is left of `count` candidates, in which the allowed have `names`."""
    if rules is None or isinstance(rules, Rules):
        return rules if rules is None or len(table) == count else _among(rules, table.rows, count)
    required = categories = None
    if wanted := ids_in("rules.required", rules.get("required")):
        for name in (name for name in wanted if name not in names):
            raise ValueError(
                f"rules.required has {name!r}, which is no candidate that may be offered"
            )
        required = torch.tensor([name in wanted for name in names])
    caps, fill = rules.get("caps"), rules.get("fill") or False
    if (column := rules.get("categories")) is not None:
        if not isinstance(column, str):
            raise TypeError(f"rules.categories must name a column, got {column!r:.60}")
        codes, texts = table.categories(column, blank=True)
        categories = torch.tensor([code if texts[code] else -1 for code in codes.tolist()])
        if isinstance(caps, Mapping):  # A category may have no candidate in this request.
            by_name = {id_text(name): cap for name, cap in caps.items()}
            caps = {
                n: by_name[name] for n, name in enumerate(map(id_text, texts)) if name in by_name
            }
            categories, caps = (categories, caps) if caps else (None, None)
        elif not isinstance(caps, int) or isinstance(caps, bool):
            raise TypeError(
                f"rules.caps must be a whole number, or one by category, got {caps!r:.60}"
            )
    elif caps is not None:
        raise ValueError("rules.caps needs rules.categories, the name of a column")
    if not isinstance(fill, bool):
        raise TypeError(f"rules.fill must be true or false, got {fill!r:.60}")
    if categories is None and required is None and not fill:
        return None
    return Rules(categories=categories, caps=caps, required=required, fill=fill)


def _among(rules: Rules, kept: Codes, count: int) -> Rules:
    categories = None if rules.categories is None else torch.as_tensor(rules.categories)
    required = None if rules.required is None else torch.as_tensor(rules.required)
    if any(part is not None and part.shape != (count,) for part in (categories, required)):
        raise ValueError(f"rules must have an entry for each of the {count} candidates")
    if required is not None and required[kept].sum() < required.sum():
        raise ValueError("rules.required names an item that is unavailable, or listed before")
    categories = None if categories is None else categories[kept]
    required = None if required is None else required[kept]
    return replace(rules, categories=categories, required=required)
