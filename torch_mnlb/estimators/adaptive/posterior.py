"""What `Adaptive` believes: one Gaussian over θ, and a Gaussian for each id and each user."""

import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torch_mnlb import _constants as constants
from torch_mnlb._linalg import matvec
from torch_mnlb._state import Placement
from torch_mnlb.estimators.adaptive.favourites import PairTable, favourite_terms
from torch_mnlb.estimators.adaptive.id_table import IdTable
from torch_mnlb.estimators.adaptive.ranges import Ranges, discounted
from torch_mnlb.estimators.adaptive.score_reader import ScoreReader, as_logits, level_of
from torch_mnlb.estimators.base import Estimator
from torch_mnlb.model.terms import Terms


class Effects(NamedTuple):
    """What is believed of some ids now. `momentum` is how their means have moved lately."""

    mean: Tensor
    variance: Tensor
    momentum: Tensor


class Columns(NamedTuple):
    """The measured terms of some items, with their scores read as logits."""

    values: Tensor  # [..., N, d+1], with NaN for what is unknown or not shown
    level: Tensor | None  # [..., 1], of the scores of their request


class Posterior(Estimator):
    """The state of a `Filter`, and what can be read from it. θ has all the `model.terms`.

    Features and scores enter the design less their means. So the level is the utility of an average
    item, and may move while tastes stay. Time is counted in purchases, since a visit that buys
    nothing teaches little.
    """

    items: IdTable  # By id: the data's precision, the mean over its variance, their date, momentum.
    users: IdTable  # By user: the first two of those, each for all of `terms.personal`.
    pairs: PairTable
    ranges: Ranges
    reader: ScoreReader
    droughts: Tensor  # [*batch_shape, bands], of wild rewards
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # S, with SSᵀ the covariance
    prior: Tensor  # [*batch_shape, P]: the share of the precision that is the prior's
    momentum: Tensor  # [*batch_shape, P]: how the mean has moved lately
    variances: Tensor  # [*batch_shape, 2]: the prior's, of the features' sum and of an id's effect
    tastes: Tensor  # [*batch_shape, d+1]: the prior variances of a user's own weights and level
    rates: Tensor  # [*batch_shape, 2]: how fast the weights and the ids' effects are forgotten
    alarms: Tensor  # [*batch_shape, 3, 2]: the evidence for each of `ALARMS`
    odds: Tensor  # The prior odds that there is no intercept.
    clock: Tensor  # Purchases so far: the mean of those expected and those seen.
    memory: Tensor  # How many of them are remembered.
    answers: Tensor
    wait: Tensor  # Answers until the next review.

    def __init__(
        self,
        dim: int,
        slots: int,
        limits: tuple[int, int, int],
        outside_option: bool,
        **placement: Unpack[Placement],
    ) -> None:
        """`limits` are the most ids, users and pairs that are remembered."""
        max_ids, max_users, max_pairs = limits
        super().__init__(dim, intercept=True, **placement)
        del self._buffers["weight"]  # Here it is derived from `mean`.
        self.slots, self.outside_option = slots, outside_option
        self.terms = terms = Terms.of(dim, slots=slots).changed(favourite=3)
        self.items = IdTable(4, max_ids, **self.placement)
        self.users = IdTable(2 * terms.personal.size, max_users, **self.placement)
        self.pairs = PairTable(max_pairs, **self.placement)
        self.ranges = Ranges(terms.measured, **self.placement)
        self.reader = ScoreReader(**self.placement)
        none, each = self._zeros(), self._zeros(terms.size)
        self._keep(mean=each, momentum=each, clock=none, memory=none, answers=none, wait=none)
        self._keep(rates=self._zeros(2), alarms=self._zeros(3, 2))
        self._keep(tastes=self._zeros(terms.personal.size), droughts=self._zeros(constants.BANDS))
        self._keep(odds=none + constants.NO_INTERCEPT_ODDS * outside_option)
        self._keep(variances=self.first_guesses(none > 0)[..., :2])
        self._keep(prior=self.prior_for(self.variances[..., 0]))
        level = terms.vector(each, level=constants.LEVEL_SPREAD[0] ** -2)
        self._keep(root=(self.prior + level).rsqrt().diag_embed())

    @property
    def weight(self) -> Tensor:
        """The features' weights alone. `estimate` has all terms."""
        return self.belief()[0][..., self.terms.features]

    @property
    def hessian(self) -> Tensor:
        root = self.covariance_root()
        return torch.linalg.pinv(root @ root.mT, hermitian=True)

    @property
    def scored(self) -> Tensor:
        return self.ranges.seen[..., self.ranges.terms.score]

    @property
    def similarity(self) -> Tensor:
        return self.belief()[0][..., self.terms.similarity].clamp(0, constants.MOST_SIMILAR)

    def estimate(self) -> Tensor:
        """The mean of `belief`, with the intercept in place of the level."""
        mean = self.belief()[0]
        mean[..., self.terms.level] = self._intercept(self.ranges.centre, mean)[0]
        return mean

    def covariance_root(self) -> Tensor:
        mean, root = self.belief()
        row = self._intercept(self.ranges.centre, mean)[1]
        root[..., self.terms.level, :] = matvec(root.mT, row)
        return root

    def columns(
        self,
        features: Tensor,
        scores: Tensor | None,
        deciles: Tensor | None,
        shown: Tensor,
        readings: Tensor | None = None,
    ) -> Columns:
        """`deciles` are those of the `scores` of the whole request."""
        if scores is None or deciles is None:
            return Columns(self.ranges.columns(features, None, shown), None)
        readings = self.reader.for_requests(deciles, self.scored) if readings is None else readings
        logits = as_logits(readings, scores.to(self.dtype))
        return Columns(self.ranges.columns(features, logits, shown), level_of(readings, deciles))

    def sampled(self, features: Tensor | None, deciles: Tensor | None) -> Tensor:
        """Columns `[*batch_shape, n, d+1]` of candidates, from the first of some offers.

        The `features` are their `sample`, and the `deciles` stand for their scores.
        """

        def first(values: Tensor, inner: int) -> Tensor:
            own = values.detach()[(0,) * (values.dim() - inner - len(self.batch_shape))]
            own = own.to(self.mean)
            return own.where(own.abs() <= constants.MAX_MAGNITUDE, math.nan)

        measured = self.ranges.terms
        rows = [unknown := self.mean.new_full((*self.batch_shape, 3, measured.size), math.nan)]
        if deciles is not None:
            unknown[..., measured.score] = as_logits(self.reader.reading, first(deciles, 1))
        if features is not None:
            rows.append(measured.design(first(features, 2), math.nan))
        return torch.cat(rows, -2)

    def design(self, deviations: Tensor, slot: Tensor | None = None) -> Tensor:
        """Rows z, from the `Ranges.deviations` of the items' features and scores."""
        measured = self.ranges.terms
        features, score = deviations[..., measured.features], deviations[..., measured.score]
        return self.terms.design(features, score, slot)

    def add_request_terms(
        self, design: Tensor, level: Tensor | None, pairs: Tensor | None
    ) -> Tensor:
        """Fill in the `level` of the items' requests, and the user's record in rows of `pairs`.

        Returns what those records add to the utilities besides.
        """
        if level is not None:
            limit = self.ranges.limit[..., self.ranges.terms.score, None]
            design[..., self.terms.score_level] = discounted(level, limit)
        if pairs is None:
            return design.new_zeros(design.shape[:-1])
        offsets, design[..., self.terms.favourite] = favourite_terms(self.pairs.read(pairs))
        return offsets

    def first_guesses(self, scored: Tensor) -> Tensor:
        """The prior variances before any answer: the two `variances`, and then the level's."""
        spreads = constants.FEATURE_SPREAD, constants.ITEM_SPREAD, constants.LEVEL_SPREAD
        without, beside = self.mean.new_tensor(spreads).square().unbind(-1)
        tells = torch.stack([scored, scored, scored & self.reader.is_calibrated], -1)
        return torch.where(tells, beside, without)

    def prior_for(self, feature_variance: Tensor) -> Tensor:
        """θ's prior precisions. The level has none, since it may jump at any time."""
        units, trust = self.ranges.units(), self.reader.trust_spread() ** 2
        # The prior gives way where the data insist on another weight, as a heavy-tailed one would.
        widened = trust.maximum(self.mean[..., self.terms.score] ** 2 / 2)
        return self.terms.vector(
            self.mean,
            features=torch.where(units > 0, units / feature_variance.unsqueeze(-1), 1),
            score=1 / widened,
            score_level=1 / (widened + constants.SCORE_LEVEL_SPREAD**2),
            favourite=units.new_tensor(constants.FAVOURITE_SPREADS) ** -2,
            slots=constants.SLOT_SPREAD**-2,
            similarity=constants.SIMILARITY_SPREAD**-2,
        )

    def no_intercept(self) -> tuple[Tensor, Tensor, Tensor]:
        """The chance that the intercept is zero, and if it is not, its mean and its row of S.

        That chance follows from the intercept's density at zero (Savage and Dickey).
        """
        centre, features = self.ranges.centre.clone(), self.ranges.terms.features
        centre[..., features] *= self.ranges.spread[..., features] > 0
        intercept, row = self._intercept(centre, self.mean)
        loading = matvec(self.root.mT, row)
        variance = loading.square().sum(-1)
        density = variance.rsqrt() * (-(intercept**2) / variance / 2).exp()
        return 1 - 1 / (1 + self.odds * constants.LEVEL_SPREAD[0] * density), intercept, loading

    def belief(self) -> tuple[Tensor, Tensor]:
        """θ's mean and root, drawn towards an intercept of zero by the chance that it is so."""
        chance, intercept, loading = self.no_intercept()
        variance = loading.square().sum(-1)
        gain = matvec(self.root, loading) * (chance / variance).unsqueeze(-1)
        mean = self.mean - gain * intercept.unsqueeze(-1)
        return mean, self.root - gain.unsqueeze(-1) * loading.unsqueeze(-2)

    def effects(self, rows: Tensor, prior: Tensor) -> Effects:
        """For `rows` `[..., *batch_shape, n]` of the table, which fade towards the `prior`."""
        precision, pull, date, momentum = self.items.read(rows).unbind(-1)
        variance = 1 / (precision + 1 / prior)
        kept = ((date - self.clock.unsqueeze(-1)) * self.rates[..., 1:]).exp()
        faded = prior + kept**2 * (variance - prior)
        return Effects(kept * pull * variance, faded, kept * momentum)

    def taste_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances `[..., *batch_shape, n, d+1]`, for `rows` of the table of users."""
        precision, pull = self.users.read(rows).chunk(2, -1)
        variance = self.tastes.unsqueeze(-2) / (1 + self.tastes.unsqueeze(-2) * precision)
        return variance * pull, variance

    def _intercept(self, centre: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The utility of an item whose features and score are zero, and its row of the design."""
        row = self.design(-centre)
        return (row * mean).sum(-1) - centre[..., self.ranges.terms.score], row
