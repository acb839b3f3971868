"""The maximum-likelihood fit of a log, with a diagnosis where there is none."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mnlb.data.logs.log import ChoiceLog
from torch_mnlb.estimators.newton import minimise, penalised
from torch_mnlb.functional.likelihood import Columns, Expansion, expand_loss

_ADVICE = "drop or merge features, or set ridge=1"


def estimate(log: ChoiceLog, ridge: float = 0.0) -> tuple[Tensor, Expansion]:
    """The estimate, with the log's own loss and the penalised Hessian there.

    `ridge` is a prior worth that many average rounds, which keeps it free of the columns' units.
    """
    data, names = log.columns(), log.schema.names
    origin = torch.zeros(len(names), dtype=torch.float64)
    blind = expand_loss(data, origin)
    variances = blind.hessian.diagonal() / len(log)
    if (variances == 0).any():
        raise ValueError(
            f"{log.name}: {_named(names, variances == 0)} never differs between the options of a "
            "round; drop it, or use it in an interaction"
        )
    if not ridge:
        _refuse_collinear(log, blind.hessian)
        highest = torch.stack([block.differences.amax((0, 2)) for block in data]).amax(0)
        lowest = torch.stack([block.differences.amin((0, 2)) for block in data]).amin(0)
        _refuse_separation(log, (highest <= 0) | (lowest >= 0))
    prior = (ridge * variances).diag()
    start = blind._replace(hessian=blind.hessian + prior)
    weight, there = minimise(penalised(data, origin, prior), origin, known=start)
    if not ridge:
        _refuse_separation(log, _separating(data, weight, there.hessian, blind.hessian))
    return weight, there._replace(loss=there.loss - weight @ prior @ weight / 2)


def _refuse_collinear(log: ChoiceLog, hessian: Tensor) -> None:
    scale = hessian.diagonal().sqrt()
    spectrum, basis = torch.linalg.eigh(hessian / scale.outer(scale))
    involved = basis[:, spectrum < 1e-11].norm(dim=1) > 1e-4
    if involved.any():
        raise ValueError(
            f"{log.name}: {_named(log.schema.names, involved)} are collinear; {_ADVICE}"
        )


def _refuse_separation(log: ChoiceLog, involved: Tensor) -> None:
    if involved.any():
        raise ValueError(
            f"{log.name}: perfect separation by {_named(log.schema.names, involved)}, so the "
            f"estimate is infinite; {_ADVICE}"
        )


def _separating(data: Sequence[Columns], weight: Tensor, fitted: Tensor, blind: Tensor) -> Tensor:
    """The features of a direction along which no choice ever becomes less likely."""
    factor = torch.linalg.cholesky(blind)
    whiten = torch.linalg.inv(factor)
    spectrum, basis = torch.linalg.eigh(whiten @ fitted @ whiten.T)
    # Newton's method runs along such a direction until its curvature is gone.
    flat = basis[:, spectrum < 1e-6]
    direction = whiten.T @ flat @ flat.T @ factor.T @ weight
    size = direction.abs() * blind.diagonal().sqrt()
    if size.any():
        changes = torch.cat([(direction @ block.differences).flatten() for block in data])
        if changes.max() <= 1e-6 * changes.abs().max():
            return size > 1e-3 * size.max()
    return torch.zeros_like(size, dtype=torch.bool)


def _named(names: Sequence[str], involved: Tensor) -> str:
    return ", ".join(repr(name) for name, hit in zip(names, involved, strict=True) if hit)
