"""Rules out most of a large catalogue before it is scored, without changing the offer.

The best offer from a sample sets a bar that the whole catalogue can only raise. An item is out if
its reward is below that offer's revenue or, where rewards are equal, if a cheap ceiling on its
utility is below that offer's weakest item.
"""

import torch
from torch import Tensor

from torch_mnlb import _linalg as linalg
from torch_mnlb.functional import expected_revenue
from torch_mnlb.offers.request import Request

_SAMPLE = 2048
SHORTLISTED_FROM = 10 * _SAMPLE
# Copying more of the catalogue than this would cost too much memory.
_LARGEST_SHARE = 0.25


def worth_shortlisting(request: Request) -> bool:
    """Only one long request gains, and rules can call for items that lose revenue."""
    shape = request.features.shape
    free = request.rules is None and request.outside_option and request.features.is_cpu
    return shape[-2] >= SHORTLISTED_FROM and len(shape) == 2 and free


def shortlist(request: Request, weight: Tensor, root: Tensor, radius: float) -> Tensor | None:
    """The items that may be in the best optimistic offer, or `None` if they are too many."""
    stride = len(request.features) // _SAMPLE
    sample = request.at(slice(None, None, stride))
    scores = linalg.optimistic(sample.features, weight, root, radius)
    best = sample.best(scores)
    best = best[best >= 0]
    if request.rewards is not None:
        revenue = expected_revenue(scores[best].double(), request.rewards[best * stride])
        kept = request.rewards >= revenue
    elif len(best) == request.capacity:
        bar = scores[best].min()
        # An item's ceiling is its utility if it lay along the ellipsoid's longest axis.
        reach = radius * torch.linalg.matrix_norm(root, 2).item()
        # Where the ceilings are loose, the sample shows it before they cost a whole pass.
        ceilings = linalg.optimistic(sample.features, weight, None, reach)
        if _few(ceilings >= bar, sample.mask) is None:
            return None
        kept = linalg.optimistic(request.features, weight, None, reach) >= bar
    else:
        kept = torch.ones_like(request.features[:, 0], dtype=torch.bool)
    kept[best * stride] = True  # Rounding must not drop the items that set the bar.
    return _few(kept, request.mask)


def _few(kept: Tensor, mask: Tensor | None) -> Tensor | None:
    rows = (kept if mask is None else kept & mask).nonzero().squeeze(-1)
    return rows if len(rows) <= _LARGEST_SHARE * len(kept) else None
