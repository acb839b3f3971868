"""One step of a diagonal Laplace filter over all of a model's trainable parameters.

Each number has a precision h from the data, and a prior variance v. With g the loss's gradient on
the offered items:

1. The step is d = -g·v / (1 + hv)^¾.
2. A diagonal ignores that parameters act together. So d is scaled by s / (s + c), where s = -g·d,
   and c is the curvature along d, measured by running the model again.
3. h grows by (Jᵀz)², for the utilities' Jacobian J and a random z whose covariance is the loss's
   Hessian.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_mnlb._linalg import matvec
from torch_mnlb._randomness import standard_normal
from torch_mnlb._state import Statistics
from torch_mnlb.estimators.laplace.tensor import Move, TensorBelief
from torch_mnlb.model.likelihood import Logit

_FIRST_SPREAD = 0.8  # How far all tensors together are first thought to move a utility.
_SPARSE_FROM = 2**15  # A smaller table is updated faster as a whole.
_TRIALS, _CLOSE_ENOUGH = 4, 0.8
_LARGEST_MOVE = 3.0  # No step moves an offered utility by more.
_WILD_UTILITY = 30.0  # A round with a larger one has wild inputs, and teaches the model nothing.
# The nats by which the model may predict worse than its start, and those that it can save up.
_CLEARLY_WORSE, _MOST_CREDIT = 10.0, 20.0


class Evidence(NamedTuple):
    """The answers to R offers, and the utilities `[R, K]` that a model gives their items."""

    utilities: Tensor  # With their graph.
    recomputed: Callable[[dict[str, Tensor]], Tensor]  # With these parameters in place of its own.
    is_open: Tensor  # [R, K+1]
    chosen: Tensor  # [R, K+1], one-hot
    is_late: bool  # The rounds were learned as "nothing" before.

    def losses(self, utilities: Tensor) -> Tensor:
        """`[R]`. Of a late answer, only the part that the earlier one left out."""
        if self.is_late:
            return -(self.chosen[:, :-1] * utilities).sum(-1)
        losses = Logit.among(utilities, self.is_open).losses()
        return losses.where(self.chosen > 0, 0).sum(-1)


class LaplaceFilter(Statistics):
    """Each parameter has a precision from the data, and each tensor a prior around its start."""

    regret: Tensor  # Page's CUSUM of the model's loss, less that of the starting model.
    rollbacks: Tensor

    def __init__(self, model: nn.Module) -> None:
        trained = {name: part for name, part in model.named_parameters() if part.requires_grad}
        super().__init__(device=next(iter(trained.values())).device)
        tables = {id(part.weight) for part in _tables(model)}
        self.names, spread = list(trained), _FIRST_SPREAD / len(trained) ** 0.5
        self.beliefs = [TensorBelief(part, id(part) in tables, spread) for part in trained.values()]
        self.tensors = nn.ModuleList(self.beliefs)
        self._keep(regret=self._zeros(), rollbacks=self._zeros())

    def pairs(self, model: nn.Module) -> list[tuple[TensorBelief, Tensor]]:
        named = dict(model.named_parameters())
        return [
            (belief, named[name]) for belief, name in zip(self.beliefs, self.names, strict=True)
        ]

    @contextmanager
    def differentiating(
        self, model: nn.Module, users: Tensor | None
    ) -> Iterator[list[Callable[[], None]]]:
        """Run the model in this. It yields calls that note which rows `users` `[R]` looked up."""
        beliefs = {id(parameter): belief for belief, parameter in self.pairs(model)}
        claims: list[Callable[[], None]] = []

        def note(table: nn.Embedding, given: tuple[Tensor, ...]) -> None:
            if users is not None and given and given[0].numel() % len(users) == 0:
                rows = given[0].reshape(len(users), -1).long()
                owners = users.to(rows.device).unsqueeze(-1).expand_as(rows)
                claims.append(lambda: beliefs[id(table.weight)].claim(rows, owners))

        with ExitStack() as undo:
            for table in _tables(model):
                is_plain = not table.scale_grad_by_freq and getattr(table, "mode", "") != "max"
                _set(undo, table, sparse=is_plain and table.weight.numel() >= _SPARSE_FROM)
                if isinstance(table, nn.Embedding) and id(table.weight) in beliefs:
                    undo.enter_context(table.register_forward_pre_hook(note))
            for part in model.modules():
                if isinstance(part, nn.RNNBase):  # cuDNN has no gradient in evaluation mode.
                    _set(undo, part, training=True, dropout=0.0)
            yield claims

    def step(self, model: nn.Module, seen: Evidence, generator: torch.Generator) -> None:
        pairs, before = self.pairs(model), seen.utilities.detach()
        logit = Logit.among(before, seen.is_open)
        counted = (before.abs() < _WILD_UTILITY).all(-1, keepdim=True)
        if seen.is_late:
            root, slope = seen.chosen[:, :-1].diag_embed(), -seen.chosen[:, :-1]
        else:
            root, slope = logit.curvature_root(), (logit.probabilities - seen.chosen)[:, :-1]
        root, slope = root.where(counted.unsqueeze(-1), 0), slope.where(counted, 0)
        # The probe's covariance is the Hessian in the utilities, so (Jᵀz)² estimates its diagonal.
        probe = matvec(root.mT, standard_normal(generator, slope.shape, slope)) * (not seen.is_late)
        weight = probe.square().sum().item()
        parameters = [parameter for _, parameter in pairs]
        gradients, probes = (
            torch.autograd.grad(seen.utilities, parameters, part, True, allow_unused=True)
            for part in (slope, probe)
        )
        with torch.no_grad():
            if self._is_worse_than_its_start(pairs, seen, logit):
                return
            moves = [
                (belief, parameter, belief.propose(parameter, gradient, probed, weight))
                for (belief, parameter), gradient, probed in zip(
                    pairs, gradients, probes, strict=True
                )
                if gradient is not None
            ]
            if moves and self._took(moves, seen, root, counted):
                for belief, parameter, move in moves:
                    belief.keep(parameter, move, weight)

    def _took(
        self,
        moves: list[tuple[TensorBelief, Tensor, Move]],
        seen: Evidence,
        root: Tensor,
        counted: Tensor,
    ) -> bool:
        """A diagonal ignores that parameters act together, so its step overshoots. Shorten it."""
        sums = (torch.stack([m.gain, m.fisher.sum(), m.of_variances.sum()]) for *_, m in moves)
        gain, *others = torch.stack([part.to(root) for part in sums]).sum(0).tolist()
        before, scale = seen.utilities.detach(), 1.0
        for _ in range(_TRIALS if math.isfinite(gain + sum(others)) else 0):
            for belief, parameter, move in moves:
                belief.take(parameter, move, scale)
            change = (seen.recomputed({}) - before).where(counted, 0) / scale
            curvature, reach = matvec(root, change).square().sum().item(), change.abs().max().item()
            best = min(gain / (gain + curvature), _LARGEST_MOVE / reach) if gain and reach else 1.0
            if math.isfinite(curvature + reach) and best >= _CLOSE_ENOUGH * scale:
                return True
            scale = best if 0 < best < scale else scale / 10
        for belief, parameter, move in moves:
            belief.take(parameter, move, 0)
        self.rollbacks.add_(1)
        return False

    def _is_worse_than_its_start(
        self, pairs: list[tuple[TensorBelief, Tensor]], seen: Evidence, logit: Logit
    ) -> bool:
        """Judged on answers before they are learned. If it is, it goes back towards the start."""
        starts = (belief.start.view_as(parameter) for belief, parameter in pairs)
        own = seen.utilities.detach()
        theirs = seen.recomputed(dict(zip(self.names, starts, strict=True)))
        # The head has set the level for this model, and would set it for that one too.
        shares = logit.probabilities[:, :-1]
        level = ((own - theirs) * shares).sum() / shares.sum().clamp_min(1e-30)
        own, theirs = (u.clamp(-_WILD_UTILITY, _WILD_UTILITY) for u in (own, theirs + level))
        excess = (seen.losses(own) - seen.losses(theirs)).sum().nan_to_num(0)
        regret = self.regret.add_(excess.to(self.regret)).clamp_min_(-_MOST_CREDIT).item()
        if regret > _CLEARLY_WORSE:
            for belief, parameter in pairs:
                belief.take_back(parameter, 0.5 ** (regret / _CLEARLY_WORSE))
            self.regret.zero_()
            self.rollbacks.add_(1)
        return regret > _CLEARLY_WORSE


def _tables(model: nn.Module) -> list[nn.Embedding | nn.EmbeddingBag]:
    return [part for part in model.modules() if isinstance(part, nn.Embedding | nn.EmbeddingBag)]


def _set(undo: ExitStack, module: nn.Module, **attributes: object) -> None:
    undo.callback(vars(module).update, {name: vars(module)[name] for name in attributes})
    vars(module).update(attributes)
