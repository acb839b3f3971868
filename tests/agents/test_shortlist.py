"""Large catalogues get the offer that scoring every item gives."""

import pytest
import torch

from tests.support import answer, ball, rand, randn
from torch_mnlb import _linalg as linalg, agents
from torch_mnlb.functional import Rules, best_assortment

ITEMS, DIM, CAPACITY = 25_000, 6, 4
REWARDS = {
    "equal": lambda: None,
    "random": lambda: rand(ITEMS),
    "sorted": lambda: rand(ITEMS).sort().values,
    "integers": lambda: torch.randint(-5, 100, (ITEMS,)),
    "half precision": lambda: rand(ITEMS).half(),
    "all the same": lambda: torch.ones(ITEMS),
    "all losses": lambda: -rand(ITEMS),
    "two gains": lambda: -rand(ITEMS).index_fill(0, torch.tensor([1, 13]), -1),
}


def trained(kind, scales=1.0, **settings):
    agent, truth = kind(DIM, CAPACITY, 3.0, **settings), 2 * ball(DIM)
    features = ball(200, 8, DIM) * scales
    offer = agent.select(features)
    agent.update(offer, answer(offer, features @ truth))
    return agent


def assert_best(agent, features, rewards, mask=None, **rules):
    upper = agent.predict(features.nan_to_num())[2]
    expected = best_assortment(upper, rewards, CAPACITY, mask, **rules)
    offer = agent.select(features, rewards, mask, **rules)
    assert sorted(offer.items.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("available", [1, 0.5, 2e-4, 0])
@pytest.mark.parametrize("rewards", REWARDS)
def test_the_offer_is_the_best_of_all_items(rewards, available):
    features, mask = ball(ITEMS, DIM), rand(ITEMS) < available
    features[~mask] = torch.nan
    agent = trained(agents.OFUMNLPlusPlus)
    assert_best(agent, features, REWARDS[rewards](), None if available == 1 else mask)


@pytest.mark.parametrize("radius", [0.1, 1, 30])
@pytest.mark.parametrize("kind", [agents.OnlineUCB, agents.UCBMNL])
def test_an_unexplored_direction_is_not_ruled_out(kind, radius):
    agent = trained(kind, torch.tensor([3, 3, 3, 3, 3, 0]), radius=radius)
    for _ in range(5):
        assert_best(agent, randn(ITEMS, DIM) * rand(ITEMS, 1), None)


def test_rules_may_call_for_an_item_that_would_be_ruled_out():
    rewards = rand(ITEMS)
    rules = Rules(required=rewards == rewards.min())
    assert_best(trained(agents.OnlineUCB), ball(ITEMS, DIM), rewards, rules=rules)


@pytest.mark.parametrize("rewards", ["equal", "random"])
def test_most_items_are_never_scored(rewards, monkeypatch):
    agent, scored, optimistic = trained(agents.OnlineUCB), [], linalg.optimistic

    def counted(features, weight, root, radius):
        scored.append(0 if root is None else len(features))
        return optimistic(features, weight, root, radius)

    monkeypatch.setattr(linalg, "optimistic", counted)
    agent.select(ball(ITEMS, DIM), REWARDS[rewards]())
    assert 0 < sum(scored) < ITEMS / 3
