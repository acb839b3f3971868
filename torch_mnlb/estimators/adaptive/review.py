"""What costs O(d³), and so is done now and then: new units, a new prior, and answers to alarms."""

import torch
from torch import Tensor

from torch_mnlb import _constants as constants, _linalg as linalg
from torch_mnlb._constants import ALARMS, LONGEST_GAP
from torch_mnlb._linalg import choose, matvec
from torch_mnlb.estimators.adaptive.posterior import Posterior
from torch_mnlb.estimators.adaptive.ranges import Revision, discounted
from torch_mnlb.estimators.adaptive.score_reader import level_of

_DROUGHT_KEPT = 0.998  # Droughts fade, so that an item that was not for sale gets another chance.


def review(
    state: Posterior, upcoming: Tensor, sample: Tensor | None, deciles: Tensor | None
) -> None:
    """For the learners that are due, before they learn the columns `[*batch_shape, n, d+1]`.

    The `sample` and the scores' `deciles` are the offers' own, and tell of the other candidates.
    """
    alarmed = state.alarms > state.alarms.new_tensor(ALARMS)
    due = (state.wait <= 0) | alarmed.any(-1).any(-1) | state.ranges.has_new_column(upcoming)
    if not due.any():
        return
    terms, level = state.terms, state.terms.level
    columns = state.ranges.revise(upcoming, due, state.sampled(sample, deciles))
    guesses = state.first_guesses(state.scored)
    spreads = feature_variance(state, ~columns.restarted), _item_variance(state, guesses[..., 1])
    prior = state.prior_for(spreads[0])
    restarted = terms.convert(columns.restarted, terms.measured)
    restarted[..., terms.score_level] = restarted[..., terms.score]
    mean, covariance = _in_new_units(state, columns, restarted, prior)

    # The level's variance is set at the first answer, and widened where the level may have jumped.
    jumped = alarmed[..., 0, :].any(-1) | (columns.restarted & columns.had_varied).any(-1)
    variance = covariance[..., level, level] + constants.LEVEL_JUMP * jumped
    variance = torch.where(state.answers == 0, guesses[..., 2], variance)
    covariance[..., level, level] = variance
    mean, covariance = _recentred(state, columns, mean, covariance)

    # The new prior takes the old one's place. The level gets no vaguer than it began.
    change = (prior - state.prior).double() * ~restarted
    precision = change.diag_embed() + torch.cholesky_inverse(linalg.cholesky(covariance))
    precision[..., level, level] += (1 / guesses[..., 2] - 1 / variance).relu()
    root = linalg.inverse_root(precision)
    pulled_back = matvec(root, matvec(root.mT, change * mean))
    # The prior's pull counts as momentum too. Otherwise a short memory would always look like
    # drift, and would never grow again.
    momentum = state.momentum - pulled_back * (state.rates[..., :1] > 0)
    momentum[..., level] = momentum[..., terms.favourite] = 0

    # "No intercept" stays refuted, or a level that a sale brings near zero would be pinned there.
    may_lack_intercept = (state.no_intercept()[0] > constants.REFUTED) | (state.answers == 0)
    odds = state.odds * may_lack_intercept * ~state.scored * (state.items.count == 0)
    revised = {"mean": mean - pulled_back, "momentum": momentum.to(state.momentum), "root": root}
    revised |= {"prior": prior, "odds": odds, "rates": _rates(state, alarmed)}
    revised |= {"variances": torch.stack(spreads, -1), "wait": gap_after(state.answers)}
    if len(state.users) and columns.restarted.any():
        # A user's taste for a feature was learned in its old unit, and is wrong in the new one.
        outdated = terms.personal.convert(columns.restarted, terms.measured)
        state.users.evidence.masked_fill_(outdated.tile(2), 0)
    revised["tastes"] = taste_variances(state)
    for name, value in revised.items():
        state.get_buffer(name).copy_(choose(due, value, state.get_buffer(name)))
    state.momentum.masked_fill_(restarted, 0)
    state.droughts.mul_(torch.where(due, _DROUGHT_KEPT, 1.0).unsqueeze(-1))
    state.alarms.masked_fill_(alarmed.any(-1, keepdim=True), 0)


def check_scores(state: Posterior) -> None:
    """Where the scores have another form, their weight is learned anew, and the level may jump."""
    terms, misread = state.terms, state.reader.reading.clone()
    overturned = state.reader.check(state.scored, state.answers, state.mean[..., terms.level])
    if overturned.any():
        # The level may have grown wild, offset by the weight of the misread requests' level. That
        # weight now goes, so the level takes over what it added.
        levels = level_of(misread.unsqueeze(-2), state.reader.recent).squeeze(-1)
        levels = discounted(levels, state.ranges.limit[..., state.ranges.terms.score, None])
        added = state.mean[..., terms.score_level] * levels.mean(-1)
        state.mean[..., terms.level] += added.where(overturned, 0)
        state.ranges.forget_scores(overturned)  # This calls for a review, too.
        for term in terms.score, terms.score_level:
            state.mean[..., term].masked_fill_(overturned, 0)
        state.alarms[..., 0, 0].add_(2 * ALARMS[0][0] * overturned)
        # The first scores may have been wild, and then the level starts again from the new ones.
        state.answers.masked_fill_(overturned & (state.answers < constants.YOUNG), 0)


def gap_after(answers: Tensor) -> Tensor:
    return (answers / 4).clamp(1, LONGEST_GAP)


def feature_variance(state: Posterior, counted: Tensor) -> Tensor:
    """The weights' squared size, over how many of them the data have settled (MacKay 1992)."""
    features = state.terms.features
    units = state.ranges.units() * counted[..., features]
    settled = (1 - state.prior * state.root.square().sum(-1))[..., features].relu() * (units > 0)
    size = (units * state.mean[..., features] ** 2).sum(-1)
    guess = constants.GUESS_WEIGHT * state.first_guesses(state.scored)[..., 0]
    low, high = constants.FEATURE_SPREAD_RANGE
    return ((size + guess) / (settled.sum(-1) + constants.GUESS_WEIGHT)).clamp(low**2, high**2)


def _variance_among(
    precision: Tensor, pull: Tensor, guess: Tensor | float, reference: float
) -> Tensor:
    """The variance among ids or users, from each one's `precision` h and `pull`.

    A squared pull has the mean h + h²·variance. The weights are the best ones at the `reference`
    variance, and keep a well-known id or user from deciding alone.
    """
    weight, of_guess = (1 + precision * reference) ** -2, constants.GUESS_WEIGHT / reference**2
    excess = (weight * (pull**2 - precision)).sum(0) + of_guess * guess
    return excess / ((weight * precision**2).sum(0) + of_guess)


def _item_variance(state: Posterior, guess: Tensor) -> Tensor:
    precision, pull = state.items.sample(constants.SAMPLED_IDS)[..., :2].unbind(-1)
    low, high = constants.ITEM_SPREAD_RANGE
    return _variance_among(precision, pull, guess, constants.ITEM_REFERENCE).clamp(low**2, high**2)


def taste_variances(state: Posterior) -> Tensor:
    units = state.ranges.units()
    units = state.terms.personal.vector(units, features=units, level=constants.LEVEL_UNIT)
    scale = torch.where(units > 0, 1 / units, 0)
    sampled = constants.SAMPLED_IDS * 64 // max(state.dim, 64)
    precision, pull = state.users.sample(sampled).chunk(2, -1)
    free = precision * scale, pull * scale.sqrt(), constants.TASTE_SPREAD**2
    low, high = constants.TASTE_SPREAD_RANGE
    return scale * _variance_among(*free, constants.TASTE_REFERENCE).clamp(low**2, high**2)


def _in_new_units(
    state: Posterior, columns: Revision, restarted: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """θ's mean and covariance, where a column with a new range is as uncertain as at first."""
    mean, root = state.mean.double().clone(), state.root.double() * ~restarted.unsqueeze(-1)
    # Values may have grown by a new unit. Those that shrank may have been wild before.
    terms = state.terms
    mean[..., terms.features] /= columns.growth[..., terms.features].clamp_min(1)
    # The reader sees to the scores' units, so their weights go back to the prior's mean. The level
    # stays, unlike in `check_scores`, since what the two added to a shifted request cancels out.
    for term in terms.score, terms.score_level:
        mean[..., term].masked_fill_(restarted[..., term], 0)
    return mean, root @ root.mT + torch.where(restarted, 1 / prior, 0).diag_embed()


def _recentred(
    state: Posterior, columns: Revision, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The same belief, with the level at the new centres."""
    level, score = state.terms.level, state.ranges.terms.score
    shear = state.terms.convert(columns.moved, state.ranges.terms).double()
    mean[..., level] += (shear * mean).sum(-1) + columns.moved[..., score]
    covariance[..., level, :] += matvec(covariance, shear)
    covariance[..., :, level] += matvec(covariance, shear)
    # The level starts at the scores. Those that come later must not count the base rate again.
    young = columns.had_varied[..., score] & (state.answers < constants.YOUNG)
    from_scores = columns.restarted[..., score] & (young | (state.answers == 0))
    mean[..., level] = torch.where(from_scores, state.ranges.centre[..., score], mean[..., level])
    return mean, covariance


def _rates(state: Posterior, alarmed: Tensor) -> Tensor:
    """Forget twice as fast where the last moves go on, and half as fast where they turn back."""
    slowest = 1 / (torch.stack([state.memory, state.clock], -1) + 1)
    slower = state.rates / 2 * (state.rates * (state.clock.unsqueeze(-1) + 1) > 0.5)
    rates = torch.where(alarmed[..., 1:, 1], slower, state.rates)
    rates = torch.where(alarmed[..., 1:, 0], slowest.maximum(2 * state.rates), rates)
    return rates.clamp_max(1 / (state.dim + 2))
