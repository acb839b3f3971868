"""The kernels and the torch reference play the same rounds, and must agree on everything."""

import copy
import math

import pytest
import torch

from tests.support import answer, ball, called, rand, randn
from torch_mnlb import Rules, agents, kernels
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.exploration import Sampling
from torch_mnlb.functional import best_assortment, expected_revenue

AGENTS = {
    "ucb in a ball": lambda **o: agents.OnlineUCB(4, 3, 0.7, step_size=1.5, **o),
    "intercept in a ball": lambda **o: agents.OnlineUCB(4, 3, 0.5, intercept=True, **o),
    "greedy forgetting": lambda **o: agents.Greedy(4, 3, forgetting=0.9, **o),
    "thompson": lambda **o: agents.Thompson(4, 3, intercept=True, seed=0, **o),
    "ofu++": lambda **o: agents.OFUMNLPlusPlus(4, 3, 1.0, **o),
    "ofu+": lambda **o: agents.OFUMNLPlus(4, 3, 1.0, **o),
    "certified": lambda **o: agents.CertifiedUCB(4, 3, 3.0, **o),
    "certified intercept": lambda **o: agents.CertifiedUCB(4, 3, 3.0, intercept=True, **o),
    "guarded": lambda **o: agents.Guarded(agents.Thompson(4, 3, seed=0, **o), 3.0, slack=1.05),
    "guarded adaptive": lambda **o: agents.Guarded(agents.Adaptive(4, 3, seed=0, **o), 3.0),
    "adaptive": lambda **o: agents.Adaptive(4, 3, seed=0, **o),
    "adaptive slots": lambda **o: agents.Adaptive(4, 3, positions=True, max_ids=25, seed=0, **o),
}


def without_the_reference(monkeypatch):
    for method in ("_checked", "check_answer"):
        monkeypatch.setattr(LinearAgent, method, lambda *_: pytest.fail("a kernel declined"))


@pytest.mark.parametrize(("requests", "batch"), [((), ()), ((37,), (2,))])
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("name", AGENTS)
def test_offers_and_state_agree(name, extras, requests, batch, monkeypatch):
    agent = AGENTS[name](batch_shape=batch)
    shape, twin = (*requests, *batch, 9), copy.deepcopy(agent)
    for number in range(6 if requests else 30):
        mask = (rand(*shape) < 0.7) | (number == 0) if extras else None
        features, rewards, given = ball(*shape, 4), rand(*shape) - 0.1 * extras, {}
        features[..., 3] *= number > 2  # a feature that appears late
        utilities = features.sum(-1) - 1
        if extras:
            features = features.masked_fill(~mask.unsqueeze(-1), math.nan)
            if agent.takes_scores_and_ids:
                given = {
                    "scores": utilities + randn(*shape),
                    "ids": rand(*shape[:-1], 30).argsort()[..., :9],
                }
        with kernels.switched(False):
            expected = twin.select(features, rewards, mask, **given)
            choice = answer(expected, utilities)
            twin.update(expected, choice)
        with kernels.switched(True), monkeypatch.context() as patch:
            if number:
                without_the_reference(patch)
            offer = agent.select(features, rewards, mask, **given)
            agent.update(offer, choice)
        torch.testing.assert_close(vars(offer) | vars(expected), vars(expected) | vars(offer))
        torch.testing.assert_close(agent.state_dict(), twin.state_dict(), rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore:NaN in a feature")
def test_adaptive_agrees_through_gaps_wild_values_shocks_and_drift(monkeypatch):
    agent = agents.Adaptive(3, 3, batch_shape=(2,), seed=0)
    twin, effects = copy.deepcopy(agent), 2 * randn(12)
    for number in range(60):
        features = randn(13, 2, 6, 3)
        rewards = rand(13, 2, 6)
        ids = rand(13, 2, 12).argsort()[..., :6]
        sign, level = (-1) ** (number // 20), 3 * (number % 30 > 20) - 1
        utilities = sign * (features.sum(-1) + effects[ids]) + level
        features[..., 0] *= 1 + 99 * (number > 15)
        features[rand(13, 2, 6, 3) < 0.03] *= 25
        features[rand(13, 2, 6, 3) < 0.05] = math.nan
        given = {"ids": ids} | ({"scores": features[..., 1] - 3} if number > 3 else {})
        with kernels.switched(False):
            expected = twin.select(features, rewards, **given)
            twin.update(expected, choice := answer(expected, utilities))
        with kernels.switched(True), monkeypatch.context() as patch:
            if number not in (0, 4):
                without_the_reference(patch)
            offer = agent.select(features, rewards, **given)
            agent.update(offer, choice)
        torch.testing.assert_close(offer.items, expected.items)
    torch.testing.assert_close(agent.state_dict(), twin.state_dict(), rtol=1e-7, atol=1e-7)
    assert agent.estimator.rates.all()


@pytest.mark.parametrize(
    "options",
    [{}, {"positions": True}, {"outside_option": False}, {"dim": 0}, {"dim": 130}],
    ids=str,
)
def test_adaptive_agrees_with_every_keyword(options, monkeypatch):
    agent = agents.Adaptive(**{"dim": 3, "capacity": 3, "batch_shape": (2,), "seed": 0} | options)
    twin, shape = copy.deepcopy(agent), (5, 2, 12)
    for number in range(16):
        features, ids = randn(*shape, agent.dim), torch.randint(20, shape)
        features = features.float() if number % 2 else features
        caps = [1, [2, 0, 1], {2: 1}][number % 3]
        rules = Rules(categories=ids % 4 - 1, caps=caps, required=ids == 99, fill=number % 5 == 0)
        rules.categories[..., 0], rules.required[..., 0], ids[..., 0] = -1, number % 4 == 0, 50
        given = {"scores": randn(*shape) - 2, "ids": ids, "user": torch.randint(-1, 4, shape[:-1])}
        given |= {"groups": ids % 5 - 1} if number % 8 < 6 else {}
        asked = features if agent.dim else None, rand(*shape) ** (1, -1, -2)[number % 3]
        given |= {"rules": rules if number % 7 else None, "propensities": 7}
        with kernels.switched(False):
            expected = twin.select(*asked, **given)
            twin.update(
                expected,
                choice := answer(expected, given["scores"] + 1 + 99 * (not agent.outside_option)),
            )
        with kernels.switched(True), monkeypatch.context() as patch:
            without_the_reference(patch)
            offer = agent.select(*asked, **given)
            agent.update(offer, choice)
        torch.testing.assert_close(vars(offer) | vars(expected), vars(expected) | vars(offer))
        torch.testing.assert_close(agent.state_dict(), twin.state_dict(), rtol=1e-7, atol=1e-7)
        for each in (agent, twin):
            each.estimator.mean[..., each.estimator.terms.similarity] = 0.5


@pytest.mark.parametrize("slots", [False, True])
@pytest.mark.parametrize("candidates", [12, 150])  # the search skips blocks of 32
def test_rules_give_the_same_offers_in_the_same_order(slots, candidates):
    shape = 300, candidates
    utilities, rewards, mask = randn(*shape), rand(*shape) - 0.2, rand(*shape) < 0.8
    required = mask & (rand(*shape) < 0.3) & (torch.arange(candidates) < 2)
    for fill in (False, True):
        rules = Rules(categories=torch.randint(-1, 3, shape), caps=2, required=required, fill=fill)
        positions, found = randn(300, 5) if slots else None, []
        for on in (True, False):
            with kernels.switched(on):
                found.append(
                    best_assortment(utilities, rewards, 5, mask, rules=rules, positions=positions)
                )
        torch.testing.assert_close(*found)


def assert_the_kernel_offers_the_same(agent, monkeypatch, *asked, **given):
    with kernels.switched(False):
        expected = copy.deepcopy(agent).select(*asked, **given)
    with kernels.switched(True), monkeypatch.context() as patch:
        without_the_reference(patch)
        offer = agent.select(*asked, **given)
    torch.testing.assert_close(vars(offer) | vars(expected), vars(expected) | vars(offer))
    assert offer.propensities.equal(expected.propensities)
    return offer


@pytest.mark.parametrize("requests", [(), (7,)])
@pytest.mark.parametrize("name", ["thompson", "guarded", "guarded adaptive"])
def test_propensities_agree(name, requests, monkeypatch):
    agent = AGENTS[name](batch_shape=(2,))
    for _ in range(12):
        features, rewards = ball(*requests, 2, 9, 4), rand(*requests, 2, 9)
        offer = assert_the_kernel_offers_the_same(
            agent, monkeypatch, features, rewards, propensities=True
        )
        agent.update(offer, answer(offer, features.sum(-1)))


def test_the_best_of_several_samples_agrees(monkeypatch):
    agent = AGENTS["thompson"]()
    agent.exploration = Sampling(0.7, draws=3)
    asked = ball(30, 9, 4), rand(30, 9)
    assert_the_kernel_offers_the_same(agent, monkeypatch, *asked, propensities=True)


def test_no_draw_of_a_guard_counts_an_id_twice():
    agent = agents.Guarded(
        agents.Adaptive(4, 3, radius=3, seed=0), 0.5, slack=1.01, intercept=False
    )
    for _ in range(40):
        asked, given = (ball(9, 4), rand(9)), {"ids": torch.arange(9) // 2, "propensities": True}
        with kernels.switched(False):
            expected = copy.deepcopy(agent).select(*asked, **given)
        with kernels.switched(True):
            torch.testing.assert_close(
                agent.select(*asked, **given).propensities, expected.propensities
            )


@pytest.mark.parametrize("outside_option", [True, False])
@pytest.mark.parametrize("name", ["ucb in a ball", "greedy forgetting", "thompson"])
def test_linear_agents_agree_under_rules(name, outside_option, monkeypatch):
    agent, shape = AGENTS[name](outside_option=outside_option), (20, 40)
    for number in range(8):
        features, rewards, mask = ball(*shape, 4), rand(*shape) - 0.4, rand(*shape) < 0.8
        required = mask & (torch.arange(40) < 2) & (rand(*shape) < 0.5)
        rules = Rules(
            categories=torch.randint(-1, 2, shape), caps=2, required=required, fill=number % 3 == 1
        )
        given = {"rules": rules if number else None, "propensities": 7}
        offer = assert_the_kernel_offers_the_same(
            agent, monkeypatch, features, rewards, mask, **given
        )
        agent.update(offer, answer(offer, features.sum(-1) + 99 * (not outside_option)))


@pytest.mark.parametrize("kind", [agents.Thompson, agents.OnlineUCB])
def test_linear_agents_select_in_the_kernel_at_an_embeddings_size(kind, monkeypatch):
    agent, features, rewards = kind(130, 3), randn(2, 100, 130) / 10, rand(2, 100)
    agent.update(offer := agent.select(features, rewards), offer.items[:, 0])
    assert_the_kernel_offers_the_same(agent, monkeypatch, features, rewards, propensities=True)


def test_the_kernels_exp_is_exact_to_rounding():
    from torch_mnlb.kernels.linalg import exp

    exp = called(exp)
    values = torch.linspace(-690, 690, 2001).tolist()
    assert [exp(x) for x in values] == pytest.approx(
        [math.exp(x) for x in values], rel=2e-13, abs=0
    )


def test_nothing_is_left_to_compile_after_a_warm_up(monkeypatch):
    from torch_mnlb.kernels.entry_points import Kernels

    used = Kernels()
    monkeypatch.setattr(kernels, "entries", lambda: used)
    with kernels.switched(True):
        for agent in (
            agents.Guarded(agents.Adaptive(3, 2, seed=0), 2.0),
            agents.Thompson(3, 2, seed=0),
        ):
            agent.warm_up_kernels()
    assert {name for name in vars(Kernels) if name[0] != "_"} - {*vars(used)} == {
        "select_certified"
    }


@pytest.mark.parametrize("name", ["ucb in a ball", "thompson", "certified", "adaptive"])
@pytest.mark.parametrize("noise", [1e-3, 1e-9, 0])
def test_ill_conditioned_matrices_give_the_same_utilities(name, noise):
    agent = AGENTS[name]()
    twin = copy.deepcopy(agent)
    for _ in range(15):
        features = 1e3 * (randn(6, 1) + noise * randn(6, 4))
        with kernels.switched(False):
            offer = twin.select(features)
            choice = answer(offer, features[:, 0] / 1e3)
            twin.update(offer, choice)
        with kernels.switched(True):
            agent.update(offer, choice)
    torch.testing.assert_close(
        agent.predict(features), twin.predict(features), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("slots", [False, True])
@pytest.mark.parametrize(
    ("spread", "unit"), [(1, 1), (40, 1e-8), (80, 1e60), (3000, 1), (1, 1e200)]
)
def test_extreme_utilities_and_rewards_earn_the_same(spread, unit, slots):
    utilities = spread * randn(200, 12)
    rewards = unit * (rand(200, 12) - 0.2)
    mask = rand(200, 12) < 0.8
    positions, earned = randn(200, 4) if slots else None, []
    for on in (True, False):
        with kernels.switched(on):
            items = best_assortment(utilities, rewards, 4, mask, positions=positions)
        shown = utilities.gather(1, items.relu()) + (positions if slots else 0)
        earned.append(expected_revenue(shown, rewards.gather(1, items.relu()), items >= 0))
    torch.testing.assert_close(*earned, rtol=1e-11, atol=0)


def test_a_subclass_that_changes_a_step_is_not_bypassed():
    class Contrary(agents.Greedy):
        def choose(self, request, generator):
            return request.best(-request.features[..., 0])

    with kernels.switched(True):
        assert Contrary(1, 1).select(torch.tensor([[1.0], [-1.0]])).items.tolist() == [1]


def test_replaced_buffers_are_noticed():
    agent, features = agents.Greedy(1, 1), torch.tensor([[1.0], [-1.0]])
    with kernels.switched(True):
        agent.update(agent.select(features), 0)
        agent.estimator.weight = -agent.estimator.weight
        assert agent.share_memory().select(features).items.tolist() == [1]
