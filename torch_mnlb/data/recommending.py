"""Offers for a catalogue, or for one catalogue a request."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torch_mnlb import _checks as checks
from torch_mnlb.agents import Agent
from torch_mnlb.agents.any_agent import with_capacity, with_draws
from torch_mnlb.data.catalogues import Catalogues
from torch_mnlb.data.columns import listed
from torch_mnlb.data.description import Description
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Array, Codes, Source
from torch_mnlb.data.tables.cells import normalised

_ROWS_AT_ONCE, _PROPENSITY_DRAWS = 2**14, 255
_KEYS = (
    *("item", "items", "reward", "available", "features", "where", "score", "alternatives"),
    *("text_model", "image_model", "decimal", "encoding", "sheet", "user", "group", "none"),
    "absent",
)


def recommend(
    agent: Agent,
    source: Source,
    *,
    request: str | Sequence[str] | None = None,
    capacity: int | None = None,
    explain: int = 0,
    propensity: bool | int = False,
    candidates: bool = False,
    seed: int | None = None,
    **keys: object,
) -> pd.DataFrame:
    """A row for each offered item: its request, rank, item, probability and expected_revenue.

    Probabilities and revenue follow the agent's estimate, without its exploration. Where it has
    slot effects, the rank is the slot. A request with an empty offer gets one row with no item. Of
    a batch of learners, the first one answers.

    Args:
        source: the candidates, as a DataFrame or a file.
        capacity: the most items in an offer; by default the agent's.
        request: the column, or columns, that tell catalogues apart.
        keys: `item`, `reward`, `available` and others, as docs/log-keys.md lists them.
        explain: add `reasons`, this many features that most favour the item over the other
            candidates.
        propensity: add each item's chance of being offered; a number sets the draws behind it.
        candidates: list every candidate, with `shown`, `propensity` and the columns that the model
            reads. With a column of choices added, that is a log for `evaluate`.
        seed: makes a randomised agent's offers repeatable, and leaves its generator alone.
    """
    for name in keys.keys() - set(_KEYS):
        raise TypeError(f"recommend has no key {name!r}; its keys are request, {', '.join(_KEYS)}")
    agent = agent if seed is None else with_draws(agent, checks.integer("seed", seed, 0))
    agent = agent if capacity is None else with_capacity(agent, capacity)
    found = Catalogues(agent, source, keys | {"round": request})
    predictor, reasons = Predictor(agent, found.records), checks.integer("explain", explain, 0)
    with torch.device("cpu"):
        parts = [
            _offers(predictor, part, found.groups.padded(part), propensity or candidates, reasons)
            for part in found.groups.by_size(_ROWS_AT_ONCE)
        ]
    offers = pd.concat(parts).sort_values(["request", "rank"], ignore_index=True)
    if candidates:
        offers = _with_candidates(offers, found.requests)
    rows = offers["item"].to_numpy()
    names = pd.Series(found.names, dtype=object).reindex(rows).reset_index(drop=True)
    result = offers.assign(item=names.infer_objects()).drop(columns="request")
    if candidates:
        position = str(Description.of(agent).columns.get("position") or "slot")
        result = _as_a_log(result, found, rows, position)
    labels = {key: texts[offers["request"]] for key, texts in found.labels.items()}
    named = {f"request_{key}" if key in result else key: texts for key, texts in labels.items()}
    return pd.concat([pd.DataFrame(named, dtype=str), result], axis=1)


def _offers(
    predictor: Predictor, requests: Codes, rows: Codes, propensity: bool | int, explain: int
) -> pd.DataFrame:
    if not (rows >= 0).any():
        empty = {"rank": 0, "item": -1, "probability": 0.0, "expected_revenue": 0.0}
        return pd.DataFrame({"request": requests} | empty)
    records, draws = predictor.records, _PROPENSITY_DRAWS if propensity is True else propensity
    offers = predictor.offers(rows, propensities=draws) if draws else predictor.offers(rows)
    items, propensities = next(offers)
    shown, slots = items >= 0, np.broadcast_to(np.arange(items.shape[1]), items.shape)
    chosen = np.where(shown, np.take_along_axis(rows, items.clip(0), 1), -1)
    shares = predictor.shares(chosen)
    earned = shares if records.rewards is None else shares * records.rewards[chosen]
    listing = shown | (slots == 0)
    which = np.nonzero(listing)[0]
    columns = {
        "request": requests[which],
        "rank": ((slots + 1) * shown)[listing],
        "item": chosen[listing],
        "probability": shares[listing],
        "expected_revenue": earned.sum(1)[which],
    }
    if propensities is not None:
        columns["propensity"] = propensities[listing]
    if explain:
        columns["reasons"] = _reasons(predictor, rows, items, explain)[listing]
    return pd.DataFrame(columns)


def _reasons(predictor: Predictor, rows: Codes, items: Codes, most: int) -> Array:
    """What lifts each offered item's utility most above that of its request's average candidate."""
    (names, values), available = predictor.parts(rows), (rows >= 0)[..., None]
    average = (values * available).sum(1, keepdims=True) / available.sum(1, keepdims=True).clip(1)
    lifts = np.take_along_axis(values - average, items.clip(0)[..., None], 1)
    texts = [
        "; ".join(f"{names[j]} +{lift[j]:.2g}" for j in np.argsort(-lift)[:most] if lift[j] > 1e-9)
        for lift in (lifts * (items >= 0)[..., None]).reshape(-1, len(names))
    ]
    return np.array(texts, dtype=object).reshape(items.shape)


def _with_candidates(offers: pd.DataFrame, requests: Codes) -> pd.DataFrame:
    others = np.setdiff1d(np.arange(len(requests)), offers["item"])
    revenue = offers.groupby("request")["expected_revenue"].first().to_numpy()[requests[others]]
    unshown = {"request": requests[others], "rank": 0, "item": others, "probability": 0.0}
    rest = pd.DataFrame(unshown | {"expected_revenue": revenue, "shown": 0})
    both = pd.concat([offers[offers["item"] >= 0].assign(shown=1), rest])
    return both.sort_values("request", kind="stable", ignore_index=True)


def _as_a_log(result: pd.DataFrame, found: Catalogues, rows: Codes, position: str) -> pd.DataFrame:
    """With the columns that the model reads, and the slot in the column `position`."""
    layout, table, spec = found.layout, found.records.table, found.records.spec
    read = [*spec.columns, *listed(layout.reward), *listed(layout.score), *listed(layout.item)]
    read += spec.keyed_columns(layout)
    taken = {normalised(name) for name in (*result, *listed(layout.round))}
    columns = {name: table.column(name).to_numpy()[rows] for name in read}
    if spec.slots:
        columns[position] = np.array([np.nan, *spec.slots])[result["rank"]]
    return result.assign(**{k: v for k, v in columns.items() if normalised(k) not in taken})
