"""Batched linear algebra that the estimators share. Nothing here checks its input."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_mnlb._constants import NO_LIMIT

# Elements that are worked on at a time, so that temporaries stay in cache.
CHUNK_ELEMENTS = 2**17


def passes_between_waits(like: Tensor) -> range:
    """An iteration's passes between tests of its end. On a GPU, a test costs more than a pass."""
    return range(1 if like.is_cpu else 4)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1)


def identity(like: Tensor) -> Tensor:
    """A shared identity matrix, which must not be written to."""
    return _identity(like.shape[-1], like.dtype, like.device)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a matrix that is positive definite but for rounding.

    Beyond a condition number of 1/eps the ridge drowns in rounding error. Such a matrix gets the
    smallest relative increase of its diagonal, in powers of ten, that lets it factorise.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    jitter = torch.finfo(matrix.dtype).eps
    while failed.any():
        jitter *= 10
        if jitter > 1:
            raise ValueError(f"the Hessian is beyond {matrix.dtype}; rescale the features")
        extra = jitter * matrix.diagonal(dim1=-2, dim2=-1) * (failed > 0).unsqueeze(-1)
        matrix = matrix + extra.diag_embed()
        factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix⁻¹ · vector. For small matrices, two triangular solves beat `cholesky_solve`."""
    factor = cholesky(matrix)
    half = torch.linalg.solve_triangular(factor.mT, vector.unsqueeze(-2), upper=True, left=False)
    return torch.linalg.solve_triangular(factor, half, upper=False, left=False).squeeze(-2)


def inverse_root(matrix: Tensor) -> Tensor:
    """U with U Uᵀ = matrix⁻¹, so that the norm of x in matrix⁻¹ is that of xᵀU."""
    return torch.linalg.solve_triangular(cholesky(matrix).mT, identity(matrix), upper=True)


def utilities(features: Tensor, weight: Tensor) -> Tensor:
    """xᵀw for every item, in the precision of the features."""
    return matvec(features, weight.to(features.dtype))


def widths(features: Tensor, root: Tensor) -> Tensor:
    """‖xᵀU‖ for every item, in the precision of the features and without a copy of them all."""
    root = root.to(features.dtype)
    return in_chunks(lambda chunk: norm(chunk.matmul(root)), features)


def optimistic(features: Tensor, weight: Tensor, root: Tensor | None, radius: float) -> Tensor:
    """xᵀw + radius · ‖xᵀU‖ in one pass over the features. No root stands for the identity."""
    weight = weight.to(features.dtype)
    root = None if root is None else root.to(features.dtype)

    def score(chunk: Tensor) -> Tensor:
        width = norm(chunk if root is None else chunk.matmul(root))
        return matvec(chunk, weight).add_(width, alpha=radius)

    return in_chunks(score, features)


def in_chunks(score: Callable[[Tensor], Tensor], features: Tensor) -> Tensor:
    """Score `[..., N, d]`, on a CPU as many items at a time as fit in its cache."""
    *_, items, dim = features.shape
    rows = CHUNK_ELEMENTS // max(dim, 1) + 1
    if items <= rows or not features.is_cpu:
        return score(features)
    return torch.cat([score(chunk) for chunk in features.split(rows, -2)], -1)


def deciles(values: Tensor) -> Tensor:
    """The first, fifth and ninth `[..., 3]` of `values` `[..., N]`, in which NaN is left out.

    Each is one of the values, or `NO_LIMIT` where there are none.
    """
    ordered = torch.nn.functional.pad(values, (0, 1), value=torch.nan).nan_to_num(NO_LIMIT).sort()
    last = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0)
    return ordered.values.gather(-1, torch.cat([last // 10, last // 2, last - last // 10], -1))


def take_rows(rows: Tensor, index: Tensor) -> Tensor:
    """Rows `[..., K, d]` of `[..., N, d]`."""
    return rows.gather(-2, index.unsqueeze(-1).expand(*index.shape, rows.shape[-1]))


def choose(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a condition on the leading dimensions."""
    shape = condition.shape + (1,) * (chosen.dim() - condition.dim())
    return torch.where(condition.view(shape), chosen, other)
