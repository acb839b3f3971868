"""Format 2 kept five learners, of which one led. A `Filter` takes over the leader's belief."""

import contextlib
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_mnlb._constants import ALARMS, FEATURE_SPREAD, ITEM_SPREAD, SIMILARITY_SPREAD
from torch_mnlb.estimators.adaptive.ranges import DEVIATIONS_A_MEDIAN, FULL_SUPPORT, Ranges

_NO_DOUBT = 1e-6  # stands for zero, which cannot be divided by


def migrate(state: dict[str, Tensor], prefix: str, own: Mapping[str, Tensor]) -> None:
    """Rewrite the entries under `prefix`, if they are of format 2, to be like those in `own`."""
    if f"{prefix}learners" not in state:
        return
    keys = [key for key in state if key.startswith(prefix)]
    # What does not fit together stays as it is, for `load_state_dict` to refuse by name.
    with contextlib.suppress(AttributeError, LookupError, RuntimeError, ValueError):
        new = _converted({key.removeprefix(prefix): state[key].cpu() for key in keys}, own)
        for key in keys:
            del state[key]
        state.update({prefix + name: value for name, value in new.items()})


def _converted(old: dict[str, Tensor], own: Mapping[str, Tensor]) -> dict[str, Tensor]:
    barred = (old["learners"][0] == 0) & (old["items.count"] > 0)
    leader = (old["losses"] + old["learners"][2]).masked_fill(barred, math.inf).argmin(-1)

    def leading(name: str, axis: int = leader.dim()) -> Tensor:
        index = leader.view(
            *(1,) * (axis - leader.dim()), *leader.shape, *(1,) * (old[name].dim() - axis)
        )
        return old[name].take_along_dim(index, axis).squeeze(axis)

    centred, fading = old["learners"][0][leader] > 0, old["learners"][1][leader]
    new = {name: torch.zeros_like(value, device="cpu") for name, value in own.items()}
    new |= _ranges(old, centred.unsqueeze(-1))
    new |= _belief(old, leading("mean"), leading("root"), centred, new["ranges.centre"])
    # The prior is what the precision holds beyond the data, with the level's share taken out.
    prior = torch.linalg.inv(leading("root") @ leading("root").mT) - leading("information")
    through_level = prior[..., -1] ** 2 / prior[..., -1, -1:]
    new["prior"] = (prior.diagonal(dim1=-2, dim2=-1) - through_level).relu()
    new["prior"][..., -1] = 0
    for name in ("mean", "root", "prior"):  # room for the similarity, before the level
        places = torch.arange(new[name].shape[-1])
        places[-1] += 1
        known, new[name] = new[name], torch.zeros_like(own[name], device="cpu")
        new[name][(..., places[:, None], places) if name == "root" else (..., places)] = known
    new["root"][..., -2, -2], new["prior"][..., -2] = SIMILARITY_SPREAD, SIMILARITY_SPREAD**-2

    guesses = new["mean"].new_tensor([FEATURE_SPREAD, ITEM_SPREAD]).T[old["scored"].long()] ** 2
    (size, known) = leading("signal").unbind(-1)
    (excess, squares) = leading("items.sums").unbind(-1)
    of_items = ((excess + 200 * guesses[..., 1]) / (squares + 200)).clamp(0.01, 9)
    new["variances"] = torch.stack([(size + 2 * guesses[..., 0]) / (known + 2), of_items], -1)
    precision, pull, date = leading("items.evidence", leader.dim() + 1).unbind(-1)
    kept, now = ((date - old["clock"]) * fading).exp(), old["clock"].expand_as(date)
    new["items.evidence"] = torch.stack([precision * kept, pull * kept, now, 0 * now], -1)
    new["items.evidence"][0] = 0
    new |= {f"items.{name}": old[f"items.{name}"] for name in ("ids", "touched", "count")}

    new |= {
        "clock": old["clock"],
        "memory": old["clock"].minimum(1 / fading),
        "answers": old["count"],
    }
    new["rates"] = torch.stack([fading, fading], -1)
    new["odds"] = 10 * (~centred & (old["score_shift"] == 0)).to(fading)
    new["alarms"][..., 0, 0] = 2 * ALARMS[0][0] * ~centred  # which frees the intercept
    return new


def _ranges(old: dict[str, Tensor], centred: Tensor) -> dict[str, Tensor]:
    """Nothing is clipped until the first answer, so that predictions stay as they were."""
    count, (total, size, square) = old["count"].unsqueeze(-1), old["moments"].unbind(-2)
    mean = total / count.clamp_min(1)
    centre, squares = old["origin"] + mean, (square - mean * total).relu()
    spread = DEVIATIONS_A_MEDIAN * (square / size).nan_to_num(0)
    spread = torch.where((spread > 0) | centred, spread, centre.abs())  # a constant was learned
    centre[..., -1] += old["score_shift"]
    sums = torch.stack([count.expand_as(mean), 0 * mean, squares], -2)
    sums[..., -1] *= old["scored"].unsqueeze(-1)
    blank = Ranges(mean.shape[-1], batch_shape=mean.shape[:-1], device="cpu", dtype=mean.dtype)
    blank.size.copy_((centre.abs() + spread) / 4)
    known = {
        "centre": centre,
        "spread": spread,
        "sums": sums,
        "support": FULL_SUPPORT * (spread > 0),
    }
    return {f"ranges.{name}": value for name, value in (blank.state_dict() | known).items()}


def _belief(
    old: dict[str, Tensor], mean: Tensor, root: Tensor, centred: Tensor, centre: Tensor
) -> dict[str, Tensor]:
    """The old level was the utility at `origin`, but for the score. With no intercept it was 0."""
    columns = centre.shape[-1]
    mean[..., -1] *= centred
    root[..., -1, :] *= torch.where(centred, 1, _NO_DOUBT).unsqueeze(-1)
    unshifted = centre.clone()
    unshifted[..., -1] -= old["score_shift"]
    moved = unshifted - old["origin"] * centred.unsqueeze(-1)
    mean[..., -1] += (moved * mean[..., :columns]).sum(-1) + unshifted[..., -1]
    root[..., -1, :] += (moved.unsqueeze(-1) * root[..., :columns, :]).sum(-2)
    return {"mean": mean, "root": root}
