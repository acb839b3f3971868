"""Offers for a catalogue, or for one catalogue a request."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mnlb import _checks as checks
from torch_mnlb.agents import LinearAgent
from torch_mnlb.data.fitting import schema_of
from torch_mnlb.data.logs.grouping import Groups
from torch_mnlb.data.logs.log import listed
from torch_mnlb.data.tables.reading import Dialect, Source, read_table
from torch_mnlb.data.tables.table import Table
from torch_mnlb.functional import mnl_probabilities

_ROWS_AT_ONCE = 2**14
_ID_COLUMNS = ("item", "item_id", "product", "product_id", "sku", "id")
_RESULTS = ("rank", "item", "probability", "expected_revenue")


def recommend(
    agent: LinearAgent,
    source: Source,
    *,
    item: str | None = None,
    request: str | Sequence[str] | None = None,
    reward: str | None = None,
    available: str | None = None,
    features: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    capacity: int | None = None,
    **dialect: Unpack[Dialect],
) -> pd.DataFrame:
    """A row for each offered item: its request, rank, item, probability and expected_revenue.

    Probabilities and revenue follow the agent's estimate, without its exploration bonus. A request
    with an empty offer gets one row with no item. Of a batch of learners, the first one answers.

    Args:
        item: the column of item ids; by default one with a usual name, or else row numbers.
        request: the column, or columns, that tell catalogues apart.
        reward: the column of what an item earns; by default 1 each.
    """
    schema, keys = schema_of(agent, features), listed(request)
    if capacity is not None:
        # A shallow copy shares the statistics and the generator, which thus still advances.
        agent = copy.copy(agent)
        agent.capacity = checks.integer("capacity", capacity)
    textual = [*keys, *(listed(item) or _ID_COLUMNS), *schema.levels]
    wanted = [*textual, *schema.columns, *listed(reward), *listed(available)]
    table = read_table(source, wanted, textual, **dialect).where(where)
    requests = table.groups(keys)
    firsts = np.unique(requests, return_index=True)[1]
    labels = {key: table.texts(key)[firsts] for key in keys}
    if available is not None:
        shown = table.flags(available)
        table, requests = table.keep(shown), requests[shown]
    ids = _item_ids(table, item or next(filter(table.__contains__, _ID_COLUMNS), None), keys)
    matrix, rewards = schema.encode(table, reward)
    payoffs = torch.ones(len(table) + 1, dtype=torch.float64)
    payoffs[:-1] = 1 if rewards is None else rewards
    groups = Groups(torch.tensor(requests), len(firsts))
    parts = [
        _offers(agent, part, groups.rows(part), matrix.T, payoffs, priced=rewards is not None)
        for part in groups.by_size(_ROWS_AT_ONCE)
    ]
    offers = pd.concat(parts).sort_values(["request", "rank"], ignore_index=True)
    offers["item"] = pd.Series(ids, dtype="str").reindex(offers["item"]).reset_index(drop=True)
    named = {
        f"request_{key}" if key in _RESULTS else key: texts[offers["request"]]
        for key, texts in labels.items()
    }
    return pd.concat([pd.DataFrame(named, dtype="str"), offers[list(_RESULTS)]], axis=1)


def _offers(
    agent: LinearAgent,
    requests: Tensor,
    rows: Tensor,
    features: Tensor,
    rewards: Tensor,
    priced: bool,
) -> pd.DataFrame:
    batch = agent.batch_shape
    repeated = rows.expand(*batch, *rows.shape).movedim(len(batch), 0)
    offer = agent.select(features[repeated], rewards[repeated] if priced else None, repeated >= 0)
    items = offer.items.cpu().reshape(len(rows), -1, agent.capacity)[:, 0]
    chosen = torch.where(items >= 0, rows.gather(1, items.clamp_min(0)), -1)
    utilities = features[chosen] @ agent.weight[(0,) * len(batch)].cpu().double()
    shares = mnl_probabilities(utilities, items >= 0, outside_option=agent.outside_option)[:, :-1]
    listing = items >= 0
    listing[:, 0] = True
    request, slot = listing.nonzero(as_tuple=True)
    columns = {
        "request": requests[request],
        "rank": (slot + 1) * (items[listing] >= 0),
        "item": chosen[listing],
        "probability": shares[listing],
        "expected_revenue": (shares * rewards[chosen]).sum(1)[request],
    }
    return pd.DataFrame({name: values.numpy() for name, values in columns.items()})


def _item_ids(table: Table, item: str | None, keys: Sequence[str]) -> Any:
    if item is None:
        return np.array([f"row {number}" for number in table.frame.index], dtype=object)
    ids, repeats = table.texts(item), pd.Series(table.groups([*keys, item])).duplicated()
    if repeats.any():
        position = int(repeats.argmax())
        problem = "is listed twice for one request; does data.request tell the requests apart?"
        table.fail(position, item, f"{ids[position]!r} {problem}")
    return ids
