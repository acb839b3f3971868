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
from torch_mnlb.kernels.jit import Entry


class Kernels:
    best_assortments = Entry(assortment.best_assortments)
    of_offered = Entry(inputs.of_offered)
    read_answers = Entry(adaptive_update.read_answers)
    repeats_an_id = Entry(inputs.repeats_an_id)
    select_adaptive = Entry(adaptive_select.select_adaptive)
    select_certified = Entry(certified.select_certified)
    select_linear = Entry(linear.select_linear)
    tally = Entry(adaptive_update.tally)
    update_adaptive = Entry(adaptive_update.update_adaptive)
    update_certified = Entry(certified.update_certified)
    update_linear = Entry(linear.update_linear)
    vet = Entry(guard.vet)
