"""One step of `Adaptive`'s filter, against Laplace's approximation by autograd."""

import copy

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.nn.functional import one_hot, pad

from tests.support import answer, randn
from torch_mnlb import Offer, agents, kernels
from torch_mnlb.estimators.adaptive import PooledRounds, pooled_rounds
from torch_mnlb.functional import mnl_nll, nested_nll


@pytest.mark.parametrize("outside_option", [True, False])
def test_a_step_finds_the_joint_mode_and_its_curvature(outside_option, monkeypatch):
    monkeypatch.setattr(pooled_rounds, "SETTLED", 1e-10)
    agent = agents.Adaptive(2, 3, positions=True, outside_option=outside_option, seed=0)
    ids, slot = torch.tensor([[0, 1, 2], [1, 3, 0]]), torch.tensor([2, 0])
    for _ in range(4):
        given = {"scores": randn(2, 3), "ids": ids}
        agent.update(Offer.from_items(randn(2, 3, 2), [[0, 1, 2]] * 2, **given), slot)
    state, columns, shown = agent.estimator, randn(2, 3, 3), ids != 3
    shown[1, 1:] = False
    rows, prior = state.items.rows(torch.arange(3)), state.variances[1:]
    effects, z = state.effects(rows, prior), columns - state.ranges.centre
    start, at = torch.cat([state.mean, effects.mean]), state.terms
    covariance = torch.block_diag(state.root @ state.root.T, effects.variance.diag())

    def loss(theta):
        utilities = (
            z @ theta[:3]
            + z[..., 2]
            + pad(theta[at.slots], (1, 0))
            + theta[at.level]
            + theta[at.size :][ids % 3]
        )
        surprise = mnl_nll(utilities, slot, shown, outside_option=outside_option).sum()
        return surprise + (theta - start) @ covariance.inverse() @ (theta - start) / 2

    is_open = pad(shown, (0, 1), value=outside_option)
    offered = columns.where(shown[..., None], torch.nan)
    state.step(
        PooledRounds(offered, state.items.rows(ids) * shown, is_open, one_hot(slot, 4).double())
    )
    effects = state.effects(rows, prior)
    mode = torch.cat([state.mean, effects.mean])
    assert jacobian(loss, mode).abs().max() < 1e-7
    expected = hessian(loss, mode).inverse()
    torch.testing.assert_close(state.root @ state.root.T, expected[: at.size, : at.size])
    torch.testing.assert_close(effects.variance, expected.diagonal()[at.size :])


def test_reviews_leave_the_estimate_where_an_exact_fit_has_it():
    agent, features = (
        agents.Adaptive(3, 4, seed=0),
        randn(6000, 4, 3) * torch.tensor([1, 100, 0.01]) + 40,
    )
    offers = Offer.from_items(features, [[0, 1, 2, 3]] * 6000)
    choice = answer(offers, (features - 40) @ torch.tensor([1, -0.005, 30]).double() - 2)
    agent.update(offers, choice)
    mean, root = agent.estimator.estimate(), agent.estimator.covariance_root()
    mean, root = mean[[0, 1, 2, -1]], root[[0, 1, 2, -1]]

    def loss(theta):
        return mnl_nll(features @ theta[:3] + theta[3], choice).sum()

    covariance = hessian(loss, mean).inverse()
    errors = covariance.diagonal().sqrt()
    assert ((covariance @ jacobian(loss, mean)).abs() < 0.6 * errors).all()
    torch.testing.assert_close(root.norm(dim=-1), errors, rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore:NaN in a feature")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("outside_option", [True, False])
def test_hostile_traffic_leaves_the_state_finite(outside_option, dtype):
    agent = agents.Adaptive(
        4, 3, batch_shape=(6,), outside_option=outside_option, dtype=dtype, seed=0
    )
    for _ in range(25):
        features = (
            randn(16, 6, 5, 4) * (4 * randn(6, 1, 4)).exp().clamp_max(1e9) * (randn(6, 1, 4) > -1)
        )
        features[randn(16, 6, 5, 4) > 1.5] = torch.nan
        scores, ids = 30 * randn(16, 6, 5) ** 3, torch.randint(9, (16, 6, 5))
        with kernels.switched(True):
            offer = agent.select(features, scores=scores, ids=ids)
            agent.update(
                offer, offer.items[..., 0].where((randn(6) > 0) | (not outside_option), -1)
            )
    assert all(value.isfinite().all() for value in agent.buffers())
    assert torch.stack(agent.predict(features, scores=scores, ids=ids)).isfinite().all()


def test_a_step_with_a_user_and_look_alikes_finds_the_joint_mode(monkeypatch):
    monkeypatch.setattr(pooled_rounds, "SETTLED", 1e-10)
    monkeypatch.setattr(pooled_rounds, "MOST_STEPS", 200)
    agent = agents.Adaptive(2, 3, seed=0)
    slot = torch.tensor([2, 0])
    groups = torch.tensor([[4, 4, 5], [6, 6, 6]])
    for _ in range(6):
        agent.update(Offer.from_items(randn(2, 3, 2), [[0, 1, 2]] * 2, user=9), slot)
    state, features, user = agent.estimator, randn(2, 3, 2), torch.ones(2, 3, dtype=torch.long)
    alike, used = state.terms.similarity, [0, 1, state.terms.level]
    state.mean[alike], state.root[alike, alike] = 0.4, 1e-9
    z = pad(features - state.ranges.centre[:2], (0, 1), value=1)
    (taste, doubt) = state.taste_of(user[0, :1])
    start = torch.cat([state.mean[used], taste[0]])
    covariance = torch.block_diag(state.root[used] @ state.root[used].T, doubt[0].diag())

    def loss(theta):
        surprise = nested_nll(z @ (theta[:3] + theta[3:]), slot, groups, 0.4).sum()
        return surprise + (theta - start) @ covariance.inverse() @ (theta - start) / 2

    columns, is_open = pad(features, (0, 1), value=torch.nan), torch.ones(2, 4, dtype=torch.bool)
    state.step(PooledRounds(columns, 0 * user, is_open, one_hot(slot, 4).double(), user, groups))
    mode = torch.cat([state.mean[used], state.taste_of(user[0, :1])[0][0]])
    assert jacobian(loss, mode).abs().max() < 1e-6


def test_the_filter_is_an_estimator_like_any_other():
    agent, features = agents.Adaptive(2, 3, seed=0), randn(40, 3, 2)
    alone, choice = copy.deepcopy(agent.estimator), torch.randint(-1, 3, (40,))
    agent.update(Offer.from_items(features, [[0, 1, 2]] * 40), choice)
    alone.update(features, choice)
    torch.testing.assert_close(alone.weight, agent.weight)
    torch.testing.assert_close(alone.hessian, agent.estimator.hessian)
