import pandas as pd
import pytest
import torch

import torch_mnlb
from tests.support import answer, ball, rand, randn, refused
from torch_mnlb import Offer, Rules, agents, data, load
from torch_mnlb.agents.controls import ExistingModel
from torch_mnlb.estimators import RSOMD
from torch_mnlb.exploration import Optimism
from torch_mnlb.functional import best_assortment


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (agents.OFUMNLPlusPlus, {"dim": 0}, "dim must be at least 1"),
        (agents.OFUMNLPlusPlus, {"capacity": 1.5}, "capacity must be an integer"),
        (agents.OFUMNLPlusPlus, {"norm_bound": None}, "norm_bound must be a number"),
        (agents.OFUMNLPlusPlus, {"delta": 2}, r"delta must lie in \(0, 1\]"),
        (agents.OFUMNLPlusPlus, {"constants": "best"}, "constants must be one of"),
        (agents.OnlineUCB, {"norm_bound": float("nan")}, "norm_bound"),
        (agents.OnlineUCB, {"dtype": torch.float16}, "dtype"),
        (agents.OnlineUCB, {"device": "abacus"}, "device"),
        (agents.OnlineUCB, {"forgetting": 0}, "forgetting"),
        (agents.OFUMNLPlusPlus, {"forgetting": 0.9, "constants": "paper"}, "void the guarantee"),
        *[
            (kind, {"forgetting": 0.9}, "void the guarantee")
            for kind in (agents.CertifiedUCB, agents.OFUM2NL, agents.OFUMNLPlus, agents.TSMNL)
        ],
    ],
)
def test_impossible_settings(kind, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(**{"dim": 3, "capacity": 2, "norm_bound": 1.0} | settings)


@pytest.mark.parametrize(
    "kind", [agents.OFUMNLPlusPlus, agents.CertifiedUCB, agents.OFUM2NL, agents.UCBMNL]
)
def test_runs_in_a_batch_are_independent(kind):
    batch, singles = kind(3, 2, 12.0, batch_shape=(2,)), [kind(3, 2, 12.0) for _ in range(2)]
    for features, rewards in zip(ball(12, 2, 6, 3), rand(12, 2, 6), strict=True):
        offer = batch.select(features, rewards)
        choice = answer(offer, features.sum(-1))
        batch.update(offer, choice)
        for run, single in enumerate(singles):
            assert set(single.select(features[run], rewards[run]).items.tolist()) == set(
                offer.items[run].tolist()
            )
            single.update(offer[run], choice[run])
    torch.testing.assert_close(
        batch.weight, torch.stack([s.weight for s in singles]), atol=1e-5, rtol=0
    )


def test_ragged_requests_get_what_each_would_get_alone():
    agent, sizes = agents.OnlineUCB(3, 2), (5, 0, 1, 9)
    features, rewards = [randn(n, 3) for n in sizes], [rand(n) for n in sizes]
    alone = Offer.stack([agent.select(*request) for request in zip(features, rewards, strict=True)])
    assert agent.select(features, rewards).to_json() == alone.to_json()
    with refused(agent, "rewards must have shapes"):
        agent.select(features, rewards[::-1])


def test_a_large_float32_catalogue_gets_the_float64_offer():
    agent = agents.OFUMNLPlusPlus(16, 5, 2.0)
    features = ball(30_000, 16).float()
    rewards = rand(30_000)
    agent.update(agent.select(ball(40, 9, 16)), torch.full((40,), -1))
    expected = best_assortment(agent.predict(features.double())[2], rewards, 5)
    assert agent.select(features, rewards).items.equal(expected)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_survives_features_so_collinear_that_the_ridge_is_lost(forgetting):
    agent = agents.Thompson(4, 3, forgetting=forgetting, seed=0)
    for _ in range(100):
        features = (1e9 * randn(8, 6, 1)).expand(-1, -1, 4).float()
        offer = agent.select(features)
        agent.update(offer, offer.items[:, 0])
    assert all(value.isfinite().all() for value in agent.buffers())


def test_without_an_outside_option_offers_are_full_and_nothing_is_no_answer():
    agent = agents.Greedy(2, 2, outside_option=False)
    offer = agent.select(randn(3, 2), torch.tensor([0.1, 9.0, 1.0]))
    assert set(offer.items.tolist()) == {1, 2}
    with refused(agent, "no outside option"):
        agent.update(offer, -1)
    agent.update(Offer.from_items(randn(1, 2), [0]), 0)
    assert not agent.weight.any()


class Informed(agents.LinearAgent):
    takes_scores_and_ids = True

    def __init__(self, dim, capacity):
        super().__init__(dim, capacity)
        self.estimator, self.exploration = RSOMD(dim + 3), Optimism(0.1)

    def design(self, given):
        more = given.scores, given.ids == 7, (given.user[..., None] == 1).expand(given.ids.shape)
        return torch.cat([given.features, torch.stack(more, -1)], -1)


def test_an_agent_of_ones_own_can_ask_for_scores_ids_and_users():
    agent, features, scores = Informed(1, 3), randn(4000, 3, 1), randn(4000, 3)
    given = {"scores": scores, "ids": torch.tensor([5, 6, 7]), "user": torch.arange(4000) % 2}
    truth = 0.5 * scores + torch.tensor([0, 0, 1.0]) - given["user"][:, None]
    offers = agents.Offer.from_items(features, torch.arange(3).expand(4000, 3), **given)
    agent.update(offers, answer(offers, truth))
    assert (agent.predict(features, **given)[0] - truth).abs().mean() < 0.1
    assert (
        agent.select(0 * features[0], **given | {"scores": 0 * scores[0], "user": 0}).items[0] == 2
    )
    table = pd.DataFrame({"x": [0], "s": [2], "item": [7], "who": [1]})
    offer = data.recommend(agent, table, features=["x"], score="s", item="item", user="who")
    assert offer.probability[0] == pytest.approx(0.73, abs=0.03)


def test_a_class_that_is_defined_again_opens_as_the_last_and_a_built_in_as_itself(tmp_path):
    def defined(name):
        return type(name, (agents.Greedy,), {})

    first, last, namesake = defined("Redefined"), defined("Redefined"), defined("Thompson")
    for saved, opened in ((first, last), (agents.Thompson, agents.Thompson)):
        saved(2, 2).save(tmp_path / "agent.pt")
        assert type(torch_mnlb.load(tmp_path / "agent.pt")) is opened is not namesake


@pytest.mark.parametrize("kind", [agents.Thompson, agents.OnlineUCB, agents.Adaptive])
def test_a_radius_that_is_set_takes_effect_and_is_saved(kind, tmp_path):
    features, agent = randn(200, 30, 4), kind(4, 3)
    agent.select(features)
    agent.radius = 0.0
    agent.save(tmp_path / "agent.pt")
    expected = kind(4, 3, radius=0.0).select(features).items
    for changed in agent, load(tmp_path / "agent.pt"):
        assert changed.select(features).items.equal(expected)


@pytest.mark.parametrize("name", ["dim", "capacity", "norm_bound", "forgetting", "delta"])
def test_a_setting_that_could_not_take_effect_is_refused(name):
    with pytest.raises(AttributeError, match=f"{name} cannot be set"):
        setattr(agents.OFUMNLPlusPlus(4, 3, 1.0), name, 1)


def test_the_existing_model_obeys_rules():
    rules = Rules(categories=torch.tensor([0, 0, 1, 1]), caps=1, required=torch.arange(4) == 3)
    offer = ExistingModel(1, 2).select(randn(4, 1), scores=-torch.arange(4.0), rules=rules)
    assert offer.items.tolist() == [3, 0]
