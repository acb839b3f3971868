"""The README's shop, where the price is a feature and the reward, and the scores are linear."""

import pytest
import torch
from torch.nn.functional import pad

from tests.ledger_support import Clock, after_the_wait
from tests.support import assert_same_state, snapshot
from torch_mnlb import Offer, agents, functional, kernels, serving


def catalogue():
    torch.manual_seed(0)
    return torch.stack([2.5 + 2.5 * torch.rand(200), 10 + 90 * torch.rand(200)], -1)


def played(agent, scores, batch):
    """Each run's share of the best revenue in the last of 300 batches."""
    features, runs = catalogue(), agent.batch_shape[0]
    prices, truth = features[:, 1], features @ torch.tensor([0.8, -0.03]) - 6.5
    for number in range(300):
        requests = features.expand(1 if number < 100 else batch, runs, -1, -1)
        offer = agent.select(requests, prices, scores=scores, ids=torch.arange(200))
        chances = functional.mnl_probabilities(truth[offer.items], offer.items >= 0)
        slot = chances.flatten(0, 1).multinomial(1).view(-1, runs, 1)
        agent.update(offer, pad(offer.items, (0, 1), value=-1).gather(-1, slot)[..., 0])
    best = functional.best_assortment(truth, prices, 3)
    earned = (chances[..., :3] * prices[offer.items]).sum(-1).mean(0)
    return earned / functional.expected_revenue(truth[best], prices[best])


@pytest.mark.parametrize("sign", [None, -1])
def test_no_run_stays_with_the_dearest_items(sign):
    scores = sign and sign * (catalogue() @ torch.tensor([0.4, -0.005]) - 5.5)
    shares = played(agents.Adaptive(2, 3, batch_shape=(8,), seed=1), scores, 20)
    assert shares.min() > 0.4  # Those earn 0.17.


def test_scores_that_are_linear_in_the_features_keep_their_weight():
    agent = agents.Adaptive(2, 3, batch_shape=(8,), seed=1)
    scores = catalogue() @ torch.tensor([0.4, -0.005]) - 5.5
    first = Offer.from_items(
        torch.zeros(8, 3, 2), [[0, 1, 2]] * 8, scores=-4 - torch.arange(3) / 99
    )
    agent.update(first, torch.full((8,), -1))  # Its narrow range is soon replaced.
    played(agent, scores, 1)
    assert (agent.score_weight - 1).abs().max() < 0.5


@pytest.mark.parametrize("compiled", [True, False])
def test_only_a_new_agents_offers_carry_a_sample_of_what_was_available(compiled):
    features, agent = catalogue(), agents.Adaptive(2, 3, seed=0)
    features[100:] *= 1000
    with kernels.switched(compiled):
        offer = agent.select(features, features[:, 1], torch.arange(200) < 100)
        before = snapshot(agent)
        with pytest.raises(ValueError, match="not offered"):
            agent.update(offer, 199)
        assert_same_state(before, agent)
        agent.update(Offer.from_json(offer.to_json()), -1)
        later = agent.select(features)
    assert later.sample is None
    assert 15 < agent.estimator.ranges.spread[1] < 60  # The prices' standard deviation is 26.
    agent.update(Offer.stack([later, offer]), torch.tensor([-1, -1]))
    assert agent.rounds == 3


def test_a_store_takes_its_first_units_from_all_candidates(tmp_path):
    stars, price = catalogue().T.tolist()
    keys = {"features": ["stars", "price"], "item": "item", "reward": "price", "control": 0}
    shop = serving.Recommender(f"{tmp_path}/shop.db", agents.Adaptive(2, 3), clock=Clock(), **keys)
    shop.offer({"item": list(range(200)), "stars": stars, "price": price})
    assert after_the_wait(shop) == 1
    assert 15 < shop.agent.estimator.ranges.spread[1] < 60
