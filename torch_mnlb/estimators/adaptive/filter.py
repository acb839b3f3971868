"""How answers change what `Adaptive` believes."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_mnlb import _constants as constants, _linalg as linalg
from torch_mnlb._linalg import matvec
from torch_mnlb.estimators.adaptive.pooled_rounds import PooledRounds
from torch_mnlb.estimators.adaptive.posterior import Effects, Posterior
from torch_mnlb.estimators.adaptive.review import review
from torch_mnlb.model.rounds import Rounds


class Filter(Posterior):
    """A Gaussian filter. Each step is Laplace's approximation in the offered items' utilities."""

    def learn(self, rounds: Rounds) -> None:
        """For rounds that have features only."""
        is_open, design = rounds.offsets == 0, rounds.features
        chosen = (is_open & (rounds.differences == 0).all(-1)).long().argmax(-1)
        columns = self.ranges.columns(design[..., self.terms.features], None, is_open[..., :-1])
        no_ids = torch.zeros_like(is_open[..., :-1], dtype=torch.long)
        chosen = one_hot(chosen, is_open.shape[-1]).to(design)
        self.learn_pooled(PooledRounds(columns, no_ids, is_open, chosen))

    def learn_pooled(self, rounds: PooledRounds) -> None:
        """Learn rounds `[*requests, *batch_shape, ...]`, with a review whenever one is due."""
        for group in rounds.pooled(self.batch_shape):
            review(self, group.columns.flatten(-3, -2))
            self.step(group)

    def step(self, seen: PooledRounds) -> None:
        """Learn a few rounds, with n offered items in all, at a cost of O(nP²)."""
        terms, shown = self.terms, seen.is_open[..., :-1]
        columns, rows = seen.columns.flatten(-3, -2), seen.rows.flatten(-2)
        self.ranges.note(columns)
        slot = torch.arange(shown.shape[-1], device=self.device).repeat(shown.shape[-2])
        design = self.design(self.ranges.deviations(columns)[0], slot)  # Z
        design *= shown.flatten(-2).unsqueeze(-1)
        effects = self.effects(rows, self.variances[..., 1:])
        utilities = matvec(design, self.mean) + design[..., terms.score] + effects.mean
        own = _same(rows) * effects.variance.unsqueeze(-1)  # V, what ids and users add to C
        if seen.users is not None:
            users, personal = seen.users.flatten(-2), terms.personal.convert(design, terms)
            taste, variance = self.taste_of(users)
            utilities = utilities + (personal * taste).sum(-1)
            own = own + _same(users) * ((personal * variance) @ personal.mT)
        unbounded = self.mean[..., terms.similarity]
        similarity = unbounded.clamp(0, constants.MOST_SIMILAR)
        nested = seen.nests(utilities, similarity)
        shares = seen.logit(utilities, nested).probabilities
        if nested is not None:
            # Only a group's total sales tell of the similarity. Choices within a group mostly
            # reflect errors in the items' own effects.
            design[..., terms.similarity] = crowding = nested.crowding.flatten(-2)
            utilities = utilities + crowding * (unbounded - similarity).unsqueeze(-1)
        self._watch(seen, shares, design, effects)

        loadings = design @ self.root  # A = ZS
        covariance = loadings @ loadings.mT + own  # C
        slope, curvature = seen.mode(utilities, covariance, similarity)  # G and W.
        move = matvec(self.root, matvec(loadings.mT, slope))  # SAᵀg
        # With FFᵀ = I + WCWᵀ and GGᵀ = I + WVWᵀ, S loses S(F⁻¹WA)ᵀ(F + G)⁻¹WA (Andrews 1968).
        whole, part = (_factor(curvature, matrix) for matrix in (covariance, own))
        left, right = (_solved(f, curvature @ loadings) for f in (whole, whole + part))
        self.root.sub_(self.root @ left.mT @ right)
        self.mean.add_(move)
        self._age(move, ((shares + seen.chosen)[..., :-1]).sum((-1, -2)) / 2, seen.rows.shape[-2])

        # Ids and users keep only their marginals, so that the cost does not grow with their number.
        whitened, present = _solved(whole, curvature), design[..., terms.spans["level"]]
        self._learn_effects(rows, effects, *_information(rows, present, whitened, slope))
        if seen.users is not None:
            gained, pulled = _information(users, personal, whitened, slope)
            (precision, pull), left = self.users.read(users).chunk(2, -1), 1 - variance * gained
            revised = precision + gained / left, (pull + pulled) / left
            self.users.write(users, torch.cat(revised, -1))

    def _learn_effects(self, rows: Tensor, old: Effects, gained: Tensor, pulled: Tensor) -> None:
        left, move = 1 - old.variance * gained.squeeze(-1), old.variance * pulled.squeeze(-1)
        variance, date = old.variance * left, self.clock.unsqueeze(-1).expand_as(left)
        precision = 1 / variance - 1 / self.variances[..., 1:]
        momentum = old.momentum * left**constants.MOMENTUM_DECAY + move
        evidence = precision, (old.mean + move) / variance, date, momentum
        self.items.write(rows, torch.stack(evidence, -1))

    def _watch(self, seen: PooledRounds, shares: Tensor, design: Tensor, effects: Effects) -> None:
        """Page's CUSUM test: sum the evidence that a move would have predicted answers better."""
        level = constants.LEVEL_SHIFT * design[..., self.terms.level]
        moves = torch.stack([level, matvec(design, self.momentum), effects.momentum]).clamp(-1, 1)
        ratios = seen.log_ratio(shares, torch.stack([moves, -moves], 1))
        self.alarms.add_(ratios.movedim((0, 1), (-2, -1))).relu_()
        self.alarms[..., 1:, 1] *= self.rates > 0  # A rate of zero cannot be lowered.

    def _age(self, move: Tensor, purchases: Tensor, answers: int) -> None:
        """Let time pass. The prior fades with the rest, so the next review comes sooner."""
        fading = self.rates[..., 0] * purchases
        kept = (-fading).exp()
        self.root.div_(kept.sqrt()[..., None, None])
        self.prior.mul_(kept.unsqueeze(-1))
        self.memory.mul_(kept).add_(purchases)
        decay = (-constants.MOMENTUM_DECAY * purchases / (self.memory + 1)).exp()
        self.momentum.mul_(decay.unsqueeze(-1)).add_(move)[..., self.terms.level] = 0
        self.clock.add_(purchases)
        self.answers.add_(answers)
        self.wait.sub_(answers + 2 * constants.LONGEST_GAP * fading)


def _same(rows: Tensor) -> Tensor:
    return (rows.unsqueeze(-1) == rows.unsqueeze(-2)) & (rows > 0).unsqueeze(-1)


def _information(
    rows: Tensor, loadings: Tensor, whitened: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor]:
    """For a number that adds z times itself to the utilities of its row: ‖F⁻¹Wz‖² and zᵀg.

    Its variance v shrinks by v² times the first, and its mean moves by v times the second.
    """
    same = _same(rows).to(slope.dtype)
    gained = loadings * ((same * (whitened.mT @ whitened)) @ loadings)
    return same @ gained, same @ (loadings * slope.unsqueeze(-1))


def _factor(curvature: Tensor, covariance: Tensor) -> Tensor:
    return linalg.cholesky(linalg.identity(curvature) + curvature @ covariance @ curvature.mT)


def _solved(factor: Tensor, matrix: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, matrix, upper=False)
