"""The classic baselines, which repeat an offer until nothing is bought."""

import math

import pytest
import scipy.stats
import torch

import torch_mnlb
from tests.support import assert_same_state, randn
from torch_mnlb import Offer, agents
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.synthetic import FixedCatalogue

FEATURES = torch.zeros(4, 1)


def taught(agent):
    """Two epochs of items 0 and 2, in which item 0 sells three times and item 2 once."""
    for choice in (0, 0, 2, -1, 0, -1):
        agent.update(Offer.from_items(FEATURES, [0, 2]), choice)
    return agent


def test_the_bonus_is_the_published_one():
    mean, _, upper = taught(agents.EpochUCB(1, 2, 4)).predict(FEATURES)
    slack = 48 * math.log(math.sqrt(4) * 2 + 1) / 2
    assert mean[[0, 2]].exp().tolist() == pytest.approx([1.5, 0.5])
    assert upper[0].exp().item() == pytest.approx(1.5 + math.sqrt(1.5 * slack) + slack)
    assert upper[1] > upper[0]


def test_thompson_offers_an_item_as_often_as_its_beta_posterior_is_best():
    agent = taught(agents.EpochThompson(1, 2, 4, seed=0))
    counts = (3, 2), (0, 0), (1, 2), (0, 0)
    thetas = [
        scipy.stats.beta(1 + epochs, 1 + sold).rvs(20_000, random_state=n)
        for n, (sold, epochs) in enumerate(counts)
    ]
    best = torch.stack([1 / torch.tensor(theta) - 1 for theta in thetas]).topk(2, 0).indices
    expected = best.flatten().bincount() / 20_000
    assert agent.offer_probabilities(FEATURES, samples=5000).tolist() == pytest.approx(
        expected.tolist(), abs=0.03
    )


@pytest.mark.parametrize("kind", [agents.EpochUCB, agents.EpochThompson])
def test_an_offer_is_repeated_until_nothing_is_bought_or_it_is_gone(kind, tmp_path):
    agent, offer = kind(1, 2, 4), Offer.from_items(FEATURES, [3, 1])
    agent.update(offer, 3)
    agent.save(tmp_path / "agent.pt")
    assert torch_mnlb.load(tmp_path / "agent.pt").select(FEATURES).items.tolist() == [3, 1]
    assert 3 not in agent.select(FEATURES, mask=torch.arange(4) < 3).items
    agent.update(offer, -1)
    assert agent.select(FEATURES, torch.tensor([1.0, 0, 1, 0])).items[0] in (0, 2)
    with pytest.raises(ValueError, match="its 4 items in every request"):
        agent.select(randn(5, 1))


def test_a_batch_of_answers_is_learned_as_they_would_be_in_turn():
    at_once = agents.EpochUCB(1, 2, 4)
    offers = Offer.stack([Offer.from_items(FEATURES, [0, 2])] * 6)
    at_once.update(offers, torch.tensor([0, 0, 2, -1, 0, -1]))
    assert_same_state(at_once, taught(agents.EpochUCB(1, 2, 4)))


def test_they_learn_a_small_catalogue():
    environment = FixedCatalogue(3, 2.0, "uniform", candidates=6, capacity=2, runs=10, seed=0)
    placed = {"batch_shape": (10,)}
    for agent in (
        agents.EpochUCB(3, 2, 6, constant=0.3, **placed),
        agents.EpochThompson(3, 2, 6, **placed),
    ):
        summary = Simulation(agent, environment, 500).run().summary()
        assert summary["regret_mean"] < 0.4 * summary["no_learning_regret"]
