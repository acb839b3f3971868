"""What the rest of the library calls. Each is compiled, or read from the cache, on first use."""

from torch_mnlb.kernels import (
    adaptive_select,
    adaptive_update,
    assortment,
    certified,
    guard,
    index,
    inputs,
    linear,
    nested,
    wild_rewards,
)
from torch_mnlb.kernels.jit import Entry


class Kernels:
    best_nested_offers = Entry(nested.best_nested_offers, varying=5)
    best_offers = Entry(assortment.best_offers, varying=5)
    credit_rewards = Entry(wild_rewards.credit_rewards)
    draw_utilities = Entry(adaptive_select.draw_utilities, varying=0)
    gather = Entry(inputs.gather, varying=0)
    read_answers = Entry(adaptive_update.read_answers)
    register = Entry(index.register)
    repeats_an_id = Entry(inputs.repeats_an_id)
    select_certified = Entry(certified.select_certified)
    select_linear = Entry(linear.select_linear, varying=0)
    update_adaptive = Entry(adaptive_update.update_adaptive)
    update_certified = Entry(certified.update_certified)
    update_linear = Entry(linear.update_linear)
    vet = Entry(guard.vet)
