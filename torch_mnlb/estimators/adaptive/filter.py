"""One Gaussian belief about all that makes an item sell, and how an answer changes it."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _constants as constants
from torch_mnlb import _linalg as linalg
from torch_mnlb._linalg import matvec
from torch_mnlb._state import Placement, Statistics
from torch_mnlb.estimators.adaptive import format_2
from torch_mnlb.estimators.adaptive.id_table import IdTable
from torch_mnlb.estimators.adaptive.likelihood import PooledRounds
from torch_mnlb.estimators.adaptive.ranges import Ranges
from torch_mnlb.kernels import mirrored


class Effects(NamedTuple):
    """What is believed of some ids now."""

    mean: Tensor
    variance: Tensor
    momentum: Tensor


@mirrored(items=IdTable, users=IdTable, ranges=Ranges)
class Filter(Statistics):
    """θ = (the features' weights, the scores' weight - 1, later slots' effects, similarity, level).

        utility = zᵀθ + the score's deviation + the id's effect + the user's tastes

    z holds the features' and the score's deviations from their centres, which slot the item is in,
    and a 1. So the level is the utility of an average item, and may move while tastes stay.
    Time is counted in purchases, since a visit that buys nothing teaches little.
    """

    items: IdTable  # by id: the data's precision h, (h + the prior's)·mean, their date, momentum
    users: IdTable  # by user: h for each feature and for their own level, and then each pull
    ranges: Ranges
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # S, with SSᵀ the covariance
    prior: Tensor  # [*batch_shape, P]: the share of the precision that is the prior's
    momentum: Tensor  # [*batch_shape, P]: how the mean has moved lately
    variances: Tensor  # [*batch_shape, 2]: the prior's, of the features' sum and of an id's effect
    tastes: Tensor  # [*batch_shape, d+1]: the prior variances of a user's own weights and level
    rates: Tensor  # [*batch_shape, 2]: how fast the weights and the ids' effects are forgotten
    alarms: Tensor  # [*batch_shape, 3, 2]: the evidence for each of `ALARMS`
    odds: Tensor  # the prior odds that there is no intercept
    clock: Tensor  # purchases so far: the mean of those expected and those seen
    memory: Tensor  # how many of them are remembered
    answers: Tensor
    wait: Tensor  # answers until the next review

    def __init__(
        self,
        dim: int,
        slots: int,
        max_ids: int,
        max_users: int,
        outside_option: bool,
        **placement: Unpack[Placement],
    ) -> None:
        super().__init__(**placement)
        self.dim, self.slots, self.size = dim, slots, dim + 3 + max(slots - 1, 0)
        self.items = IdTable(4, max_ids, **self.placement)
        self.users = IdTable(2 * (dim + 1), max_users, **self.placement)
        self.ranges = Ranges(dim + 1, **self.placement)
        none, each = self._zeros(), self._zeros(self.size)
        self._keep(mean=each, momentum=each, clock=none, memory=none, answers=none, wait=none)
        self._keep(rates=self._zeros(2), alarms=self._zeros(3, 2), tastes=self._zeros(dim + 1))
        self._keep(odds=none + constants.NO_INTERCEPT_ODDS * outside_option)
        self._keep(variances=self.first_guesses(none > 0)[..., :2])
        self._keep(prior=self.prior_for(self.variances[..., 0]))
        level = pad(each[..., :-1], (0, 1), value=constants.LEVEL_SPREAD[0] ** -2)
        self._keep(root=(self.prior + level).rsqrt().diag_embed())

    @property
    def weight(self) -> Tensor:
        return self.belief()[0][..., : self.dim]

    @property
    def intercept(self) -> Tensor:
        return self.coefficients()[0][..., -1]

    @property
    def scored(self) -> Tensor:
        return self.ranges.seen[..., -1]

    @property
    def similarity(self) -> Tensor:
        return self.belief()[0][..., -2].clamp(0, constants.MOST_SIMILAR)

    def first_guesses(self, scored: Tensor) -> Tensor:
        """`variances`, and then the level's, before any answer."""
        spreads = constants.FEATURE_SPREAD, constants.ITEM_SPREAD, constants.LEVEL_SPREAD
        without, beside = self.mean.new_tensor(spreads).square().unbind(-1)
        return torch.where(scored.unsqueeze(-1), beside, without)

    def prior_for(self, feature_variance: Tensor) -> Tensor:
        """θ's prior precisions. The level has none to keep up, since it may jump."""
        prior, units = torch.full_like(self.mean, constants.SLOT_SPREAD**-2), self.ranges.units()
        prior[..., : self.dim] = torch.where(units > 0, units / feature_variance.unsqueeze(-1), 1)
        prior[..., self.dim], prior[..., -1] = constants.TRUST_SPREAD**-2, 0
        prior[..., -2] = constants.SIMILARITY_SPREAD**-2
        return prior

    def no_intercept(self) -> tuple[Tensor, Tensor, Tensor]:
        """The chance that the intercept is zero, and if it is not, its mean and its row of S.

        That chance follows from the intercept's density at zero (Savage and Dickey).
        """
        centre = self.ranges.centre.clone()
        centre[..., :-1] *= self.ranges.spread[..., :-1] > 0
        intercept, loading = self._raw_level(centre, self.mean, self.root)
        variance = loading.square().sum(-1)
        density = (
            constants.LEVEL_SPREAD[0] * variance.rsqrt() * (-(intercept**2) / variance / 2).exp()
        )
        return 1 - 1 / (1 + self.odds * density), intercept, loading

    def belief(self) -> tuple[Tensor, Tensor]:
        """θ's mean and root, drawn towards an intercept of zero by the chance that it is so."""
        chance, intercept, loading = self.no_intercept()
        variance = loading.square().sum(-1)
        gain = matvec(self.root, loading) * (chance / variance).unsqueeze(-1)
        mean = self.mean - gain * intercept.unsqueeze(-1)
        return mean, self.root - gain.unsqueeze(-1) * loading.unsqueeze(-2)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """`belief`, with the intercept in place of the level, and without the similarity."""
        mean, root = self.belief()
        mean[..., -2], root[..., -2, :] = self._raw_level(self.ranges.centre, mean, root)
        return mean[..., :-1], root[..., :-1, :]

    def effects(self, rows: Tensor, prior: Tensor) -> Effects:
        """For `rows` `[..., *batch_shape, n]` of the table, which fade towards the `prior`."""
        precision, pull, date, momentum = self.items.read(rows).unbind(-1)
        variance = 1 / (precision + 1 / prior)
        kept = ((date - self.clock.unsqueeze(-1)) * self.rates[..., 1:]).exp()
        return Effects(
            kept * pull * variance, prior + kept**2 * (variance - prior), kept * momentum
        )

    def taste_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances `[..., *batch_shape, n, d+1]`, for `rows` of the table of users."""
        precision, pull = self.users.read(rows).chunk(2, -1)
        variance = self.tastes.unsqueeze(-2) / (1 + self.tastes.unsqueeze(-2) * precision)
        return variance * pull, variance

    def step(self, seen: PooledRounds) -> None:
        """Learn a few rounds at O(nP²), by Laplace's approximation in their n utilities."""
        columns, rows = seen.columns.flatten(-3, -2), seen.rows.flatten(-2)
        self.ranges.note(columns)
        design = self._design(columns, seen.is_open[..., :-1])  # Z
        effects = self.effects(rows, self.variances[..., 1:])
        utilities = matvec(design, self.mean) + design[..., self.dim] + effects.mean
        own = _same(rows) * effects.variance.unsqueeze(-1)  # V, what ids and users add to C
        if seen.users is not None:
            users = seen.users.flatten(-2)
            personal = torch.cat([design[..., : self.dim], design[..., -1:]], -1)
            taste, doubt = self.taste_of(users)
            utilities = utilities + (personal * taste).sum(-1)
            own = own + _same(users) * ((personal * doubt) @ personal.mT)
        similarity = self.mean[..., -2].clamp(0, constants.MOST_SIMILAR)
        nested = seen.nests(utilities, similarity)
        shares = seen.shares(utilities, nested)
        if nested is not None:
            # Only a group's total tells of the similarity. Within it, what seems a weak similarity
            # is mostly an error in the items' own effects.
            design[..., -2] = crowding = nested.crowding.flatten(-2)
            utilities = utilities + crowding * (self.mean[..., -2] - similarity).unsqueeze(-1)
        self._watch(seen, shares, design, effects)

        loadings = design @ self.root  # A = ZS
        covariance = loadings @ loadings.mT + own  # C
        slope, curvature = seen.mode(utilities, covariance, similarity)  # g and W
        move = matvec(self.root, matvec(loadings.mT, slope))  # SAᵀg
        # With FFᵀ = I + WCWᵀ and GGᵀ = I + WVWᵀ, S loses S(F⁻¹WA)ᵀ(F + G)⁻¹WA (Andrews 1968).
        whole, part = (_factor(curvature, matrix) for matrix in (covariance, own))
        left, right = (_solved(f, curvature @ loadings) for f in (whole, whole + part))
        self.root.sub_(self.root @ left.mT @ right)
        self.mean.add_(move)
        self._age(move, ((shares + seen.chosen)[..., :-1]).sum((-1, -2)) / 2, seen.rows.shape[-2])

        # Ids and users keep their marginals, so that the cost does not depend on their number.
        whitened = _solved(whole, curvature)
        self._learn_effects(rows, effects, *_information(rows, design[..., -1:], whitened, slope))
        if seen.users is not None:
            told, pulled = _information(users, personal, whitened, slope)
            (precision, pull), left = self.users.read(users).chunk(2, -1), 1 - doubt * told
            self.users.write(
                users, torch.cat([precision + told / left, (pull + pulled) / left], -1)
            )

    def _learn_effects(self, rows: Tensor, effects: Effects, told: Tensor, pulled: Tensor) -> None:
        left, move = 1 - effects.variance * told.squeeze(-1), effects.variance * pulled.squeeze(-1)
        variance, date = effects.variance * left, self.clock.unsqueeze(-1).expand_as(left)
        precision = 1 / variance - 1 / self.variances[..., 1:]
        pull = (effects.mean + move) / variance
        momentum = effects.momentum * left**constants.MOMENTUM_DECAY + move
        self.items.write(rows, torch.stack([precision, pull, date, momentum], -1))

    def _design(self, columns: Tensor, shown: Tensor) -> Tensor:
        slot = torch.arange(shown.shape[-1], device=self.device).unsqueeze(-1)
        in_slot = slot == torch.arange(1, self.size - self.dim - 2, device=self.device)
        with_level = pad(pad(in_slot, (0, 1)), (0, 1), value=True)  # the similarity lies between
        flags = (with_level & shown.unsqueeze(-1)).flatten(-3, -2)
        return torch.cat([self.ranges.deviations(columns)[0], flags], -1)

    def _watch(self, seen: PooledRounds, shares: Tensor, design: Tensor, effects: Effects) -> None:
        """Page's CUSUM, of the evidence that a move would have predicted these answers better."""
        level = constants.LEVEL_SHIFT * design[..., -1]
        moves = torch.stack([level, matvec(design, self.momentum), effects.momentum]).clamp(-1, 1)
        ratios = seen.log_ratio(shares, torch.stack([moves, -moves], 1))
        self.alarms.add_(ratios.movedim((0, 1), (-2, -1))).relu_()
        self.alarms[..., 1:, 1] *= self.rates > 0  # one cannot forget less than nothing

    def _age(self, move: Tensor, purchases: Tensor, answers: int) -> None:
        """Let time pass. The prior fades with the rest, so the next review comes sooner."""
        fading = self.rates[..., 0] * purchases
        kept = (-fading).exp()
        self.root.div_(kept.sqrt()[..., None, None])
        self.prior.mul_(kept.unsqueeze(-1))
        self.memory.mul_(kept).add_(purchases)
        decay = (-constants.MOMENTUM_DECAY * purchases / (self.memory + 1)).exp()
        self.momentum.mul_(decay.unsqueeze(-1))[..., :-1] += move[..., :-1]
        self.clock.add_(purchases)
        self.answers.add_(answers)
        self.wait.sub_(answers + 2 * constants.LONGEST_GAP * fading)

    def _raw_level(self, centre: Tensor, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the root's row of the utility at `centre` below an average item."""
        axis = pad(pad(-centre, (0, self.size - self.dim - 2)), (0, 1), value=1)
        return (axis * mean).sum(-1) - centre[..., -1], matvec(root.mT, axis)

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, *reports: object
    ) -> None:
        format_2.migrate(state, prefix, self.state_dict())
        super()._load_from_state_dict(state, prefix, *reports)


def _same(rows: Tensor) -> Tensor:
    return (rows.unsqueeze(-1) == rows.unsqueeze(-2)) & (rows > 0).unsqueeze(-1)


def _information(
    rows: Tensor, loadings: Tensor, whitened: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor]:
    """For a number that adds z times itself to the utilities of its row: ‖F⁻¹Wz‖² and zᵀg.

    Its variance v shrinks by v² times the first, and its mean moves by v times the second.
    """
    same = _same(rows).to(slope.dtype)
    told = loadings * ((same * (whitened.mT @ whitened)) @ loadings)
    return same @ told, same @ (loadings * slope.unsqueeze(-1))


def _factor(curvature: Tensor, covariance: Tensor) -> Tensor:
    return linalg.cholesky(linalg.identity(curvature) + curvature @ covariance @ curvature.mT)


def _solved(factor: Tensor, matrix: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, matrix, upper=False)
