"""From format 2 to 3.

Its `Adaptive` kept five learners, of which one led. The filter of format 3 takes over the leader's
belief. Positions and constants here are those of the two formats, and do not follow the library's.
"""

import contextlib
import math

import torch
from torch import Tensor

from torch_mnlb._files import Section, section

_TEXT_SETTINGS = {"max_length": 64, "pooling": "mean", "normalize": True}
_TINY = 1e-6  # This stands for zero, which cannot be divided by.
_FIRST_SPREADS = (1.5, 0.7), (0.5, 0.3)  # Of features and of ids, without scores and with them.
_SIMILARITY_SPREAD, _NO_LIMIT = 0.3, 2e12


def schema(stored: Section) -> Section:
    """A fit's columns of text, with the settings that were not stored."""
    defaults = {"is_image": False, "settings": _TEXT_SETTINGS}
    texts = section(stored, "texts")
    return stored | {"texts": {name: defaults | section(texts, name) for name in texts}}


def config(now: Section, then: Section) -> None:
    encoder, before = (section(part, "encoder") for part in (now, then))
    encoder, before = (section(part, "pretrained") or part for part in (encoder, before))
    if "max_length" in encoder and "max_length" in before and "prefix" not in before:
        encoder |= _TEXT_SETTINGS | {"max_length": encoder["max_length"] or before["max_length"]}


def state(entries: dict[str, Tensor], prefix: str) -> None:
    if f"{(prefix := prefix + 'estimator.')}learners" not in entries:
        return
    keys = [key for key in entries if key.startswith(prefix)]
    # What does not fit together stays as it is, for `load_state_dict` to refuse by name.
    with contextlib.suppress(AttributeError, LookupError, RuntimeError, ValueError):
        new = _converted({key.removeprefix(prefix): entries[key].cpu() for key in keys})
        for key in keys:
            del entries[key]
        entries.update({prefix + name: value for name, value in new.items()})


def _converted(old: dict[str, Tensor]) -> dict[str, Tensor]:
    barred = (old["learners"][0] == 0) & (old["items.count"] > 0)
    leader = (old["losses"] + old["learners"][2]).masked_fill(barred, math.inf).argmin(-1)

    def leading(name: str, axis: int = leader.dim()) -> Tensor:
        before, after = (1,) * (axis - leader.dim()), (1,) * (old[name].dim() - axis)
        index = leader.view(*before, *leader.shape, *after)
        return old[name].take_along_dim(index, axis).squeeze(axis)

    centred, fading = old["learners"][0][leader] > 0, old["learners"][1][leader]
    new = _ranges(old, centred.unsqueeze(-1))
    new |= _belief(old, leading("mean"), leading("root"), centred, new["ranges.centre"])
    # The prior is what the precision holds beyond the data, with the level's share taken out.
    prior = torch.linalg.inv(leading("root") @ leading("root").mT) - leading("information")
    through_level = prior[..., -1] ** 2 / prior[..., -1, -1:]
    new["prior"] = (prior.diagonal(dim1=-2, dim2=-1) - through_level).relu()
    new["prior"][..., -1] = 0
    size, columns = new["mean"].shape[-1], new["ranges.centre"].shape[-1]
    # The similarity is new, and comes before the level.
    spread_out = torch.eye(size + 1, device="cpu")[[*range(size - 1), size]].to(prior)
    new["mean"], new["prior"] = new["mean"] @ spread_out, new["prior"] @ spread_out
    new["root"] = spread_out.T @ new["root"] @ spread_out
    shapes = {"momentum": [size + 1], "wait": [], "alarms": [3, 2], "tastes": [columns]}
    new |= {name: prior.new_zeros([*leader.shape, *shape]) for name, shape in shapes.items()}
    new |= {f"users.{name}": leader.new_zeros(1) for name in ("ids", "touched")}
    new["users.count"] = leader.new_zeros(())
    new["users.evidence"] = prior.new_zeros(1, *leader.shape, 2 * columns)
    new["root"][..., -2, -2], new["prior"][..., -2] = _SIMILARITY_SPREAD, _SIMILARITY_SPREAD**-2

    guesses = new["mean"].new_tensor(_FIRST_SPREADS)[old["scored"].long()] ** 2
    signal, known = leading("signal").unbind(-1)
    (excess, squares) = leading("items.sums").unbind(-1)
    of_items = ((excess + 200 * guesses[..., 1]) / (squares + 200)).clamp(0.01, 9)
    new["variances"] = torch.stack([(signal + 2 * guesses[..., 0]) / (known + 2), of_items], -1)
    precision, pull, date = leading("items.evidence", leader.dim() + 1).unbind(-1)
    kept, now = ((date - old["clock"]) * fading).exp(), old["clock"].expand_as(date)
    new["items.evidence"] = torch.stack([precision * kept, pull * kept, now, 0 * now], -1)
    new["items.evidence"][0] = 0
    new |= {f"items.{name}": old[f"items.{name}"] for name in ("ids", "touched", "count")}

    new.update(clock=old["clock"], memory=old["clock"].minimum(1 / fading), answers=old["count"])
    new["rates"] = torch.stack([fading, fading], -1)
    new["odds"] = 10 * (~centred & (old["score_shift"] == 0)).to(fading)
    new["alarms"][..., 0, 0] = 12.0 * ~centred  # An alarm that rings frees the intercept.
    return new


def _ranges(old: dict[str, Tensor], centred: Tensor) -> dict[str, Tensor]:
    """Nothing is clipped until the first answer, so that predictions stay as they were."""
    count, (total, size, square) = old["count"].unsqueeze(-1), old["moments"].unbind(-2)
    mean = total / count.clamp_min(1)
    centre, squares = old["origin"] + mean, (square - mean * total).relu()
    spread = 1.48 * (square / size).nan_to_num(0)
    spread = torch.where((spread > 0) | centred, spread, centre.abs())  # A constant was learned.
    centre[..., -1] += old["score_shift"]
    sums = torch.stack([count.expand_as(mean), 0 * mean, squares], -2)
    sums[..., -1] *= old["scored"].unsqueeze(-1)
    ranges = {"centre": centre, "spread": spread, "sums": sums, "support": 24.0 * (spread > 0)}
    ranges |= {"size": (centre.abs() + spread) / 4, "limit": torch.full_like(mean, _NO_LIMIT)}
    ranges["recent"] = mean.new_full((*mean.shape[:-1], 128, mean.shape[-1]), _NO_LIMIT)
    ranges["written"] = torch.zeros_like(old["count"], dtype=torch.long)
    ranges["unusual"] = mean.new_zeros(*mean.shape[:-1], 2)
    return {f"ranges.{name}": value for name, value in ranges.items()}


def _belief(
    old: dict[str, Tensor], mean: Tensor, root: Tensor, centred: Tensor, centre: Tensor
) -> dict[str, Tensor]:
    """The old level was the utility at `origin`, but for the score. With no intercept it was 0."""
    columns = centre.shape[-1]
    mean[..., -1] *= centred
    root[..., -1, :] *= torch.where(centred, 1, _TINY).unsqueeze(-1)
    unshifted = centre.clone()
    unshifted[..., -1] -= old["score_shift"]
    moved = unshifted - old["origin"] * centred.unsqueeze(-1)
    mean[..., -1] += (moved * mean[..., :columns]).sum(-1) + unshifted[..., -1]
    root[..., -1, :] += (moved.unsqueeze(-1) * root[..., :columns, :]).sum(-2)
    return {"mean": mean, "root": root}
