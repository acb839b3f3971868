"""The nested logit, against its textbook form and against brute force."""

import itertools
import math

import pytest
import torch

from tests.support import rand, randn
from torch_mnlb import Rules, agents, functional, kernels


def textbook(utilities, groups, apart, outside=1):
    """McFadden's formula, for lists."""
    names = [(group, place * (group == -1)) for place, group in enumerate(groups)]
    odds = [math.exp(utility / apart) for utility in utilities]
    totals = {n: sum(o for o, name in zip(odds, names, strict=True) if name == n) for n in names}
    whole = outside + sum(total**apart for total in totals.values())
    return [o * totals[name] ** (apart - 1) / whole for o, name in zip(odds, names, strict=True)]


@pytest.mark.parametrize("outside", [True, False])
def test_probabilities_and_loss_are_mcfaddens(outside):
    utilities, groups, similarity = randn(30, 5), torch.randint(-1, 3, (30, 5)), 0.9 * rand(30)
    mask, choice = torch.arange(5) < 4, torch.randint(4, (30,))
    utilities[:, 4] = torch.nan
    given, options = (groups, similarity, mask), {"outside_option": outside}
    found = functional.nested_probabilities(utilities, *given, **options)
    for row, shares in enumerate(found):
        parts = utilities[row, :4].tolist(), groups[row, :4].tolist(), 1 - similarity[row].item()
        assert shares[:4].tolist() == pytest.approx(textbook(*parts, outside))
    loss = functional.nested_nll(utilities, choice, *given, **options)
    torch.testing.assert_close(loss, -found[range(30), choice].log())
    assert torch.autograd.gradcheck(
        lambda u, s: functional.nested_nll(u, choice[:4], groups[:4], s, mask, **options),
        (randn(4, 5).requires_grad_(), (0.1 + similarity[:4] / 2).requires_grad_()),
    )
    with pytest.raises(ValueError, match="similarity must lie"):
        functional.nested_probabilities(randn(3), [0, 0, 1], 1.0)


def revenue(subset, utilities, rewards, groups, apart, outside):
    shares = textbook([utilities[i] for i in subset], [groups[i] for i in subset], apart, outside)
    return sum(share * rewards[i] for share, i in zip(shares, subset, strict=True))


KINDS = [
    "free",
    "caps by family",
    "caps across families",
    "required",
    "fill",
    "ids",
    "forced choice",
]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("similarity", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("kind", KINDS)
def test_the_offer_is_the_best_of_all_subsets(kind, similarity, compiled):
    count, size, outside = 25, 9, kind != "forced choice"
    scores, rewards = 1.5 * randn(count, size), rand(count, size) - 0.1
    groups, ids = torch.randint(-1, 3, (count, size)), torch.arange(size).expand(count, -1)
    categories = (
        groups.relu() % 2 if kind == "caps by family" else torch.randint(-1, 2, (count, size))
    )
    caps = [2, 1] if kind in KINDS[1:5] else [4, 4]
    required = (torch.arange(size) == 3) & (kind == "required")
    ids = ids // 2 if kind == "ids" else ids
    rules = Rules(categories=categories, caps=caps, required=required, fill=kind == "fill")
    agent = agents.Adaptive(0, 4, radius=0, outside_option=outside, seed=0)
    agent.estimator.mean[agent.estimator.terms.similarity] = similarity
    with kernels.switched(compiled):
        given = {"scores": scores, "ids": ids, "groups": groups}
        offers = agent.select(None, rewards, rules=rules if kind in KINDS[1:5] else None, **given)
    for row, items in enumerate(offers.items.tolist()):
        own, names = categories[row].tolist(), ids[row].tolist()
        allowed = [
            subset
            for k in range(5)
            for subset in itertools.combinations(range(size), k)
            if all([own[i] for i in subset].count(c) <= cap for c, cap in enumerate(caps))
            and len({names[i] for i in subset}) == k
            and (3 in subset or kind != "required")
        ]
        if kind in ("fill", "forced choice"):
            allowed = [subset for subset in allowed if len(subset) == len(allowed[-1])]
        world = (
            scores[row].tolist(),
            rewards[row].tolist(),
            groups[row].tolist(),
            1 - similarity,
            outside,
        )
        offered = tuple(sorted(item for item in items if item >= 0))
        assert offered in allowed
        assert revenue(offered, *world) == pytest.approx(max(revenue(s, *world) for s in allowed))


def test_one_large_family_is_solved_exactly_too():
    utilities, rewards, groups = 2 * randn(8, 16), rand(8, 16), torch.zeros(16, dtype=torch.long)
    items = functional.best_assortment(utilities, rewards, 3, groups=groups, similarity=0.5)
    subsets = [s for k in (1, 2, 3) for s in itertools.combinations(range(16), k)]
    for row in range(8):
        world = utilities[row].tolist(), rewards[row].tolist(), groups.tolist(), 0.5, 1
        best = max(revenue(subset, *world) for subset in subsets)
        assert revenue(items[row][items[row] >= 0].tolist(), *world) == pytest.approx(best)
