import itertools
import math

import pytest
import torch

from tests.support import rand, randn
from torch_mnlb import Rules, kernels
from torch_mnlb.functional import best_assortment

CATEGORIES = [0, 0, 0, 1, 1, 2]
RULES = {
    "none": (None, lambda offer: True),
    "caps": (
        Rules(categories=torch.tensor(CATEGORIES), caps=1),
        lambda offer: len({CATEGORIES[item] for item in offer}) == len(offer),
    ),
    "required": (Rules(required=torch.arange(6) == 2), lambda offer: 2 in offer),
    "fill": (Rules(fill=True), lambda offer: len(offer) == 3),
}


def revenue(offer, utilities, rewards, positions):
    appeal = [math.exp(utilities[item] + positions[slot]) for slot, item in enumerate(offer)]
    return sum(a * rewards[item] for a, item in zip(appeal, offer, strict=True)) / (1 + sum(appeal))


@pytest.mark.parametrize("falling", [True, False])
@pytest.mark.parametrize(("name", "compiled"), [("none", True), *((name, False) for name in RULES)])
def test_placement_matches_brute_force_over_ordered_offers(name, compiled, falling):
    rules, allowed = RULES[name]
    utilities, rewards, positions = 2 * randn(80, 6), 1.3 * rand(80, 6) - 0.3, 1.5 * randn(80, 3)
    positions = positions.sort(descending=True).values if falling else positions
    with kernels.switched(compiled):
        found = best_assortment(utilities, rewards, 3, rules=rules, positions=positions)
    offers = [o for size in range(4) for o in itertools.permutations(range(6), size) if allowed(o)]
    rows = (part.tolist() for part in (found, utilities, rewards, positions))
    for items, *instance in zip(*rows, strict=True):
        offer = tuple(itertools.takewhile(lambda item: item >= 0, items))
        assert offer in offers
        assert set(items[len(offer) :]) <= {-1}
        best = max(revenue(rival, *instance) for rival in offers)
        assert revenue(offer, *instance) == pytest.approx(best, rel=1e-10)
