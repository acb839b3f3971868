"""A `Filter` that takes over from a fitted log."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mnlb import _linalg as linalg
from torch_mnlb._arrays import Array
from torch_mnlb.estimators.adaptive.filter import Filter
from torch_mnlb.estimators.adaptive.id_table import IdTable
from torch_mnlb.estimators.adaptive.ranges import FULL_SUPPORT
from torch_mnlb.estimators.adaptive.review import feature_variance, gap_after, taste_variances
from torch_mnlb.estimators.adaptive.score_forms import Reading
from torch_mnlb.model.terms import Terms

_SAMPLED_ROWS = 256  # So many rows are sampled from each part of the log.


class FittedItems(NamedTuple):
    ids: Array
    effects: Tensor
    precisions: Tensor  # What the data say about each, the prior aside.
    spread: float


class FittedUsers(NamedTuple):
    """`[users, d+1]`, for each feature and then the level, about the features' means."""

    ids: Array
    tastes: Tensor
    variances: Tensor
    prior: Tensor  # [d+1]


class LogSummary(NamedTuple):
    """`columns()` gives the logged items' features and score, in parts of `[rows, d+1]`."""

    columns: Callable[[], Iterable[Tensor]]
    reading: Reading
    purchases: float
    items: FittedItems | None
    users: FittedUsers | None


def start_from(
    state: Filter, weight: Tensor, information: Tensor, rounds: int, log: LogSummary
) -> None:
    """`weight` is θ with the intercept for the level, and `information` the fit's Hessian."""
    _take_ranges(state, log)
    state.reader.reading.copy_(state.mean.new_tensor(log.reading))
    for counter in state.clock, state.memory:
        counter.fill_(log.purchases)
    state.wait.copy_(gap_after(state.answers.fill_(rounds)))
    state.odds.zero_()
    # The intercept is the level less what an average item's columns add.
    centre, weight, level = state.ranges.centre, weight.to(state.mean), state.terms.level
    to_raw = linalg.identity(weight).expand_as(state.root).clone()
    to_raw[..., level, :] = state.design(-centre)
    state.mean.copy_(weight)
    state.mean[..., level] = (state.design(centre) * weight).sum(-1)
    state.mean[..., level] += centre[..., state.ranges.terms.score]
    information = to_raw.mT @ information.to(weight) @ to_raw
    guesses = state.first_guesses(state.scored)
    information[..., level, level] += 1 / guesses[..., 2]
    state.variances.copy_(guesses[..., :2])
    for _ in range(3):  # The prior and the weights' spread settle on each other.
        state.prior.copy_(state.prior_for(state.variances[..., 0]))
        state.root.copy_(linalg.inverse_root(information + state.prior.diag_embed()))
        state.variances[..., 0] = feature_variance(state, state.ranges.seen)
    state.tastes.copy_(taste_variances(state))
    if log.items is not None:
        ids, effects, precisions, spread = log.items
        pulls, dates = effects * (precisions + spread**-2), torch.full_like(effects, log.purchases)
        _fill(state.items, ids, torch.stack([precisions, pulls, dates, 0 * effects], -1))
        state.variances[..., 1] = spread**2
    if log.users is not None:
        ids, tastes, variances, prior = log.users
        evidence = torch.cat([1 / variances - 1 / prior, tastes / variances], -1)
        _fill(state.users, ids, evidence.nan_to_num(0))
        state.tastes.copy_(prior)


def _fill(table: IdTable, ids: Array, evidence: Tensor) -> None:
    keys, shape = torch.from_numpy(ids), (*table.batch_shape, len(ids))
    rows = table.register(keys, torch.ones_like(keys, dtype=torch.bool), 0)
    table.write(rows.expand(shape), evidence.to(table.evidence).expand(*shape, -1))


def _take_ranges(state: Filter, log: LogSummary) -> None:
    """Each column's extremes join a sample of rows, so that a rare category is known too."""
    ranges, sample = state.ranges, bytearray()
    # A list of small tensors would fragment the heap, and so hold on to the room of every part.
    for part in log.columns():
        spaced, extremes = part[:: len(part) // _SAMPLED_ROWS + 1], torch.stack(part.aminmax(dim=0))
        sample += torch.cat([spaced, extremes]).double().numpy().tobytes()
    due = torch.ones_like(state.clock, dtype=torch.bool)
    rows = torch.frombuffer(sample, dtype=torch.float64).view(-1, ranges.terms.size)
    rows = rows.to(state.mean).expand(*state.batch_shape, -1, -1)
    ranges.revise(rows, due)
    ranges.sums.zero_()
    for part in log.columns():
        ranges.note(part.to(state.mean).expand(*state.batch_shape, -1, -1))
    ranges.recentre(due.unsqueeze(-1))
    # Until the first review nothing in the log is clipped, so that the agent predicts as the fit.
    furthest = (rows - ranges.centre.unsqueeze(-2)).abs().nan_to_num(0).amax(-2)
    ranges.limit.clamp_min_(furthest * (1 + 1e-9))
    ranges.size.div_(4)  # Offers may favour smaller values than the log had.
    ranges.support.copy_(FULL_SUPPORT * (ranges.spread > 0))


def with_features_added(state: Filter, grown: Filter) -> dict[str, Tensor]:
    """The `state_dict` of `state`, for the new filter `grown`, which has more features."""

    def merged(name: str, own: Terms, theirs: Terms, rank: int = 1) -> Tensor:
        blank, places = grown.get_buffer(name).clone(), torch.tensor(theirs.places_of(own))
        blank[(..., places) if rank == 1 else (..., places[:, None], places)] = known[name]
        return blank

    known, old, new = state.state_dict(), state.terms, grown.terms
    known |= {name: merged(name, old, new) for name in ("mean", "prior", "momentum")}
    known["root"] = merged("root", old, new, rank=2)
    known["tastes"] = merged("tastes", old.personal, new.personal)
    for name in ("centre", "spread", "limit", "size", "support", "sums", "recent"):
        known[f"ranges.{name}"] = merged(f"ranges.{name}", old.measured, new.measured)
    halves = known["users.evidence"].unflatten(-1, (2, -1))
    return known | {"users.evidence": new.personal.convert(halves, old.personal).flatten(-2)}
