"""The published algorithms against their descriptions."""

import itertools
import math

import numpy as np
import pytest
import torch

from tests import reference
from tests.support import answer, ball, rand, randn, refused, with_seed
from torch_mnlb import Offer, agents
from torch_mnlb.functional import best_assortment


class PaperOFU:
    """Algorithm 1 of the paper, line by line. `tau`, `zeta` and `beta` are functions of t."""

    def __init__(self, d, capacity, bound, eta_w, lam, lam_w, tau, zeta, beta):
        self.capacity, self.eta_w, self.tau, self.zeta, self.beta = capacity, eta_w, tau, zeta, beta
        self.ball = self.space = np.zeros(d), np.eye(d), bound
        self.w = np.zeros(d)
        self.h = lam * np.eye(d)
        self.w_w = np.zeros(d)
        self.h_w = lam_w * np.eye(d)
        self.t, self.phases = 1, []

    def select(self, x, r):
        norms = np.einsum("nd,de,ne->n", x, np.linalg.inv(self.h_w), x)
        self.phases.append(norms.max() >= 1 / self.tau(self.t) ** 2)
        if self.phases[-1]:
            return [norms.argmax()]
        bonus = np.sqrt(np.einsum("nd,de,ne->n", x, np.linalg.inv(self.h), x))
        v = np.exp(x @ self.w + self.beta(self.t) * bonus)
        sets = [
            list(s)
            for k in range(self.capacity)
            for s in itertools.combinations(range(len(x)), k + 1)
        ]
        return max(sets, key=lambda s: v[s] @ r[s] / (1 + v[s].sum()))

    def update(self, x, slot):
        if self.phases[-1]:
            self.w_w, self.h_w = reference.rs_omd(
                self.ball, x, slot, self.h_w, self.w_w, self.eta_w
            )
            self.space = self.w_w, self.h_w, self.zeta(self.t + 1)
        else:
            self.w, self.h = reference.rs_omd(self.space, x, slot, self.h, self.w, 1)
        self.t += 1


def compare(agent, twins, scales):
    truth = ball(len(twins), 3, 1)
    for scale in scales:
        features, rewards = scale * ball(len(twins), 6, 3), rand(len(twins), 6)
        offer = agent.select(features, rewards)
        choices = answer(offer, (features @ truth)[..., 0])
        agent.update(offer, choices)
        for run, twin in enumerate(twins):
            items = twin.select(features[run].numpy(), rewards[run].numpy())
            assert {i for i in offer.items[run].tolist() if i >= 0} == set(items)
            twin.update(
                features[run, items].numpy(), items.index(choices[run]) if choices[run] >= 0 else -1
            )
            ours = (
                agent.weight,
                agent.estimator.hessian,
                agent.warm_up.weight,
                agent.warm_up.hessian,
            )
            for value, expected in zip(ours, (twin.w, twin.h, twin.w_w, twin.h_w), strict=True):
                np.testing.assert_allclose(value[run], expected, rtol=1e-8, atol=1e-9)
    phases = np.array([twin.phases for twin in twins])
    assert (phases.any(0) & ~phases.all(0)).any(), "the runs were never in different phases"


def test_practical_constants_follow_the_paper_in_both_phases():
    fixed = {"threshold": 0.9, "warm_up_radius": 0.4, "radius": 1.5}
    agent = agents.OFUMNLPlusPlus(3, 2, 3.0, batch_shape=(3,), **fixed)
    constants = [lambda t, value=value: value for value in fixed.values()]
    compare(agent, [PaperOFU(3, 2, 3, 1, 5 / 9, 5 / 9, *constants) for _ in range(3)], [1] * 60)


def test_paper_constants_follow_the_paper_in_both_phases():
    with pytest.warns(UserWarning, match="warm-up will outlast any horizon below"):
        agent = agents.OFUMNLPlusPlus(3, 2, 1.0, constants="paper", batch_shape=(3,))
    eta = 0.5 + 3 * math.sqrt(2)
    ridge = max(24 * math.sqrt(2) * eta, 144 * eta * 3, 2)

    def radius(eta, ridge):
        return lambda t: math.sqrt(
            2 * eta * math.log(20) + 4 * 6**0.5 * eta**2 * 3 * math.log(t + 2) + 4 * ridge
        )

    zeta, beta = radius(eta, ridge), radius(1, 432)
    twins = [
        PaperOFU(3, 2, 1, eta, 432, ridge, lambda t: 72**0.5 * zeta(t), zeta, beta)
        for _ in range(3)
    ]
    # Only tiny features get past these constants' warm-up.
    compare(agent, twins, [1, 0.02, 0.055, 0.05] * 10)
    with refused(agent, "norm at most 1"):
        agent.select(5 * ball(3, 6, 3))
    with refused(agent, r"rewards in \[0, 1\]"):
        agent.select(ball(3, 6, 3), 1 + rand(3, 6))


@pytest.mark.parametrize(
    ("norm_bound", "scale", "priced"), [(1, 1, True), (8, 1, True), (5, 0.2, False)]
)
def test_m2nl_offers_what_solving_every_item_would(norm_bound, scale, priced):
    agent = agents.OFUM2NL(3, 3, norm_bound, radius_scale=scale, batch_shape=(4,))
    truth = norm_bound * ball(4, 3, 1)
    for _ in range(8):
        features, mask = ball(10, 4, 15, 3), rand(10, 4, 15) < 0.9
        rewards = rand(10, 4, 15) if priced else None
        offer = agent.select(features, rewards, mask)
        expected = best_assortment(agent.estimator.optimistic_utilities(features), rewards, 3, mask)
        assert offer.items.sort().values.equal(expected.sort().values)
        agent.update(offer, answer(offer, (features @ truth)[..., 0]))


def test_baseline_constants_equal_values_worked_out_by_hand():
    assert agents.UCBMNL(5, 5, 1.0).radius == pytest.approx(390.7, rel=1e-3)
    assert agents.TSMNL(5, 5, 1.0, seed=0).draws == 19
    plus = agents.OFUMNLPlus(5, 5, 1.0, radius_scale=0.5)
    assert plus.estimator.hessian[0, 0] == pytest.approx(1720.06, rel=1e-4)
    assert plus.radius == pytest.approx(0.5 * 364.9, rel=1e-3)


@pytest.mark.parametrize("kind", [agents.OFUMNLPlus, agents.UCBMNL, agents.TSMNL])
def test_baselines_learn_from_short_offers_and_never_clip(kind):
    agent, features = kind(2, 5, 5.0), torch.eye(2)
    agent.update(Offer.from_items(features, [0, -1, -1, -1, -1]), 0)
    assert agent.weight[0] > 0
    mean, _, upper = agent.predict(1000 * features)
    assert (upper - mean).min() > 1000
    # Clipped to a common ceiling, the two would tie.
    assert with_seed(kind, 1, 1, 5.0).select(torch.tensor([[1e3], [2e3]])).items.tolist() == [1]


def test_ucb_mnl_counts_every_offered_item_in_its_gram_matrix():
    agent, features = agents.UCBMNL(3, 4, 1.0), randn(5, 3)
    agent.update(Offer.from_items(features, [4, 1, -1]), 1)
    torch.testing.assert_close(agent.gram, torch.eye(3) + features[[4, 1]].T @ features[[4, 1]])


def test_thompson_offers_an_item_as_often_as_it_is_believed_best():
    agent = agents.Thompson(1, 1, radius=1.0, seed=0)
    agent.update(Offer.from_items(torch.ones(1, 1), [0]), 0)
    belief = torch.distributions.Normal(agent.weight[0], agent.estimator.hessian[0, 0].rsqrt())
    features, expected = torch.tensor([[-1.0], [1.0]]), belief.cdf(torch.tensor(0.0)).item()
    assert agent.offer_probabilities(features, samples=20_000)[0] == pytest.approx(
        expected, abs=0.01
    )
    drawn = agent.select(features.expand(20_000, 2, 1)).items
    assert (drawn == 0).double().mean() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("draws", [1, 4])
def test_ts_mnl_takes_the_best_of_its_draws(draws):
    """An item of utility w beats one of utility 0 unless every draw of w is negative."""
    agent = agents.TSMNL(1, 1, 1.0, draws=draws, seed=0)
    shown = agent.offer_probabilities(torch.tensor([[0.0], [1.0]]), samples=20_000)
    assert shown[1] == pytest.approx(1 - 0.5**draws, abs=0.01)


@pytest.mark.filterwarnings("ignore:with paper constants")
def test_the_warm_up_ridge_grows_with_a_large_norm_bound():
    agent = agents.OFUMNLPlusPlus(1, 1, 10.0, constants="paper")
    assert agent.warm_up.hessian.item() == pytest.approx(14569.7, rel=1e-5)  # 24√2·(½ + 30√2)·10


@pytest.mark.parametrize("kind", [agents.OFUMNLPlus, agents.UCBMNL, agents.TSMNL])
def test_the_authors_settings_freeze_the_radius_and_clip(kind):
    agent, first = kind(1, 1, 5.0, freeze_radius=True, clip=[0, 2]), kind(1, 1, 5.0).radius
    agent.update(Offer.from_items(torch.ones(1, 1), [0]), 0)
    assert agent.radius == first
    # Both are at the ceiling, so the reward decides, though it is barely higher.
    offer = agent.select(torch.tensor([[10.0], [1e3]]).expand(9, 2, 1), torch.tensor([1.001, 1]))
    assert not offer.items.any()
