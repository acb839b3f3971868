"""What costs O(d³), and so is done now and then: new units, a new prior, and answers to alarms."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _constants as constants
from torch_mnlb import _linalg as linalg
from torch_mnlb._constants import ALARMS, LONGEST_GAP
from torch_mnlb._linalg import matvec
from torch_mnlb.estimators.adaptive.filter import Filter
from torch_mnlb.estimators.adaptive.ranges import Revision
from torch_mnlb.estimators.newton import choose


def review(state: Filter, upcoming: Tensor) -> None:
    """For the learners that are due, before they learn the columns `[*batch_shape, n, d+1]`."""
    alarmed = state.alarms > state.alarms.new_tensor(ALARMS)
    due = (state.wait <= 0) | alarmed.any(-1).any(-1) | state.ranges.has_new_column(upcoming)
    if not due.any():
        return
    columns = state.ranges.revise(upcoming, due)
    guesses = state.first_guesses(state.scored)
    spreads = feature_variance(state, ~columns.restarted), _item_variance(state, guesses[..., 1])
    prior = state.prior_for(spreads[0])
    restarted = pad(columns.restarted, (0, state.size - state.dim - 1))
    mean, covariance = _in_new_units(state, columns, restarted, prior)

    # The level starts, or may have jumped.
    jumped = alarmed[..., 0, :].any(-1) | (columns.restarted & columns.had_varied).any(-1)
    doubt = covariance[..., -1, -1] + constants.LEVEL_JUMP * jumped
    covariance[..., -1, -1] = doubt = torch.where(state.answers == 0, guesses[..., 2], doubt)
    mean, covariance = _recentred(state, columns, mean, covariance)

    # The new prior takes the old one's place. The level gets no vaguer than it began.
    change = (prior - state.prior).double() * ~restarted
    precision = change.diag_embed() + torch.cholesky_inverse(linalg.cholesky(covariance))
    precision[..., -1, -1] += (1 / guesses[..., 2] - 1 / doubt).relu()
    root = linalg.inverse_root(precision)
    pulled_back = matvec(root, matvec(root.mT, change * mean))
    # That is a move too. Left out, a short memory would look like drift for good, and stay short.
    momentum = state.momentum - pad(pulled_back[..., :-1], (0, 1)) * (state.rates[..., :1] > 0)

    # Once refuted it stays so, or a level that a sale brings near zero would be pinned there.
    may_lack_intercept = (state.no_intercept()[0] > constants.REFUTED) | (state.answers == 0)
    odds = state.odds * may_lack_intercept * ~state.scored * (state.items.count == 0)
    revised = {
        "mean": mean - pulled_back,
        "momentum": momentum.to(state.momentum),
        "root": root,
        "prior": prior,
        "odds": odds,
        "rates": _rates(state, alarmed),
    }
    revised |= {"variances": torch.stack(spreads, -1), "wait": gap_after(state.answers)}
    if len(state.users) and columns.restarted.any():
        state.users.evidence.masked_fill_(pad(columns.restarted[..., :-1], (0, 1)).tile(2), 0)
    revised["tastes"] = taste_variances(state)
    for name, value in revised.items():
        state.get_buffer(name).copy_(choose(due, value, state.get_buffer(name)))
    state.momentum.masked_fill_(restarted, 0)
    state.alarms.masked_fill_(alarmed.any(-1, keepdim=True), 0)


def gap_after(answers: Tensor) -> Tensor:
    return (answers / 4).clamp(1, LONGEST_GAP)


def feature_variance(state: Filter, counted: Tensor) -> Tensor:
    """The weights' squared size, over how many of them the data have settled (MacKay 1992)."""
    units, dim = state.ranges.units() * counted[..., :-1], state.dim
    settled = (1 - state.prior * state.root.square().sum(-1))[..., :dim].relu() * (units > 0)
    size = (units * state.mean[..., :dim] ** 2).sum(-1)
    guess = constants.GUESS_WEIGHT * state.first_guesses(state.scored)[..., 0]
    low, high = constants.FEATURE_SPREAD_RANGE
    return ((size + guess) / (settled.sum(-1) + constants.GUESS_WEIGHT)).clamp(low**2, high**2)


def _variance_among(
    precision: Tensor, pull: Tensor, guess: Tensor | float, reference: float
) -> Tensor:
    """A squared pull is expected to be h + h²·variance. No well-known id or user decides alone."""
    weight, of_guess = (1 + precision * reference) ** -2, constants.GUESS_WEIGHT / reference**2
    excess = (weight * (pull**2 - precision)).sum(0) + of_guess * guess
    return excess / ((weight * precision**2).sum(0) + of_guess)


def _item_variance(state: Filter, guess: Tensor) -> Tensor:
    precision, pull = state.items.sample(constants.SAMPLED_IDS)[..., :2].unbind(-1)
    low, high = constants.ITEM_SPREAD_RANGE
    return _variance_among(precision, pull, guess, constants.ITEM_REFERENCE).clamp(low**2, high**2)


def taste_variances(state: Filter) -> Tensor:
    units = pad(state.ranges.units(), (0, 1), value=constants.LEVEL_UNIT)
    scale = torch.where(units > 0, 1 / units, 0)
    sampled = constants.SAMPLED_IDS * 64 // max(state.dim, 64)
    precision, pull = state.users.sample(sampled).chunk(2, -1)
    free = precision * scale, pull * scale.sqrt(), constants.TASTE_SPREAD**2
    low, high = constants.TASTE_SPREAD_RANGE
    return scale * _variance_among(*free, constants.TASTE_REFERENCE).clamp(low**2, high**2)


def _in_new_units(
    state: Filter, columns: Revision, restarted: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """θ's mean and covariance, where a column with a new range is as uncertain as at first."""
    mean, root = state.mean.double().clone(), state.root.double() * ~restarted.unsqueeze(-1)
    # Values may have grown by a new unit. Those that shrank may have been wild before.
    mean[..., : state.dim] /= columns.growth[..., :-1].clamp_min(1)
    trust = (1 + mean[..., state.dim]) / columns.growth[..., -1].clamp_min(1) - 1
    mean[..., state.dim] = torch.where(
        restarted[..., state.dim] & (columns.growth[..., -1] <= 1), 0, trust
    )
    return mean, root @ root.mT + torch.where(restarted, 1 / prior, 0).diag_embed()


def _recentred(
    state: Filter, columns: Revision, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The same belief, with the level at the new centres."""
    shear = pad(columns.moved, (0, state.size - state.dim - 1)).double()
    mean[..., -1] += (shear * mean).sum(-1) + columns.moved[..., -1]
    covariance[..., -1, :] += matvec(covariance, shear)
    covariance[..., :, -1] += matvec(covariance, shear)
    # The level starts at the scores. Those that come later must not count the base rate again.
    young = columns.had_varied[..., -1] & (state.answers < constants.YOUNG)
    from_scores = columns.restarted[..., -1] & (young | (state.answers == 0))
    mean[..., -1] = torch.where(from_scores, state.ranges.centre[..., -1], mean[..., -1])
    return mean, covariance


def _rates(state: Filter, alarmed: Tensor) -> Tensor:
    """Forget twice as fast where the last moves go on, and half as fast where they turn back."""
    slowest = 1 / (torch.stack([state.memory, state.clock], -1) + 1)
    slower = state.rates / 2 * (state.rates * (state.clock.unsqueeze(-1) + 1) > 0.5)
    rates = torch.where(alarmed[..., 1:, 1], slower, state.rates)
    rates = torch.where(alarmed[..., 1:, 0], slowest.maximum(2 * state.rates), rates)
    return rates.clamp_max(1 / (state.dim + 2))
