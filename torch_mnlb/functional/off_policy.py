"""What a new policy would have earned, estimated from another policy's logged rounds.

Item weights π/μ are exact for one item a round. For more, they miss that items compete; see
docs/evaluation.md.
"""

from typing import NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from torch_mnlb import _checks as checks

_NORMAL_975 = 1.959963984540054


class Interval(NamedTuple):
    """An estimate with the ends of its 95% interval."""

    value: Tensor
    lower: Tensor
    upper: Tensor


class SampleDesign(TypedDict, total=False):
    """How the rounds were sampled; see `mean_interval`."""

    clusters: Tensor | None
    frequencies: Tensor | None


def importance_weights(target: Tensor, logged: Tensor, mask: Tensor | None = None) -> Tensor:
    """π/μ for the shown items `[rounds, K]`, from each policy's probability of showing them."""
    checks.floating("target", target, 2)
    mask = checks.mask(mask, target.shape, target.device)
    logged = checks.per_item("logged", logged, target.shape, target.device)
    if mask is not None:
        target, logged = torch.where(mask, target, 0), torch.where(mask, logged, 1)
    if not (valid := (logged > 0) & (logged <= 1)).all():
        raise ValueError(
            f"logged propensities must lie in (0, 1], got {logged[~valid][0].item():g}"
        )
    if not (valid := (target >= 0) & (target <= 1)).all():
        raise ValueError(
            f"target probabilities must lie in [0, 1], got {target[~valid][0].item():g}"
        )
    return target / logged


def effective_sample_size(weights: Tensor, frequencies: Tensor | float = 1.0) -> Tensor:
    """How many equally weighted items would be as precise: (Σw)²/Σw²."""
    total, squares = (frequencies * weights).sum(), (frequencies * weights.square()).sum()
    return (total.square() / squares).nan_to_num(0)


def mean_interval(
    values: Tensor,
    *,
    clusters: Tensor | None = None,
    frequencies: Tensor | None = None,
    variance: Tensor | float = 0.0,
) -> Interval:
    """The mean of `values` `[rounds]`.

    Args:
        clusters: integers `[rounds]`; rounds of one cluster may depend on each other.
        frequencies: how many rounds each stands for. Unless they are whole, they are just weights.
        variance: added to that of the mean, for uncertainty that the rounds do not show.
    """
    checks.finite("values", checks.floating("values", values, 1))
    times = torch.ones_like(values) if frequencies is None else frequencies.to(values)
    mean = (times * values).sum() / times.sum()
    deviations = (values - mean) / times.sum()
    if clusters is not None:
        labels = checks.per_item("clusters", clusters, values.shape, values.device)
        distinct, codes = labels.unique(return_inverse=True)
        squares = values.new_zeros(len(distinct)).index_add_(0, codes, times * deviations).square()
        count = float(len(distinct))
    elif (times % 1).any():
        squares, count = (times * deviations).square(), float(len(values))
    else:
        squares, count = times * deviations.square(), times.sum().item()
    if count < 2:
        raise ValueError("an interval needs at least two rounds, in at least two clusters")
    reach = _NORMAL_975 * (squares.sum() * count / (count - 1) + variance).sqrt()
    return Interval(mean, mean - reach, mean + reach)


def ips(weights: Tensor, earned: Tensor, **options: Unpack[SampleDesign]) -> Interval:
    """Inverse propensity scoring. `earned` `[rounds, K]` is the chosen item's reward, else 0."""
    return mean_interval(_weighted(weights, "earned", earned), **options)


def snips(
    weights: Tensor, earned: Tensor, size: Tensor | float = 1.0, **options: Unpack[SampleDesign]
) -> Interval:
    """IPS over the mean weight, which should be `size`, the new policy's items in each round."""
    values, totals = _weighted(weights, "earned", earned), weights.sum(-1)
    sizes = torch.zeros_like(totals) + size
    raw, weight, wanted = (mean_interval(part, **options).value for part in (values, totals, sizes))
    if not weight > 0:
        raise ValueError("the new policy shows none of the logged items, so SNIPS has no value")
    value = raw * wanted / weight
    # The first-order effect of each round on that ratio of means.
    influence = (values * wanted + raw * sizes - value * totals) / weight
    return mean_interval(influence, **options)


def doubly_robust(
    weights: Tensor,
    earned: Tensor,
    expected: Tensor,
    model: Tensor,
    **options: Unpack[SampleDesign],
) -> Interval:
    """The model's estimate, corrected by its weighted errors on the logged offers.

    Args:
        expected: `[rounds, K]`, each shown item's reward times the model's probability of it.
        model: `[rounds]`, the model's revenue of the new policy's offer.
    """
    errors = _weighted(weights, "earned", earned) - _weighted(weights, "expected", expected)
    model = checks.per_item("model", model, errors.shape, errors.device)
    return mean_interval(model + errors, **options)


def _weighted(weights: Tensor, name: str, values: Tensor) -> Tensor:
    checks.floating("weights", weights, 2)
    given = checks.per_item(name, values, weights.shape, weights.device)
    return (weights * checks.visible(name, given, weights > 0)).sum(-1)
