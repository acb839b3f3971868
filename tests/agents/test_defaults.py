"""The intercept and the seed that an agent gets with nothing set."""

import os

import pytest
import torch

import torch_mnlb
from tests.support import randn
from torch_mnlb import agents, encoders

FEATURES = torch.randn(50, 30, 4, generator=torch.Generator().manual_seed(0))
RANDOMISED = {
    "Adaptive": lambda **o: agents.Adaptive(4, 3, **o),
    "Thompson": lambda **o: agents.Thompson(4, 3, **o),
    "TSMNL": lambda **o: agents.TSMNL(4, 3, 1.0, **o),
    "Uniform": lambda **o: agents.Uniform(4, 3, **o),
    "Guarded": lambda **o: agents.Guarded(agents.Thompson(4, 3, **o), 1.0),
}


def offered(agent):
    return agent.select(FEATURES).items.numpy().tobytes()


def in_a_fork(agent):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        os.write(writer, offered(agent))
        os._exit(0)
    os.waitpid(child, 0)
    return os.read(reader, 10**4)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", RANDOMISED)
@pytest.mark.parametrize("seed", [None, 3])
def test_loads_and_forks_draw_anew_unless_a_seed_was_given(name, seed, tmp_path):
    (agent := RANDOMISED[name](seed=seed)).save(tmp_path / "agent.pt")
    draws = [offered(torch_mnlb.load(tmp_path / "agent.pt")) for _ in range(2)]
    draws += [in_a_fork(agent), in_a_fork(agent), offered(agent)]
    assert len(set(draws)) == (5 if seed is None else 1)


def test_torchs_seed_repeats_an_agent_that_has_none():
    draws = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        draws.append(offered(agents.Adaptive(4, 3)))
    assert draws[0] == draws[1] != draws[2]


def test_a_refit_leaves_torchs_generator_alone():
    settings = {"first_refit": 5, "penalty": 1.0, "trainer": {"max_steps": 1}}
    agent = agents.NeuralLinear(encoders.MLP(4, 2, [4]), agents.Adaptive(2, 3), **settings)
    before = torch.get_rng_state()
    agent.update(agent.select(FEATURES), torch.full((50,), -1))
    assert (agent.swaps, torch.get_rng_state().equal(before)) == (1, True)


@pytest.mark.parametrize("kind", [agents.Thompson, agents.OnlineUCB, agents.Greedy])
def test_the_online_agents_learn_the_base_rate(kind):
    agent = kind(4, 1)
    for _ in range(20):
        offer = agent.select(randn(100, 1, 4))
        agent.update(offer, offer.items[:, 0].where(torch.rand(100) < 0.05, -1))
    assert agent.intercept.item() == pytest.approx(-2.94, abs=0.3)
    assert kind(4, 1, outside_option=False).intercept is None


def test_a_state_with_no_intercept_keeps_its_model(tmp_path):
    old, new = agents.Greedy(4, 3, intercept=False), agents.Greedy(4, 3)
    old.update(old.select(FEATURES), torch.full((50,), -1))
    torch.nn.Sequential(new).load_state_dict(torch.nn.Sequential(old).state_dict())
    new.save(tmp_path / "agent.pt")
    for agent in new, torch_mnlb.load(tmp_path / "agent.pt"):
        assert (agent.intercept, offered(agent)) == (None, offered(old))
    assert new.rebuilt().intercept is None
