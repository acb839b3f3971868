"""Rankings as feedback: the likelihood, the agents, the environment and a column of ranks."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

from tests.support import assert_same_state, ball, randn, snapshot
from torch_mnlb import Offer, agents, data, encoders, functional
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.base import picked, ranked
from torch_mnlb.simulation.environments.synthetic import Ranked

TRUTH = torch.tensor([1.5, -1.0, 0.5], dtype=torch.float64)


def gumbel(*shape):
    return -torch.empty(shape, dtype=torch.float64).exponential_().log()


@pytest.mark.parametrize("outside_option", [False, True])
def test_the_likelihood_is_the_product_of_successive_choices(outside_option):
    utilities, mask = randn(5), torch.tensor([True, True, False, True, True])
    weights = dict(enumerate(utilities.exp().tolist()))
    for length in (1, 2, 4):
        total = 0.0
        for ranking in permutations([0, 1, 3, 4], length):
            left, expected = [0, 1, 3, 4], 1.0
            for place, item in enumerate(ranking):
                expected *= weights[item] / (
                    sum(map(weights.get, left)) + (outside_option and not place)
                )
                left.remove(item)
            found = functional.ranking_nll(
                utilities, [*ranking, -1], mask, outside_option=outside_option
            )
            assert (-found).exp().item() == pytest.approx(expected)
            total += expected
        nothing = functional.ranking_nll(utilities, [-1], mask, outside_option=outside_option)
        assert total + outside_option * (-nothing).exp().item() == pytest.approx(1)


@pytest.mark.parametrize("bad", [[0, 0], [-1, 1], [5, 0], [0, -2], [2, 0]])
def test_a_bad_ranking_is_refused_and_nothing_changes(bad):
    with pytest.raises(ValueError, match="not offered"):
        functional.ranking_nll(randn(3), bad, torch.tensor([True, True, False]))
    agent = agents.Adaptive(3, 3, seed=0)
    before = snapshot(agent)
    with pytest.raises(ValueError, match="distinct items of the offer"):
        agent.update(Offer.from_items(ball(3, 3), [0, 1, -1]), ranking=bad)
    torch.testing.assert_close(snapshot(agent), before, equal_nan=True)


def test_a_ranking_is_learned_as_its_choices_and_counts_as_one_round():
    whole, by_hand = (agents.OnlineUCB(3, 4, outside_option=False) for _ in range(2))
    features = ball(4, 3)
    whole.update(Offer.from_items(features, [0, 1, 2, 3]), ranking=[2, 0, 3, 1])
    left = [0, 1, 2, 3], [0, 1, -1, 3], [-1, 1, -1, 3]
    by_hand.update(Offer.from_items(features.expand(3, -1, -1), left), torch.tensor([2, 0, 3]))
    torch.testing.assert_close(whole.weight, by_hand.weight)
    assert int(whole.rounds) == 1


def test_a_ranking_of_one_item_or_none_is_a_choice():
    ranking, choosing = (agents.Thompson(3, 3, seed=0, batch_shape=(2,)) for _ in range(2))
    offer = Offer.from_items(ball(2, 3, 3), [[0, 1, 2]] * 2)
    ranking.update(offer, ranking=[[1, -1], [-1, -1]])
    choosing.update(offer, torch.tensor([1, -1]))
    assert_same_state(ranking, choosing)


class Linear(torch.nn.Linear):
    def forward(self, items):
        return super().forward(items).squeeze(-1)


@pytest.mark.parametrize("name", ["OnlineUCB", "Adaptive", "FineTuned"])
def test_later_places_teach_the_weights_and_leave_the_base_rate_alone(name):
    agent = getattr(agents, name)(Linear(3, 1).double() if name == "FineTuned" else 3, 4)
    for _ in range(25):
        features, items = randn(100, 4, 3) / 2, torch.arange(4).expand(100, -1)
        appeal = torch.nn.functional.pad(features @ TRUTH - 2, (0, 1)) + gumbel(100, 5)
        made = agent.offer_from_items if name == "FineTuned" else Offer.from_items
        ranking = ranked(items, appeal, None, picked(items, appeal), 4)
        agent.update(made(features, items), ranking=ranking)
    probes = randn(200, 3) / 2
    error = agent.predict(probes)[0] - (probes @ TRUTH - 2)
    assert error.mean().abs() < 0.15
    assert error.std() < 0.12
    assert int(agent.rounds) == 2500


def test_a_forced_choice_cannot_be_nothing():
    offer = replace(Offer.from_items(ball(3, 3), [0, 1]), must_choose=torch.tensor(True))
    with pytest.raises(ValueError, match="not offered"):
        agents.OnlineUCB(3, 2).update(Offer.from_json(offer.to_json()), -1)


@pytest.mark.filterwarnings("ignore:with paper constants")
def test_agents_with_a_guarantee_or_stored_rounds_refuse():
    for agent in (
        agents.CertifiedUCB(3, 2, 3.0),
        agents.OFUMNLPlusPlus(3, 2, 3.0, constants="paper"),
        agents.Guarded(agents.Thompson(3, 2), 3.0),
        agents.NeuralLinear(encoders.MLP(3, 4), agents.Thompson(5, 2)),
    ):
        offer = agent.select(ball(6, 3))
        with pytest.raises(ValueError, match="cannot learn a ranking"):
            agent.update(offer, ranking=offer.items)
    with pytest.raises(TypeError, match="not both"):
        agents.Greedy(3, 2).update(offer, 0, ranking=[0])


def test_longer_rankings_cost_less_regret():
    def regret(length):
        environment = Ranked(length, dim=10, norm_bound=5.0, rewards="uniform", runs=30, seed=0)
        agent = agents.Greedy(10, 5, 5.0, batch_shape=(30,), intercept=False)
        return Simulation(agent, environment, 100, batch=2).run().summary()["regret_mean"]

    assert regret(5) < 0.75 * regret(1)


def survey(rounds=300, most=3):
    features = randn(rounds, 5, 3)
    order = (features @ TRUTH + gumbel(rounds, 5)).argsort(descending=True)
    ranks = (order.argsort() + 1.0).flatten()
    log = pd.DataFrame(features.flatten(0, 1).numpy(), columns=[*"abc"])
    return (
        log.assign(task=np.arange(len(log)) // 5, rank=ranks.where(ranks <= most, np.nan).numpy()),
        features,
        order[:, :most],
    )


KEYS = {"round": "task", "rank": "rank", "features": [*"abc"]}


@pytest.mark.parametrize("most", [3, 5])
def test_a_column_of_ranks_gives_the_likeliest_weights(most, tmp_path):
    log, features, ranking = survey(most=most)
    best = scipy.optimize.minimize(
        lambda w: functional.ranking_nll(features @ torch.tensor(w), ranking).sum().item(),
        np.zeros(3),
    )
    log.sample(frac=1, random_state=0).to_csv(tmp_path / "log.csv", index=False)
    fit = data.fit(tmp_path / "log.csv", **KEYS)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    assert fit.coefficients.estimate.tolist() == pytest.approx(best.x, abs=1e-3)
    later = survey(40, most)[0].assign(task=lambda log: log.task + 1000)
    assert data.evaluate(fit.agent, later).rounds == 40
    assert data.fold(fit.agent, later).rounds == 40 * min(most, 4)


def test_a_ranking_ends_with_its_row_for_none():
    features = randn(2000, 4, 3) * torch.tensor([1, 1, 1, 0])[:, None]
    order = (features @ TRUTH - torch.tensor([1, 1, 1, 0]) + gumbel(2000, 4)).argsort(
        descending=True
    )
    log = pd.DataFrame(features.flatten(0, 1).numpy(), columns=[*"abc"])
    log = log.assign(
        task=log.index // 4,
        rank=order.argsort().flatten().numpy() + 1,
        item=["p", "q", "r", "none"] * 2000,
    )
    fit = data.fit(log, **KEYS, item="item")
    assert fit.agent.intercept.item() == pytest.approx(-1, abs=0.12)
    assert fit.coefficients.estimate.tolist() == pytest.approx(TRUTH.tolist(), abs=0.12)


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (lambda rank: rank - 1, {}, "from 1, the best"),
        (lambda rank: rank.fillna(9), {}, "two items of this round have this rank"),
        (lambda rank: rank, {"outside_option": True}, "where that ranks"),
        (lambda rank: rank, {"rank": None, "choice": "rank"}, "add: data.rank=rank"),
    ],
)
def test_ranks_that_are_unclear_are_refused(change, keys, cause):
    log = survey(30)[0]
    with pytest.raises(ValueError, match=cause):
        data.fit(log.assign(rank=change(log["rank"])), **KEYS | keys)
