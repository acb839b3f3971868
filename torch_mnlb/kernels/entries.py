"""What the rest of the library calls. Each is compiled, or read from the cache, on first use."""

from torch_mnlb.kernels import (
    adaptive_select,
    adaptive_update,
    assortment,
    certified,
    guard,
    inputs,
    linear,
)


class Kernels:
    answered_slots = staticmethod(inputs.answered_slots)
    best_assortments = staticmethod(assortment.best_assortments)
    of_offered = staticmethod(inputs.of_offered)
    select_adaptive = staticmethod(adaptive_select.select_adaptive)
    select_certified = staticmethod(certified.select_certified)
    select_linear = staticmethod(linear.select_linear)
    takes_answers = staticmethod(adaptive_update.takes_answers)
    update_adaptive = staticmethod(adaptive_update.update_adaptive)
    update_certified = staticmethod(certified.update_certified)
    update_linear = staticmethod(linear.update_linear)
    vet = staticmethod(guard.vet)
