"""Pairs of user and item, wild rewards, and answers that are revised."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

from tests.live_shop import OddItem, Repeaters, Shop, play, share
from tests.support import answer, assert_same_state, randn, refused
from torch_mnlb import Offer, agents, data, encoders


@pytest.mark.parametrize(("reward", "has_ids"), [(9999, True), (1e9, False)])
def test_an_unsold_item_with_a_wild_reward_loses_its_slot(reward, has_ids):
    got, usual = (share(play(OddItem(0, r, -30, has_ids), 80, start=40)) for r in (reward, 40))
    assert got > usual - 0.02


def test_a_dear_item_that_sells_keeps_its_slot():
    assert share(play(OddItem(0, 1500, -6), 100, start=50)) > 0.93


@pytest.mark.parametrize("again", [2.0, -9.0])
def test_a_purchase_moves_that_users_utility_either_way(again):
    agent = agents.Adaptive(0, 4, seed=0)
    assert share(play(Repeaters(0, again), 60, start=40, agent=agent)) > 0.8
    assert agent.diagnostics()["repeat_effect"] * np.sign(again) > 0.7


def test_a_reseller_lifts_an_item_for_nobody_else():
    agent, ids = agents.Adaptive(0, 4, radius=1.0, seed=0), torch.arange(30)
    play(Repeaters(0, reseller=0.1), 60, agent=agent)
    theirs, others = (agent.predict(None, ids=ids, user=user)[0] for user in (0, -1))
    assert (theirs.argmax(), others[0] < others.median()) == (0, True)


def test_real_households_buy_the_same_crackers_again(real_data):
    log = pd.read_csv(real_data / "cracker.csv")
    features = torch.tensor(log[["price", "display", "feature"]].values).view(-1, 4, 3)
    choice = torch.tensor(log.chosen.values).view(-1, 4).argmax(1)
    user = torch.tensor(log.household.values[::4])
    turn = torch.tensor(pd.Series(user).groupby(user.numpy()).cumcount().values)
    agent, losses = agents.Adaptive(3, 4, outside_option=False, seed=0), []
    for now in (turn == number for number in turn.unique()):
        given = {"ids": torch.arange(4), "user": user[now]}
        utilities = agent.predict(features[now], **given)[0]
        losses += torch.nn.functional.cross_entropy(utilities, choice[now], reduction="none")
        items = torch.arange(4).expand(len(utilities), -1)
        agent.update(Offer.from_items(features[now], items, **given), choice[now])
    assert np.mean(losses[len(losses) // 2 :]) < 0.45

    keys = {"choice": "chosen", "features": ["price"], "item": "brand", "user": "household"}
    log = log.assign(visit=np.arange(len(log)) // 4)
    is_last = log.visit == log.groupby("household").visit.transform("max")
    fitted = data.fit(log[~is_last], round="visit", item_effects=True, **keys).agent
    assert data.evaluate(fitted, log[is_last]).log_likelihood / (is_last.sum() / 4) > -0.55


def test_pairs_are_bounded_and_forgotten():
    agent = agents.Adaptive(0, 4, max_pairs=900, seed=0)
    play(Repeaters(0, 2.0), 10, agent=agent)
    pairs = agent.estimator.pairs
    user, count = int(pairs.users[1]), len(pairs)
    theirs = int((pairs.users == user).sum())
    agent.forget_users([user])
    assert (count <= 900, len(pairs)) == (True, count - theirs)
    forgotten, stranger = (agent.predict(None, ids=torch.arange(30), user=u) for u in (user, 9999))
    torch.testing.assert_close(forgotten, stranger)


@pytest.mark.parametrize(("slow", "least"), [(45, 0.93), (0, 0.85)])
def test_late_purchases_cost_little_once_they_are_revised(slow, least):
    assert share(play(Shop(0), 120, start=70, slow=slow)) > least


def with_encoder():
    settings = {"first_refit": 10**6, "penalty": 1e3, "trainer": {"max_steps": 1}}
    return agents.NeuralLinear(encoders.MLP(2, 2, [4]), agents.Greedy(2, 3), **settings)


REVISING = {
    "Adaptive": lambda: agents.Adaptive(2, 3, seed=0),
    "Thompson": lambda: agents.Thompson(2, 3, seed=0),
    "practical": lambda: agents.OFUMNLPlusPlus(2, 3, 5.0),
    "NeuralLinear": with_encoder,
}


@pytest.mark.parametrize("name", REVISING)
@pytest.mark.parametrize("as_baskets", [False, True])
def test_a_revision_comes_to_about_what_the_right_answer_would_have(name, as_baskets):
    right, features = REVISING[name](), randn(1500, 3, 2).float()
    offers = right.select(features, torch.ones(1500, 3))
    choice = answer(offers, features[..., 0] - 1)
    choice = torch.rand(1500, 3) < 0.2 if as_baskets else choice
    choice = choice & (offers.items >= 0) if as_baskets else choice
    revised, nothing = copy.deepcopy(right), torch.full((9,), -1)
    for agent in right, revised:
        agent.update(offers[:-9], choice[:-9])
    right.update(offers[-9:], choice[-9:])
    revised.update(offers[-9:], nothing)
    errors = [(revised.predict(features)[0] - right.predict(features)[0]).abs().mean()]
    revised.revise(offers[-9:], choice[-9:])
    errors.append((revised.predict(features)[0] - right.predict(features)[0]).abs().mean())
    assert errors[1] < errors[0] / (2 if as_baskets else 4)
    assert getattr(revised, "head", revised).rounds == 1500


def test_a_refit_keeps_a_revised_purchase():
    right, features = with_encoder(), randn(50, 3, 2).float()
    offers, revised = right.select(features, torch.ones(50, 3)), copy.deepcopy(right)
    right.update(offers, choice := answer(offers, features[..., 0]))
    revised.update(offers, torch.full((50,), -1))
    revised.revise(offers, choice)
    assert_same_state(right.memory, revised.memory)


@pytest.mark.parametrize(
    ("agent", "why"),
    [
        (agents.CertifiedUCB(2, 2, 1.0), "guarantee"),
        (agents.Guarded(agents.Adaptive(2, 2, seed=0), 1.0), "guarantee"),
        (agents.OFUM2NL(2, 2, 1.0), "guarantee"),
        (agents.Greedy(2, 2, outside_option=False), "no outside option"),
        (agents.Adaptive(2, 2, seed=0), "was not offered"),
    ],
)
def test_a_revision_is_refused_with_the_reason(agent, why):
    with refused(agent, why):
        agent.revise(Offer.from_items(torch.eye(2), [0]), 1 if "offered" in why else 0)
