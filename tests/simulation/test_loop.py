import itertools

import pytest
import torch

from tests.support import assert_same_state
from torch_mnlb import agents
from torch_mnlb.functional import expected_revenue, mnl_probabilities
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.checkpoints import Checkpoints
from torch_mnlb.simulation.environments.synthetic import Drifting, FixedCatalogue, Paper


def simulation(kind, environment, horizon, loop=None, **settings):
    sizes = environment.dim, environment.capacity, environment.norm_bound
    agent = kind(*sizes, batch_shape=(environment.runs,), **settings)
    return Simulation(agent, environment, horizon, **loop or {})


def regret(*arguments, **settings):
    return simulation(*arguments, **settings).run().summary()["regret_mean"]


def test_regret_is_measured_against_brute_force():
    environment = Paper(3, 4.0, runs=1, seed=0, candidates=5, capacity=2)
    played = simulation(agents.Uniform, environment, 20, {"record": True}).run()
    block, expected = environment.block(0), 0
    for step, items in enumerate(played.recorded[0]["item"].view(20, 2)):
        utilities, rewards = block.utilities[step, 0], block.rewards[step, 0]
        sets = [list(s) for size in (1, 2) for s in itertools.combinations(range(5), size)]
        expected += max(expected_revenue(utilities[s], rewards[s]) for s in sets)
        expected -= expected_revenue(utilities[items], rewards[items])
    assert played.summary()["regret_mean"] == pytest.approx(expected)


def test_customers_choose_by_the_mnl_model():
    environment = FixedCatalogue(2, 3.0, "uniform", runs=1, seed=0, candidates=3, capacity=3)
    played = simulation(agents.NoLearning, environment, 3000, {"record": True}).run()
    chosen = torch.cat([part["item"][part["choice"] == 1] for part in played.recorded])
    expected = mnl_probabilities(environment.block(0).utilities[0, 0])[:-1]
    torch.testing.assert_close(chosen.bincount().double() / 3000, expected, atol=0.03, rtol=0)


def test_all_agents_and_horizons_meet_the_same_rounds():
    def control(kind, horizon, seed):
        played = simulation(kind, Paper(runs=3, seed=seed), horizon).run()
        return played.metrics["no_learning_regret"][:30], played.metrics["regret"][:30]

    expected, own = control(agents.NoLearning, 30, 0)
    torch.testing.assert_close(own, expected)
    torch.testing.assert_close(control(agents.Thompson, 60, 0)[0], expected)
    assert not torch.allclose(control(agents.NoLearning, 30, 1)[0], expected)


@pytest.mark.parametrize(("dim", "norm_bound", "most"), [(5, 1, 2), (10, 5, 3)])
def test_default_regret_on_the_papers_environment(dim, norm_bound, most):
    assert regret(agents.OFUMNLPlusPlus, Paper(dim, norm_bound, runs=20, seed=0), 3000) <= most


def test_thompson_beats_greedy_on_a_fixed_catalogue():
    environment = FixedCatalogue(10, 5, "uniform", capacity=2, runs=20, seed=0)
    greedy = regret(agents.Greedy, environment, 1000)
    assert regret(agents.Thompson, environment, 1000) <= min(10, greedy / 2)


def test_forgetting_halves_regret_under_drift():
    case = agents.OFUMNLPlusPlus, Drifting(1500, norm_bound=5, runs=5, seed=0), 1000
    assert regret(*case, forgetting=0.98) < regret(*case) / 2


@pytest.mark.parametrize(("loop", "learned"), [({"delay": 50}, 50), ({"batch": 64}, 64)])
def test_late_feedback_arrives_when_it_should(loop, learned):
    assert simulation(agents.Greedy, Paper(runs=2, seed=0), 100, loop).run().agent.rounds == learned


def test_a_checkpoint_keeps_unanswered_offers_and_refuses_other_settings(tmp_path):
    def fresh():
        return simulation(agents.Thompson, Paper(runs=2, seed=0), 90, {"delay": 7, "batch": 4})

    checkpoints = Checkpoints(tmp_path / "c.pt", 0, {"seed": 0})
    resumed = fresh()
    whole = fresh().run()
    list(itertools.islice(checkpoints.blocks(fresh()), 3))
    checkpoints.restore(resumed)
    assert resumed.round == 50
    assert resumed.run().metrics["regret"].equal(whole.metrics["regret"])
    assert_same_state(resumed.agent, whole.agent)
    with pytest.raises(ValueError, match="written with seed=0, not 1"):
        Checkpoints(tmp_path / "c.pt", 0, {"seed": 1}).restore(fresh())
