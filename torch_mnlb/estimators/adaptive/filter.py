"""How answers change what `Adaptive` believes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_mnlb import _constants as constants, _linalg as linalg
from torch_mnlb._linalg import matvec
from torch_mnlb.estimators.adaptive.favourites import surprises
from torch_mnlb.estimators.adaptive.pooled_rounds import PooledRounds
from torch_mnlb.estimators.adaptive.posterior import Effects, Posterior
from torch_mnlb.estimators.adaptive.review import check_scores, review
from torch_mnlb.estimators.adaptive.wild_rewards import learn_droughts
from torch_mnlb.model import newton
from torch_mnlb.model.rounds import Rounds


class _Expected(NamedTuple):
    """What is believed of the n offered items of a few rounds, before their answers are learned."""

    design: Tensor  # Z
    effects: Effects
    utilities: Tensor
    similarity: Tensor
    shares: Tensor  # [..., rounds, K+1]
    liking: Tensor  # [..., rounds, K], what the users' records with the items add
    loadings: Tensor  # A = ZS
    own: Tensor  # V, what ids and users add to C
    covariance: Tensor  # C, of the utilities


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

    def note_scores(self, deciles: Tensor) -> None:
        """Ahead of their rounds, since they may change how the scores are read."""
        if self.reader.note(deciles.reshape(-1, *self.batch_shape, 3)):
            check_scores(self)

    def learn_pooled(
        self, rounds: PooledRounds, sample: Tensor | None = None, deciles: Tensor | None = None
    ) -> None:
        """Learn rounds `[*requests, *batch_shape, ...]`, with a review whenever one is due."""
        for group in rounds.pooled(self.batch_shape):
            review(self, group.columns.flatten(-3, -2), sample, deciles)
            self.step(group)

    def step(self, seen: PooledRounds) -> None:
        """Learn a few rounds, with n offered items in all, at a cost of O(nP²)."""
        self.ranges.note(seen.columns.flatten(-3, -2))
        before = self._expected(seen)
        self._watch(seen.log_ratio(before.shares, self._moves(before)))
        slope, curvature = seen.mode(before.utilities, before.covariance, before.similarity)
        purchases = (before.shares + seen.chosen)[..., :-1].sum((-1, -2)) / 2
        self._move(seen, before, slope, curvature, purchases, seen.rows.shape[-2])
        self._count_sales(seen, before, 1)

    def revise_pooled(self, rounds: PooledRounds) -> None:
        """Correct rounds that were learned as "nothing", and had a purchase after all.

        The right likelihood is exp(u) times the one that was learned, which only shifts a Gaussian.
        A large shift is damped, since the true belief is narrower on that side than the Gaussian.
        """
        for seen in rounds.pooled(self.batch_shape):
            before, bought = self._expected(seen), seen.chosen[..., :-1].flatten(-2)
            reach = matvec(before.covariance, bought).abs().amax(-1, keepdim=True)
            self._watch((self._moves(before) * bought).sum(-1))
            slope, flat = bought * newton.damping(reach), torch.zeros_like(before.covariance)
            self._move(seen, before, slope, flat, bought.sum(-1) / 2, 0)
            self._count_sales(seen, before, 0)
            # Each purchase also tells of the level. Otherwise a backlog would overshoot.
            loading = self.root[..., self.terms.level, None, :]
            variance = loading.square().sum(-1, keepdim=True)
            kept = (1 + bought.sum(-1)[..., None, None] * variance).rsqrt()
            self.root.sub_(self.root @ loading.mT @ loading * (1 - kept) / variance)

    def _expected(self, seen: PooledRounds) -> _Expected:
        terms, shown = self.terms, seen.is_open[..., :-1]
        columns, rows = seen.columns.flatten(-3, -2), seen.rows.flatten(-2)
        slot = torch.arange(shown.shape[-1], device=self.device).repeat(shown.shape[-2])
        design = self.design(self.ranges.deviations(columns)[0], slot)
        level, pairs = (None if x is None else x.flatten(-2) for x in (seen.level, seen.pairs))
        liking = self.add_request_terms(design, level, pairs)
        design *= shown.flatten(-2).unsqueeze(-1)
        effects = self.effects(rows, self.variances[..., 1:])
        utilities = matvec(design, self.mean) + design[..., terms.score] + effects.mean + liking
        own = _same(rows) * effects.variance.unsqueeze(-1)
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
        loadings = design @ self.root
        spreads = loadings, own, loadings @ loadings.mT + own
        liking = liking + matvec(design[..., terms.favourite], self.mean[..., terms.favourite])
        return _Expected(
            design, effects, utilities, similarity, shares, liking.view_as(shown), *spreads
        )

    def _move(
        self,
        seen: PooledRounds,
        before: _Expected,
        slope: Tensor,
        curvature: Tensor,
        purchases: Tensor,
        answers: int,
    ) -> None:
        """Take in a likelihood with the gradient g, or `slope`, and the Hessian WᵀW."""
        terms, rows, loadings = self.terms, seen.rows.flatten(-2), before.loadings
        move = matvec(self.root, matvec(loadings.mT, slope))  # SAᵀg
        # With FFᵀ = I + WCWᵀ and GGᵀ = I + WVWᵀ, S loses S(F⁻¹WA)ᵀ(F + G)⁻¹WA (Andrews 1968).
        whole, part = (_factor(curvature, matrix) for matrix in (before.covariance, before.own))
        left, right = (_solved(f, curvature @ loadings) for f in (whole, whole + part))
        self.root.sub_(self.root @ left.mT @ right)
        self.mean.add_(move)
        self._age(move, purchases, answers)

        # Ids and users keep only their marginals, so that the cost does not grow with their number.
        whitened, present = _solved(whole, curvature), before.design[..., terms.spans["level"]]
        self._learn_effects(rows, before.effects, *_information(rows, present, whitened, slope))
        if seen.users is not None:
            users, personal = seen.users.flatten(-2), terms.personal.convert(before.design, terms)
            gained, pulled = _information(users, personal, whitened, slope)
            precision, pull = self.users.read(users).chunk(2, -1)
            left = 1 - self.taste_of(users)[1] * gained
            revised = precision + gained / left, (pull + pulled) / left
            self.users.write(users, torch.cat(revised, -1))

    def _count_sales(self, seen: PooledRounds, before: _Expected, visits: int) -> None:
        """By pair and by band of wild rewards. With no new `visits`, it is a revision."""
        sold, shares = seen.chosen[..., :-1], before.shares[..., :-1]
        if seen.wild_rewards is not None:
            learn_droughts(self.droughts, seen.wild_rewards, visits * shares, sold)
        if seen.pairs is not None:  # A pair's record is against what anyone would have bought.
            expected = before.shares * pad(-before.liking, (0, 1)).exp()
            expected = expected[..., :-1] / expected.sum(-1, keepdim=True)
            counts = surprises(sold, expected) - (1 - visits) * surprises(0 * sold, expected)
            self.pairs.add(seen.pairs.flatten(-2), counts.flatten(-3, -2))

    def _learn_effects(self, rows: Tensor, old: Effects, gained: Tensor, pulled: Tensor) -> None:
        left, move = 1 - old.variance * gained.squeeze(-1), old.variance * pulled.squeeze(-1)
        variance, date = old.variance * left, self.clock.unsqueeze(-1).expand_as(left)
        precision = 1 / variance - 1 / self.variances[..., 1:]
        momentum = old.momentum * left**constants.MOMENTUM_DECAY + move
        evidence = precision, (old.mean + move) / variance, date, momentum
        self.items.write(rows, torch.stack(evidence, -1))

    def _moves(self, before: _Expected) -> Tensor:
        """`[3, 2, *batch_shape, n]`: the moves of the utilities that `ALARMS` look out for."""
        level = constants.LEVEL_SHIFT * before.design[..., self.terms.level]
        moves = torch.stack([level, matvec(before.design, self.momentum), before.effects.momentum])
        return torch.stack([moves, -moves], 1).clamp(-1, 1)

    def _watch(self, ratios: Tensor) -> None:
        """Page's CUSUM test: sum the evidence `[3, 2, ...]` for each of the moves."""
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
        self.momentum.mul_(decay.unsqueeze(-1)).add_(move)
        # The level has its own alarm, and one heavy buyer can keep the favourites' weights moving.
        self.momentum[..., self.terms.level] = self.momentum[..., self.terms.favourite] = 0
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
