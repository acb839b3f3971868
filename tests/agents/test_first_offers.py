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
def test_a_new_agents_offers_carry_a_sample_of_what_was_available(compiled):
    features, agent = catalogue(), agents.Adaptive(2, 3, seed=0)
    features[20:] *= 1000
    with kernels.switched(compiled):
        offer = agent.select(features, features[:, 1], torch.arange(200) < 20)
        before = snapshot(agent)
        with pytest.raises(ValueError, match="not offered"):
            agent.update(offer, 199)
        assert_same_state(before, agent)
        agent.update(Offer.from_json(offer.to_json()), -1)
        later = agent.select(features[:20])
    assert later.sample is None
    assert 15 < agent.estimator.ranges.spread[1] < 60  # The prices' standard deviation is 26.
    agent.update(Offer.stack([later, offer]), torch.tensor([-1, -1]))
    assert agent.rounds == 3


def stuck(features, answers=1500, **given):
    """An agent that has only ever seen the three dearest items."""
    agent, dearest = agents.Adaptive(features.shape[1], 3, seed=0), catalogue()[:, 1].topk(3)[1]
    own = {name: values[dearest] for name, values in given.items()}
    offer = Offer.from_items(features[dearest], [0, 1, 2], **own)
    agent.update(Offer.stack([offer] * answers), torch.full((answers,), -1))
    assert agent.select(features, **given).clipped_share > 0.4
    return agent


@pytest.mark.parametrize("way", ["kernels", "torch", "from_items", "scores"])
def test_an_agent_that_takes_most_items_for_wild_recovers(way):
    features, prices, given = catalogue(), catalogue()[:, 1], {}
    if way == "scores":
        features, given = features[:, :0], {"scores": -3 - 0.04 * prices}
    agent, requests = stuck(features, **given), features.expand(300, -1, -1)
    requests = requests + torch.randn_like(requests) / 1000  # No two offered values are the same.
    with kernels.switched(way != "torch"):
        for _ in range(9):
            offer = agent.select(requests, prices, **given)
            if way == "from_items":
                offer = Offer.from_items(requests, offer.items)
            agent.update(offer, torch.full((300,), -1))
        last = agent.select(features, prices, **given)
    assert last.clipped_share is None
    assert last.sample is None


def test_a_placeholder_in_most_candidates_stays_wild():
    features, agent = catalogue(), agents.Adaptive(2, 3, seed=0)
    features[:150, 0] = -999
    for _ in range(6):
        agent.update(agent.select(features.expand(300, -1, -1)), torch.full((300,), -1))
    assert agent.estimator.ranges.spread[0] < 3


def test_an_agent_that_settles_on_a_few_items_does_not_clip_the_others():
    features, agent = catalogue(), agents.Adaptive(2, 3, seed=0)
    agent.update(agent.select(features, features[:, 1]), -1)
    dearest = features[features[:, 1].topk(3)[1]].expand(3000, -1, -1)
    agent.update(Offer.from_items(dearest, [[0, 1, 2]] * 3000), torch.full((3000,), -1))
    assert agent.select(features).clipped_share is None


def test_a_wide_first_guess_does_not_let_placeholders_pass_in_a_small_catalogue():
    prices, agent = torch.linspace(10, 100, 40).view(8, 5, 1), agents.Adaptive(1, 5, seed=0)
    agent.update(Offer.from_items(torch.tensor([[10.0], [50], [130]]), [0, 1, 2]), -1)
    first = float(agent.estimator.ranges.limit[0])
    offers = Offer.from_items(prices.repeat(50, 1, 1), [list(range(5))] * 400)
    agent.update(offers, torch.full((400,), -1))
    assert agent.estimator.ranges.limit[0] < 300 < first / 1.5


def test_scores_are_not_clipped_because_only_the_best_are_offered():
    scores, agent = torch.linspace(-3, -7, 1000), agents.Adaptive(0, 5, seed=0)
    features, best = torch.zeros(1000, 0), torch.arange(30).view(6, 5).repeat(500, 1)
    agent.update(agent.select(features, scores=scores), -1)
    offers = Offer.from_items(features.expand(3000, -1, -1), best, scores=scores)
    agent.update(offers, torch.full((3000,), -1))
    assert agent.select(features, scores=scores).clipped_share is None


@pytest.mark.parametrize("is_new", [True, False])
def test_a_store_takes_its_units_from_all_candidates(is_new, tmp_path):
    stars, price = catalogue().T.tolist()
    keys = {"features": ["stars", "price"], "item": "item", "reward": "price", "control": 0}
    agent = agents.Adaptive(2, 3) if is_new else stuck(catalogue(), answers=3)
    shop = serving.Recommender(f"{tmp_path}/shop.db", agent, clock=Clock(), **keys)
    for _ in range(1 if is_new else 4):
        shop.offer({"item": list(range(200)), "stars": stars, "price": price})
        assert after_the_wait(shop) == 1
    assert 15 < shop.agent.estimator.ranges.spread[1] < 60


def test_an_item_that_was_not_offered_may_have_any_features():
    features, agent = catalogue(), agents.Adaptive(2, 3, seed=0)
    features[0], features[25] = torch.inf, torch.nan
    text = Offer.from_items(features, [1, 2, 3]).to_json()
    assert "Infinity" not in text
    agent.update(Offer.from_json(text), -1)
    assert 10 < agent.estimator.ranges.spread[1] < 60
