"""`Adaptive` keeps its revenue through shocks, wild values, new units and a hand-over."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
import torch

from tests.live_shop import Bare, Shop, play, share
from tests.support import answer, rand, randn
from torch_mnlb import Offer, agents, data
from torch_mnlb.functional import expected_revenue

pytestmark = pytest.mark.filterwarnings("ignore:NaN in a feature")
ALL, QUALITY, PRICE = slice(None), -2, -1


def overwritten(value, batches, visits=slice(5), candidates=0, columns=ALL):
    def spoil(batch, features, rng):
        if batch in batches:
            features[visits, candidates, columns] = value

    return spoil


def rescaled(factor, column):
    def spoil(batch, features, rng):
        features[..., column] *= factor if batch >= 25 else 1

    return spoil


def gaps(batch, features, rng):
    features[..., QUALITY][rng.random(features.shape[:2]) < 0.1] = np.nan


@pytest.mark.parametrize(
    ("least", "shock"),
    [
        (0.965, {}),
        (0.96, {"level": lambda t: 1.2 * (100 <= t < 120)}),
        (0.96, {"level": lambda t: 1.2 * np.sign(np.sin(t / 3 + 0.1))}),
        (0.96, {"lost": lambda t: 100 <= t < 120}),
        (0.96, {"lost": lambda t: 0.9 * (t % 25 < 6)}),
        (0.91, {"drift": 0.05}),
        (0.96, {"spoil": gaps}),
    ],
    ids=["calm", "sale", "nights", "outage", "bots", "trends", "gaps"],
)
def test_revenue_holds_through(least, shock):
    assert share(play(Shop(3), 180, start=100, **shock)) > least


@functools.cache
def undisturbed():
    return share(play(Bare(1), 80, start=55))


SPOILS = {
    "a placeholder": overwritten(9999, [40]),
    "one in the first request": overwritten(-1e9, [0], slice(1)),
    "a first batch of nothing else": overwritten(9999, [0], ALL, ALL),
    "a feed that breaks for a while": overwritten(-999, range(30, 36), ALL, ALL, PRICE),
    "prices in cents": rescaled(100, PRICE),
    "prices in a dearer currency": rescaled(0.3, PRICE),
    "quality in hundredths": rescaled(0.01, QUALITY),
}


@pytest.mark.parametrize("name", SPOILS)
def test_revenue_returns_after(name):
    assert share(play(Bare(1), 80, start=55, spoil=SPOILS[name])) > undisturbed() - 0.015


@pytest.mark.parametrize("wild", [9999.0, -1e9])
def test_a_wild_score_in_the_first_answer_leaves_no_trace(wild):
    agent, scores = agents.Adaptive(0, 1, seed=0), randn(3000, 1) - 2
    agent.update(Offer.from_items(torch.zeros(1, 0), [0], scores=torch.tensor([wild])), -1)
    offers = Offer.from_items(torch.zeros(3000, 1, 0), [[0]] * 3000, scores=scores)
    for offer, choice in zip(offers, answer(offers, scores), strict=True):
        agent.update(offer, choice)
    assert agent.predict(None, scores=torch.tensor([-3.0, -1]))[0].tolist() == pytest.approx(
        [-3, -1], abs=0.3
    )


def test_a_sale_moves_the_level_and_spares_the_tastes_for_answers_one_at_a_time():
    agent, truth = agents.Adaptive(2, 3, seed=0), torch.tensor([1.0, -0.5], dtype=torch.float64)
    for level, rounds in ((-3, 4000), (-0.5, 200)):
        features, doubt = randn(rounds, 3, 2), agent.estimator.covariance_root()[:2].norm()
        offers = Offer.from_items(features, [[0, 1, 2]] * rounds)
        for offer, choice in zip(offers, answer(offers, features @ truth + level), strict=True):
            agent.update(offer, choice)
        assert agent.intercept.item() == pytest.approx(level, abs=0.35)
    assert agent.estimator.odds == 0  # or an intercept of zero would draw the level to it
    assert agent.estimator.covariance_root()[:2].norm() < doubt
    assert agent.diagnostics()["forgetting_share"] == 0


def test_one_odd_customer_does_not_overturn_a_feature():
    agent, truth = agents.Adaptive(2, 4, seed=0), torch.tensor([1.0, -0.5], dtype=torch.float64)
    for scale, rounds in ((1, 3000), (0.01, 300), (1, 300)):
        features = scale * randn(rounds, 4, 2)
        offers = Offer.from_items(features, [[0, 1, 2, 3]] * rounds)
        agent.update(offers, answer(offers, features @ truth - 1))
    assert agent.estimator.covariance_root()[:2].norm() < 0.06


@pytest.mark.parametrize("keys", [{}, {"score": "score", "position": "slot"}])
def test_a_fitted_agent_does_not_fall_below_its_start(keys):
    brand = torch.randint(40, (300,))
    stars = 1 + 4 * rand(300)
    price = (3.7 + 0.6 * randn(300)).exp()
    utility = -5 + 0.6 * stars - 0.02 * price + 0.4 * randn(40)[brand] + 0.3 * randn(300)
    items = pd.DataFrame({"item": range(300), "brand": [f"b{n}" for n in brand], "stars": stars})
    items = items.assign(price=price, score=(utility + 0.5 * randn(300)))
    shown = Offer.from_items(torch.zeros(10_000, 300, 0), rand(10_000, 300).topk(3).indices)
    bought = shown.items == answer(shown, utility.expand(10_000, -1)).unsqueeze(-1)
    log = items.iloc[shown.items.flatten()].assign(visit=np.arange(30_000) // 3)
    log = log.assign(bought=bought.flatten(), slot=np.arange(30_000) % 3 + 1)
    keys |= {"features": ["stars", "price", "brand"], "categorical": ["brand"], "item": "item"}
    fit = data.fit(log, round="visit", choice="bought", item_effects=True, **keys)
    columns = pd.get_dummies(items, columns=["brand"], prefix_sep="=")[fit.coefficients.index]
    features = torch.tensor(columns.to_numpy(float)).expand(100, -1, -1)
    given = {"ids": data.item_ids(items.item)}
    given |= {"scores": torch.tensor(items.score)} if "score" in keys else {}
    frozen, earned = copy.deepcopy(fit.agent), []
    for _ in range(50):
        mask = rand(100, 300) < 0.2
        for agent in (frozen, fit.agent):
            offer = agent.select(features, price, mask, **given)
            earned.append(
                expected_revenue(utility[offer.items], price[offer.items], offer.items >= 0)
            )
        fit.agent.update(offer, answer(offer, utility.expand(100, -1)))
    start, live = torch.stack(earned).view(10, 5, 2, 100).mean((1, 3)).T
    assert (live / start).min() > 0.98
    assert live.sum() > start.sum()


def test_a_short_memory_grows_again_once_tastes_are_steady():
    agent = agents.Adaptive(5, 5, batch_shape=(8,), seed=0)
    truth = torch.tensor([0.6, -0.5, 0.4, 0.3, -0.3]).double()

    def teach(unit, rounds):
        features = unit * randn(rounds, 8, 5, 5)
        offers = Offer.from_items(features, torch.arange(5).expand(rounds, 8, -1))
        agent.update(offers, answer(offers, features @ truth))
        return agent.estimator.memory.median()

    teach(1.0, 5000)
    agent.estimator.rates[:, 0] = 1 / 7  # a memory of seven purchases
    assert teach(0.4, 1500) > 75
    assert teach(0.4, 1500) > 200
    assert (agent.weight - truth).norm(dim=-1).median() < 0.4
