"""What a fit says about prices: willingness to pay, and elasticities."""

import copy
from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from torch_mnlb._host import warn
from torch_mnlb.agents import Agent
from torch_mnlb.data.columns import listed
from torch_mnlb.data.columns.layout import ALTERNATIVE, usual_id_column
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.data.tables import Vector
from torch_mnlb.model.likelihood import item_probabilities

_STEP = 1e-4


def check_price(schema: Schema, price: str) -> None:
    if price not in (
        numbers := [n for n in schema.columns if n not in {*schema.levels, *schema.widths}]
    ):
        raise ValueError(f"the price must be a numeric feature, one of {numbers}, got {price!r}")


def willingness_to_pay(
    schema: Schema, estimates: "pd.Series[float]", covariance: pd.DataFrame, price: str
) -> pd.DataFrame:
    """-β/β_price for each other feature, with its standard error by the delta method."""
    check_price(schema, price)
    pairs = zip(schema.names, schema.features, strict=True)
    priced = [name for name, factors in pairs if price in dict(factors)]
    if price not in priced:
        raise ValueError(f"{price!r} has no coefficient of its own, but only {priced}")
    slope, slope_variance = estimates[price], covariance[price][price]
    if products := [name for name in priced if name not in (price, f"{price} (unknown)")]:
        warn(f"willingness to pay is for where {products[:3]} are zero")
    if slope > -3 * (error := slope_variance**0.5):
        problem = (
            f"the coefficient of {price!r}, {slope:.3g} ± {error:.2g}, is not clearly negative"
        )
        warn(f"{problem}, so willingness to pay and its errors mean little")
    names = [name for name in schema.names if name not in priced]
    ratio, own = -estimates[names] / slope, np.diag(covariance.loc[names, names])
    variance = (own + 2 * ratio * covariance[price][names] + ratio**2 * slope_variance) / slope**2
    return pd.DataFrame({"estimate": ratio, "std_error": variance.clip(lower=0) ** 0.5})


def elasticities(agent: Agent, logs: Iterable[ChoiceLog], price: str) -> pd.DataFrame:
    """By item: by what percentage its expected sales move if its price rises by 1% everywhere."""
    parts = []
    for log in logs:
        check_price(log.spec.schema, price)
        visits = (log.sizes * log.weights)[log.rounds] * log.shown
        shares, slopes = _shares_and_slopes(agent, log, price)
        sums = {"visits": visits, "sales": visits * shares, "slope": visits * slopes}
        parts.append(pd.DataFrame(sums).groupby(_items(log)).sum())
    totals = pd.concat(parts).groupby(level=0).sum().query("visits > 0").rename_axis("item")
    estimate, share = totals.slope / totals.sales, totals.sales / totals.visits
    return pd.DataFrame({"estimate": estimate, "share": share})


def _shares_and_slopes(agent: Agent, log: ChoiceLog, price: str) -> Vector:
    """Each row's probability, and its slope in the log of that row's own price."""
    predictor, result = Predictor(agent, log.records), np.zeros((2, len(log.shown)))
    dearer, cheaper = (_at_prices(predictor, price, 1 + step) for step in (_STEP, -_STEP))
    for rounds in log.groups.by_size(log.rows_at_once):
        rows = log.groups.padded(rounds)
        slots = None if log.slots is None else log.slots[rows]
        utilities = predictor.utilities(rows, slots)
        plain = torch.from_numpy(predictor.as_plain_logit(utilities, rows))
        shown = torch.from_numpy(rows >= 0)
        shares = item_probabilities(plain, shown, agent.outside_option).numpy()
        own = 1 - shares
        if (nested := predictor.nests(utilities, rows)) is not None:
            jacobian = nested.jacobian.numpy()
            own = np.einsum("rii->ri", jacobian) - np.einsum("rj,rji->ri", shares, jacobian)
        moved = (dearer.utilities(rows, slots) - cheaper.utilities(rows, slots)) / (2 * _STEP)
        result[:, rows[rows >= 0]] = shares[rows >= 0], (shares * own * moved)[rows >= 0]
    return result


def _at_prices(predictor: Predictor, price: str, factor: float) -> Predictor:
    records = copy.copy(predictor.records)
    records.encoded = encoded = copy.copy(records.encoded)
    encoded.values = encoded.values | {price: np.multiply(encoded.values[price], factor)}
    return Predictor(predictor.agent, records)


def _items(log: ChoiceLog) -> np.ndarray:
    table, layout = log.choices.table, log.choices.layout
    named = [name for name in (layout.item, ALTERNATIVE, "alt") if name and name in table]
    taken = [*listed(layout.round), *listed(layout.cluster), *listed(layout.user)]
    usual = usual_id_column(table, but=taken)
    name = named[0] if named else usual
    return np.full(len(table), "(all)") if name is None else table.texts(name)
