"""Offers for a catalogue, or for one catalogue a request."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_mnlb import _checks as checks
from torch_mnlb.data.logs import shapes
from torch_mnlb.data.logs.candidates import Candidates, Terms, first_run, for_runs
from torch_mnlb.data.logs.choices import first_rows, none_rows_of
from torch_mnlb.data.logs.grouping import Groups
from torch_mnlb.data.logs.layout import Layout, listed, usual_id_column
from torch_mnlb.data.scoring import utilities_of
from torch_mnlb.data.tables.cells import TOTAL, normalised, plain_words
from torch_mnlb.data.tables.reading import Source, read_table
from torch_mnlb.data.tables.table import Codes, Table
from torch_mnlb.functional import mnl_probabilities

_ROWS_AT_ONCE = 2**14
_KEYS = (
    *("item", "items", "reward", "available", "features", "where", "score", "alternatives"),
    *("text_model", "decimal", "encoding", "sheet"),
)
_INHERITED = ("available", "where", "score", "items", "alternatives")


def recommend(
    agent: Any,
    source: Source,
    *,
    request: str | Sequence[str] | None = None,
    capacity: int | None = None,
    explain: int = 0,
    propensity: bool | int = False,
    candidates: bool = False,
    **keys: Any,
) -> pd.DataFrame:
    """A row for each offered item: its request, rank, item, probability and expected_revenue.

    Probabilities and revenue follow the agent's estimate, without its exploration. Where it has
    slot effects, the rank is the slot. A request with an empty offer gets one row with no item. Of
    a batch of learners, the first one answers.

    Args:
        request: the column, or columns, that tell catalogues apart.
        keys: `item`, `reward`, `available` and others, as docs/log-keys.md lists them.
        explain: add `reasons`, this many features that most favour the item over the other
            candidates.
        propensity: add each item's chance of being offered; a number sets the draws behind it.
        candidates: list every candidate, with `shown`, `propensity` and the columns that the model
            reads. With a column of choices added, that is a log for `evaluate`.
    """
    for name in keys.keys() - set(_KEYS):
        raise TypeError(f"recommend has no key {name!r}; its keys are request, {', '.join(_KEYS)}")
    remembered = agent.metadata.get("columns", {})
    layout = Layout.of(keys | {"round": request}, {key: remembered.get(key) for key in _INHERITED})
    terms, agent = Terms.of(agent, layout), with_capacity(agent, capacity)
    table, layout = _read(source, layout, terms, remembered.get("item"))
    names = listed(layout.round)
    requests = table.groups(names)
    labels = {
        "row" if key == shapes.ROW else key: table.texts(key)[first_rows(requests)] for key in names
    }
    kept = ~none_rows_of(table, layout, requests) if terms.none_rows else np.ones(len(table), bool)
    if layout.available is not None:
        kept &= table.flags(layout.available)
    count, table, requests = requests.max() + 1, table.take(kept), requests[kept]
    ids, parsed = _item_ids(table, layout.item, names), Candidates(table, layout, terms)
    parsed.note_new_items(agent)
    groups, reasons = Groups(requests, count), checks.integer("explain", explain, 0)
    with torch.device("cpu"):
        parts = [
            _offers(agent, parsed, part, groups.padded(part), propensity or candidates, reasons)
            for part in groups.by_size(_ROWS_AT_ONCE)
        ]
    offers = pd.concat(parts).sort_values(["request", "rank"], ignore_index=True)
    if candidates:
        offers = _with_candidates(offers, requests)
    rows = offers["item"].to_numpy()
    offers["item"] = (
        pd.Series(ids, dtype=object).reindex(rows).reset_index(drop=True).infer_objects()
    )
    result = offers.drop(columns="request")
    if candidates:
        read = dict.fromkeys(
            [*terms.columns, *listed(layout.reward), *listed(layout.score), *listed(layout.item)]
        )
        taken = {normalised(name) for name in (*result, *names)}
        result = result.assign(
            **{n: table.column(n).to_numpy()[rows] for n in read if normalised(n) not in taken}
        )
        if (
            terms.slots
            and normalised(position := remembered.get("position") or "slot") not in taken
        ):
            result[position] = np.array([np.nan, *terms.slots])[result["rank"]]
    named = {
        f"request_{key}" if key in result else key: texts[offers["request"]]
        for key, texts in labels.items()
    }
    return pd.concat([pd.DataFrame(named, dtype=str), result], axis=1)


def with_capacity(agent: Any, capacity: int | None) -> Any:
    """A view of the agent that offers so many items, and shares its statistics and generator."""
    if capacity is None:
        return agent
    agent = copy.copy(agent)
    agent.capacity = checks.integer("capacity", capacity)
    if hasattr(agent, "head"):
        agent._modules = agent._modules | {"head": with_capacity(agent.head, capacity)}
    elif agent.slot_effects is not None and capacity > agent.slot_effects.shape[-1]:
        raise ValueError(
            f"capacity is {capacity}, but the agent knows {agent.slot_effects.shape[-1]} slots"
        )
    return agent


def _read(
    source: Source, layout: Layout, terms: Terms, fitted_item: str | None
) -> tuple[Table, Layout]:
    layout = replace(
        layout, categorical=[*terms.labels, *listed(fitted_item)], features=list(terms.dropped)
    )
    table = read_table(source, *shapes.wanted_columns(layout, terms.columns), **layout.dialect)
    if layout.item is None:
        known = fitted_item is not None and fitted_item in table
        layout = replace(
            layout, item=fitted_item if known else usual_id_column(table, listed(layout.round))
        )
        guessed = not known
    else:
        guessed = False
    needs_items = "items" not in layout.inherited or not all(
        name in table for name in terms.columns
    )
    items = shapes.read_items(layout, terms.columns) if needs_items else None
    table, layout = shapes.lengthened(table, layout, terms.columns, items)
    shapes.refuse_missing(table, layout, terms.columns)
    if guessed and plain_words(layout.item) == "id" and not terms.item_effects:
        assert layout.item is not None
        pairs = table.groups([*listed(layout.round), layout.item])
        if pairs.max() + 1 < len(table):
            warnings.warn(
                f"{table.name}: {layout.item!r} repeats within a request, so it is no item id, "
                "and row numbers stand for the items. Set data.item, or data.request if it tells "
                "requests apart",
                stacklevel=3,
            )
            layout = replace(layout, item=None)
    return table, layout


def _offers(
    agent: Any,
    parsed: Candidates,
    requests: Codes,
    rows: Codes,
    propensity: bool | int,
    explain: int,
) -> pd.DataFrame:
    if not (rows >= 0).any():
        return pd.DataFrame(
            {
                "request": requests,
                "rank": 0,
                "item": -1,
                "probability": 0.0,
                "expected_revenue": 0.0,
            }
        )
    features, given = parsed.inputs(rows, agent)
    rewards = np.ones(len(parsed.table)) if parsed.rewards is None else parsed.rewards
    priced = None if parsed.rewards is None else for_runs(rewards[rows], agent)
    asked = {"propensities": 255 if propensity is True else propensity} if propensity else {}
    offer = agent.select(features, priced, for_runs(rows >= 0, agent), **given, **asked)
    items = first_run(offer.items, agent)
    shown, slots = items >= 0, np.broadcast_to(np.arange(items.shape[1]), items.shape)
    chosen = np.where(shown, np.take_along_axis(rows, items.clip(0), 1), -1)
    utilities = utilities_of(agent, parsed, chosen, slots if parsed.terms.slots else None)
    both = torch.from_numpy(utilities), torch.from_numpy(shown)
    shares = mnl_probabilities(*both, outside_option=agent.outside_option)[:, :-1].numpy()
    listing = shown | (slots == 0)
    which = np.nonzero(listing)[0]
    columns = {
        "request": requests[which],
        "rank": ((slots + 1) * shown)[listing],
        "item": chosen[listing],
        "probability": shares[listing],
        "expected_revenue": (shares * rewards[chosen]).sum(1)[which],
    }
    if propensity:
        columns["propensity"] = first_run(offer.propensities, agent)[listing]
    if explain:
        columns["reasons"] = _reasons(agent, parsed, rows, items, explain)[listing]
    return pd.DataFrame(columns)


def _reasons(agent: Any, parsed: Candidates, rows: Codes, items: Codes, most: int) -> Any:
    """What lifts each offered item's utility most above that of its request's average candidate."""
    features, given = parsed.inputs(rows, agent)
    parts = agent.contributions(features, **given)
    extra = [name for name in parts if name != "features"]
    values = np.dstack([first_run(parts[name], agent) for name in ("features", *extra)])
    names, available = [*parsed.terms.schema.names, *extra], (rows >= 0)[..., None]
    average = (values * available).sum(1, keepdims=True) / available.sum(1, keepdims=True).clip(1)
    lifts = (
        np.take_along_axis(values - average, items.clip(0)[..., None], 1) * (items >= 0)[..., None]
    )
    texts = [
        "; ".join(f"{names[j]} +{lift[j]:.2g}" for j in np.argsort(-lift)[:most] if lift[j] > 1e-9)
        for lift in lifts.reshape(-1, len(names))
    ]
    return np.array(texts, dtype=object).reshape(items.shape)


def _with_candidates(offers: pd.DataFrame, requests: Codes) -> pd.DataFrame:
    others = np.setdiff1d(np.arange(len(requests)), offers["item"])
    revenue = offers.groupby("request")["expected_revenue"].first().to_numpy()[requests[others]]
    unshown = {"request": requests[others], "rank": 0, "item": others, "probability": 0.0}
    rest = pd.DataFrame(unshown | {"expected_revenue": revenue, "shown": 0})
    both = pd.concat([offers[offers["item"] >= 0].assign(shown=1), rest])
    return both.sort_values("request", kind="stable", ignore_index=True)


def _item_ids(table: Table, item: str | None, keys: Sequence[str]) -> Any:
    if item is None:
        return np.array([f"row {number}" for number in table.rows], dtype=object)
    codes, texts = table.labels(item)
    ids = np.array(texts, dtype=object)[codes]
    repeats = pd.DataFrame({"r": table.groups(keys), "i": codes}).duplicated()
    if repeats.any():
        position = int(repeats.argmax())
        problem = (
            "is listed twice for one request; does data.request tell the requests apart, and "
            "data.item the items?"
        )
        table.fail(position, item, f"{ids[position]!r} {problem}")
    for total in pd.Series(texts, dtype=object).loc[lambda t: t.str.lower().str.fullmatch(TOTAL)]:
        warnings.warn(
            f"{table.name}: the item {total!r} looks like a total; if so, delete its rows",
            stacklevel=3,
        )
    return ids
