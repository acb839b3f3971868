"""Learners with and without an intercept and forgetting. All learn; the best predictor acts."""

import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_mnlb._state import Placement, Statistics
from torch_mnlb.estimators.adaptive import constants
from torch_mnlb.estimators.adaptive.item_effects import ItemEffects
from torch_mnlb.estimators.adaptive.newton import Evidence, posterior_mode
from torch_mnlb.estimators.adaptive.scales import Moments, first_shown
from torch_mnlb.estimators.newton import choose
from torch_mnlb.functional import linalg
from torch_mnlb.functional.linalg import matvec
from torch_mnlb.kernels import mirrored


class Posterior(NamedTuple):
    """The leader's view of a request: utilities are `offsets + design·θ` plus the items' noise."""

    design: Tensor  # [..., N, P]
    offsets: Tensor  # [..., N]
    variances: Tensor  # [..., N]
    mean: Tensor  # [*batch_shape, P]
    root: Tensor  # [*batch_shape, P, P]


@mirrored(items=ItemEffects)
class Ensemble(Statistics):
    """Gaussian posteriors over θ = (feature weights, the scores' weight - 1, slot effects, level).

    The data's `information` and `pull` are kept apart from the prior, which is rebuilt at every
    step from the features' scales. A learner with an intercept sees features less their `origin`.
    """

    items: ItemEffects
    mean: Tensor  # [*batch_shape, learners, P]
    root: Tensor  # root @ rootᵀ is the covariance
    information: Tensor
    pull: Tensor
    signal: Tensor  # [*batch_shape, learners, 2]: the weights' squared size, and how many are known
    losses: Tensor  # recent predictive losses, less the least
    clock: Tensor  # purchases so far: the mean of those expected and those seen
    origin: Tensor  # [*batch_shape, d+1], of the features and the score
    count: Tensor  # offered items so far
    moments: Tensor  # [*batch_shape, 3, d+1]
    scored: Tensor  # whether any answered offer had scores
    score_shift: Tensor
    learners: Tensor  # [3, learners]: whether it has an intercept, its fading and its handicap

    def __init__(self, dim: int, slots: int, max_ids: int, **placement: Unpack[Placement]) -> None:
        super().__init__(**placement)
        # The first slot is the yardstick of the others, so it has no effect of its own.
        self.dim, self.slots, self.size = dim, slots, dim + 2 + max(slots - 1, 0)
        learners = len(constants.MEMORY)
        self.items = ItemEffects(learners, max_ids, **self.placement)
        self._keep(
            mean=self._zeros(learners, self.size),
            root=self._zeros(learners, self.size, self.size),
            information=self._zeros(learners, self.size, self.size),
            pull=self._zeros(learners, self.size),
            signal=self._zeros(learners, 2),
            losses=self._zeros(learners),
            clock=self._zeros(),
            origin=self._zeros(dim + 1),
            count=self._zeros(),
            moments=self._zeros(3, dim + 1),
            scored=self._zeros(dtype=torch.bool),
            score_shift=self._zeros(),
        )
        fading = [1 / memory for memory in constants.MEMORY]
        self._keep(
            learners=self.mean.new_tensor([constants.HAS_INTERCEPT, fading, constants.HANDICAP])
        )
        self.root.copy_(linalg.inverse_root(self.prior()))

    @property
    def has_intercept(self) -> Tensor:
        return self.learners[0]

    @property
    def fading(self) -> Tensor:
        """What each learner forgets for each purchase."""
        return self.learners[1]

    @property
    def leader(self) -> Tensor:
        # Without an intercept, a new id would be taken for as good as nothing, not as the others.
        barred = (self.has_intercept == 0) & (self.items.count > 0)
        return (self.losses + self.learners[2]).masked_fill(barred, math.inf).argmin(-1)

    def of_leader(self, values: Tensor) -> Tensor:
        """The leader's part of `[*batch_shape, learners, ...]`."""
        axis = len(self.batch_shape)
        index = self.leader.view(*self.batch_shape, *(1,) * (values.dim() - axis))
        return values.take_along_dim(index, axis).squeeze(axis)

    @property
    def weight(self) -> Tensor:
        return self.of_leader(self.mean)[..., : self.dim]

    @property
    def intercept(self) -> Tensor:
        mean = self.of_leader(self.mean)
        level = mean[..., -1] - (mean[..., : self.dim + 1] * self.origin).sum(-1)
        shift = (1 + mean[..., self.dim]) * self.score_shift
        return level * self.has_intercept[self.leader] - shift

    def to_raw(self) -> Tensor:
        """Each learner's matrix from θ to the same with the intercept in place of the level."""
        matrix = linalg.identity(self.mean).expand_as(self.root).clone()
        matrix[..., -1, : self.dim + 1] = -self.origin.unsqueeze(-2)
        matrix[..., -1, :] *= self.has_intercept.unsqueeze(-1)
        return matrix

    def slot_effects(self, theta: Tensor) -> Tensor:
        return pad(theta[..., self.dim + 1 : -1], (1, 0))

    def posterior(
        self, features: Tensor, shown: Tensor, scores: Tensor | None, ids: Tensor | None
    ) -> Posterior:
        """What the leader believes of candidates `[..., N, d]`, in their first slot."""
        scored = self.scored | (scores is not None)
        scores = self._usable(scores, shown)
        columns = torch.cat([features.to(self.dtype), scores.unsqueeze(-1)], -1)
        fresh = (self.count == 0).unsqueeze(-1)
        origin = torch.where(fresh, first_shown(columns, shown), self.origin)
        shifted = torch.where(shown.unsqueeze(-1), columns - origin.unsqueeze(-2), 0)
        centred = self.has_intercept[self.leader].unsqueeze(-1)
        design = shifted + (origin * (1 - centred)).unsqueeze(-2)
        # A feature that has never varied has a weight of unit variance, and no unit yet. This
        # request gives it one, which is how a newcomer gets explored.
        here = _of_features(Moments.of(shifted, shown)).scales(origin[..., :-1], centred > 0)
        spread = self.of_leader(self._feature_variance(scored)).unsqueeze(-1)
        unit = torch.where(here > 0, spread / here, 0).sqrt()
        unit = torch.where(self.of_leader(self.scales()) > 0, 1, unit)
        design = pad(
            design * pad(unit, (0, 1), value=1).unsqueeze(-2), (0, self.size - self.dim - 1)
        )
        design[..., -1] = centred
        effects, variances = torch.zeros_like(scores), torch.zeros_like(scores)
        if ids is not None:
            effects, variances = self.item_effects(ids, scored)
        mean, root = self.of_leader(self.mean), self.of_leader(self.root)
        return Posterior(design, scores + effects, variances, mean, root)

    def learnable(self, scored: Tensor) -> tuple[Tensor, Tensor]:
        """The shares `[*batch_shape, 1]` of the weights' and of an id's doubt to explore.

        It is what as many purchases again could clear up. Early on that is little, and so it is for
        an id among many that seldom sell.
        """
        purchases = self.clock + 1
        weights = self.of_leader(self._feature_variance(scored)) * purchases / max(self.dim, 1)
        items = self.of_leader(self._item_variance(scored)) * purchases / max(len(self.items), 1)
        first, second = ((x / (1 + x)).sqrt().unsqueeze(-1) for x in (weights, items))
        return first, second

    def item_effects(self, ids: Tensor, scored: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's means and variances for `ids` `[..., *batch_shape, N]`."""
        leader, runs = self.leader.unsqueeze(-1), self._runs().unsqueeze(-1)
        table = self.items.evidence.view(len(self.items.ids), -1, len(self.fading), 3)
        precision, pull = _faded(
            table[self.items.rows(ids), runs, leader], self.clock.unsqueeze(-1), self.fading[leader]
        )
        variance = 1 / (precision + 1 / self.of_leader(self._item_variance(scored)).unsqueeze(-1))
        return pull * variance, variance

    def step(
        self,
        features: Tensor,
        slot: Tensor,
        is_open: Tensor,
        scores: Tensor | None,
        rows: Tensor | None,
    ) -> None:
        """One step on a few rounds, all `[*batch_shape, rounds, ...]`. `rows` are the ids' rows."""
        shown = is_open[..., :-1]
        scores = self._note_scores(scores, shown)
        shifted = self.note_scales(torch.cat([features, scores.unsqueeze(-1)], -1), shown)
        evidence = self._evidence(shifted, scores, slot, is_open, rows)
        self._keep_time(evidence)
        prior = self.prior()
        mean, curvature = posterior_mode(evidence, self.mean, prior + self.information, self.pull)
        self.commit(mean, self.information + curvature, prior)
        if rows is not None:
            self._learn_items(evidence, rows)

    def commit(self, mean: Tensor, information: Tensor, prior: Tensor) -> None:
        """Make `mean` the posterior's, and weigh the features' spread anew (MacKay 1992)."""
        root = linalg.inverse_root(prior + information)
        self.root.copy_(root)
        self.mean.copy_(mean)
        self.information.copy_(information)
        self.pull.copy_(matvec(prior + information, mean))
        scales, spread = self.scales(), self._feature_variance(self.scored).unsqueeze(-1)
        unknown = root[..., : self.dim, :].square().sum(-1) * scales / spread
        known = ((1 - unknown).relu() * (scales > 0)).sum(-1)
        self.signal.copy_(torch.stack([(scales * mean[..., : self.dim] ** 2).sum(-1), known], -1))

    def _runs(self) -> Tensor:
        return torch.arange(math.prod(self.batch_shape), device=self.device).view(self.batch_shape)

    def _guess(self, spreads: tuple[float, float], scored: Tensor) -> Tensor:
        """The first guess `[*batch_shape, 1]` at a spread, which is smaller beside scores."""
        return (spreads[0] + (spreads[1] - spreads[0]) * scored.to(self.dtype)).unsqueeze(-1)

    def _feature_variance(self, scored: Tensor) -> Tensor:
        size, known = self.signal.unbind(-1)
        guess = constants.GUESS_WEIGHT * self._guess(constants.FEATURE_SPREAD, scored).square()
        return (size + guess) / (known + constants.GUESS_WEIGHT)

    def _item_variance(self, scored: Tensor) -> Tensor:
        return self.items.variance(self.item_guess(scored))

    def item_guess(self, scored: Tensor) -> Tensor:
        return self._guess(constants.ITEM_SPREAD, scored)

    def _moments(self) -> Moments:
        return Moments(self.count.unsqueeze(-1), *self.moments.unbind(-2))

    def scales(self) -> Tensor:
        """`[*batch_shape, learners, d]`."""
        moments = Moments(*(part.unsqueeze(-2) for part in _of_features(self._moments())))
        return moments.scales(self.origin[..., None, :-1], self.has_intercept.unsqueeze(-1) > 0)

    def prior(self) -> Tensor:
        """Each learner's prior precision. That of the level holds at the mean of the features."""
        scales, centred = self.scales(), self.has_intercept.unsqueeze(-1)
        diagonal = torch.full_like(self.mean, constants.SLOT_SPREAD**-2)
        spread = self._feature_variance(self.scored).unsqueeze(-1)
        diagonal[..., : self.dim] = torch.where(scales > 0, scales / spread, 1)
        diagonal[..., self.dim] = constants.TRUST_SPREAD**-2
        diagonal[..., -1:] = 1 - centred
        level = pad(pad(self._moments().mean, (0, self.size - self.dim - 2)), (0, 1), value=1)
        level = (level / self._guess(constants.LEVEL_SPREAD, self.scored)).unsqueeze(-2) * centred
        return diagonal.diag_embed() + level.unsqueeze(-1) * level.unsqueeze(-2)

    def _usable(self, scores: Tensor | None, shown: Tensor) -> Tensor:
        """Scores on the scale learned so far. Where they are left out, the mean one stands in."""
        if scores is None:
            typical = self.origin[..., -1] + self._moments().mean[..., -1]
            return typical.unsqueeze(-1) * shown
        return (scores.to(self.dtype) - self._shift(scores, shown).unsqueeze(-1)) * shown

    def _shift(self, scores: Tensor, shown: Tensor) -> Tensor:
        # Scores that first come after the base rate was learned must not count it a second time.
        late = ~self.scored & (self.count > 0)
        return torch.where(late, scores.sum(-1) / shown.sum(-1).clamp_min(1), self.score_shift)

    def _note_scores(self, scores: Tensor | None, shown: Tensor) -> Tensor:
        flat = shown.flatten(-2)
        if scores is not None:
            scores = scores.flatten(-2)
            self.score_shift.copy_(self._shift(scores, flat))
            self.scored.logical_or_(flat.any(-1))
        return self._usable(scores, flat).view(shown.shape)

    def note_scales(self, columns: Tensor, shown: Tensor) -> Tensor:
        """Add the offered items to the moments, and return them less the origin."""
        rows, flat = columns.flatten(-3, -2), shown.flatten(-2)
        self.origin.copy_(choose(self.count == 0, first_shown(rows, flat), self.origin))
        shifted = (rows - self.origin.unsqueeze(-2)) * flat.unsqueeze(-1)
        count, *sums = Moments.of(shifted, flat)
        self.count.add_(count.squeeze(-1))
        self.moments.add_(torch.stack(sums, -2))
        return shifted.view(columns.shape)

    def _evidence(
        self, shifted: Tensor, scores: Tensor, slot: Tensor, is_open: Tensor, rows: Tensor | None
    ) -> Evidence:
        axis, slots = len(self.batch_shape), shifted.shape[-2]
        centred, shown = self.has_intercept.view(-1, 1, 1, 1), is_open[..., :-1].unsqueeze(axis)
        columns = shifted.unsqueeze(axis) + self.origin[..., None, None, None, :] * (1 - centred)
        design = pad(columns, (0, self.size - self.dim - 1))
        design[..., -1:] = centred
        places = min(slots - 1, self.size - self.dim - 2)
        later = design[..., 1 : places + 1, self.dim + 1 : self.dim + 1 + places]
        later.diagonal(dim1=-2, dim2=-1).fill_(1)
        offsets, variances = scores.unsqueeze(axis), torch.zeros_like(design[..., 0])
        if rows is not None:
            precision, pull = self._item_evidence(rows, self._runs()[..., None, None])
            variances = 1 / (precision + 1 / self._item_variance(self.scored)[..., None, None, :])
            offsets = offsets + (pull * variances).movedim(-1, axis)
            variances = variances.movedim(-1, axis)
        offsets = pad(offsets, (0, 1)) + is_open.to(self.dtype).log().unsqueeze(axis)
        chosen = one_hot(slot.squeeze(-1), slots + 1).to(self.dtype).unsqueeze(axis)
        return Evidence(design * shown.unsqueeze(-1), offsets, chosen, variances)

    def _item_evidence(self, rows: Tensor, runs: Tensor) -> tuple[Tensor, Tensor]:
        table = self.items.evidence.view(len(self.items.ids), -1, len(self.fading), 3)
        return _faded(table[rows, runs], self.clock.view(-1)[runs].unsqueeze(-1), self.fading)

    def _keep_time(self, evidence: Evidence) -> None:
        """Score each learner's forecast of these rounds, and let the past fade."""
        forecast = evidence.logits(self.mean).log_softmax(-1)
        losses = -forecast.masked_fill(evidence.chosen == 0, 0).sum((-1, -2))
        purchases = (forecast.exp() + evidence.chosen)[..., :-1].sum((-1, -2)) / 2
        elapsed = purchases.mean(-1, keepdim=True)
        losses += self.losses * (-elapsed / constants.LOSS_MEMORY).exp()
        self.losses.copy_(losses - losses.amin(-1, keepdim=True))
        self.clock.add_(elapsed.squeeze(-1))
        kept = (-elapsed * self.fading).exp().unsqueeze(-1)
        self.pull.mul_(kept)
        self.information.mul_(kept.unsqueeze(-1))

    def _learn_items(self, evidence: Evidence, rows: Tensor) -> None:
        """A Newton step for each offered id, given the new weights. Only marginals are kept."""
        slope, damped, total = evidence.slopes(self.mean)
        curvature = damped * (1 - damped / total)
        # Undo the damping by the item's own uncertainty, to get what the round says about it.
        told = (
            torch.stack([curvature, -slope], -1) / (1 - evidence.variances * curvature)[..., None]
        )
        told = told.movedim(len(self.batch_shape), -2).flatten(0, -3)
        count = math.prod(self.batch_shape)
        pairs, place = (rows * count + self._runs()[..., None, None]).unique(return_inverse=True)
        added = told.new_zeros(len(pairs), *told.shape[1:]).index_add_(0, place.flatten(), told)
        known = pairs >= count
        rows, runs, added = pairs[known] // count, pairs[known] % count, added[known]
        precision, pull = self._item_evidence(rows, runs)
        prior = 1 / self._item_variance(self.scored).view(count, -1)[runs]
        before, precision = pull / (precision + prior), precision + added[..., 0]
        most = constants.LARGEST_ITEM_MOVE
        after = before + (added[..., 1] / (precision + prior)).clamp(-most, most)
        date = self.clock.view(-1)[runs].unsqueeze(-1).expand_as(after)
        self.items.write(
            rows, runs, torch.stack([precision, after * (precision + prior), date], -1)
        )


def _of_features(moments: Moments) -> Moments:
    """Without the last column, which is the score's."""
    return Moments(moments.items, *(part[..., :-1] for part in moments[1:]))


def _faded(evidence: Tensor, clock: Tensor, fading: Tensor) -> tuple[Tensor, Tensor]:
    precision, pull, date = evidence.unbind(-1)
    kept = ((date - clock) * fading).exp()
    return precision * kept, pull * kept
