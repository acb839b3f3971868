"""What the rest of the library calls. Each is compiled, or read from the cache, on first use."""

from torch_mnlb.kernels.adaptive_select import select_adaptive
from torch_mnlb.kernels.adaptive_update import takes_answers, update_adaptive
from torch_mnlb.kernels.assortment import best_assortments
from torch_mnlb.kernels.certified import select_certified, update_certified
from torch_mnlb.kernels.guard import vet
from torch_mnlb.kernels.inputs import answered_slots, of_offered
from torch_mnlb.kernels.linear import select_linear, update_linear

__all__ = [
    "answered_slots",
    "best_assortments",
    "of_offered",
    "select_adaptive",
    "select_certified",
    "select_linear",
    "takes_answers",
    "update_adaptive",
    "update_certified",
    "update_linear",
    "vet",
]
