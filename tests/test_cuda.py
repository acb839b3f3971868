"""On a real GPU. `make gpu` runs this file."""

import pytest
import torch

import torch_mnlb
from tests.device_checks import CHECKS, all_agents, every_agent, play
from tests.support import ball
from torch_mnlb import agents

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICE = torch.device("cuda", 0)


@pytest.mark.parametrize("check", CHECKS)
def test_cuda_agrees_with_the_cpu(check):
    check(DEVICE)


def test_agents_run_in_deterministic_mode(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        every_agent(DEVICE)
    finally:
        torch.use_deterministic_algorithms(False)


def test_agents_move_to_the_gpu_and_are_saved_from_it(tmp_path):
    for moved, here in zip(all_agents("cpu"), all_agents("cpu"), strict=True):
        expected = play(here, "cpu")
        torch.testing.assert_close(play(moved.to(DEVICE), DEVICE), expected, atol=1e-6, rtol=0)
        moved.save(tmp_path / "agent.pt")
        opened = torch_mnlb.load(tmp_path / "agent.pt", device="cpu")
        assert int(opened.rounds) == int(here.rounds)


def test_a_refit_of_attention_with_dropout_leaves_the_global_generator_alone():
    attention = torch.nn.TransformerEncoderLayer(16, 2, 32, dropout=0.1, batch_first=True)
    encoder = torch.nn.Sequential(torch.nn.Unflatten(-1, (2, 16)), attention, torch.nn.Flatten())
    head = agents.Thompson(33, 2, seed=0, device=DEVICE)
    agent = agents.NeuralLinear(encoder.to(DEVICE), head, first_refit=12, trainer={"max_steps": 2})
    offer, before = agent.select(ball(20, 6, 32).to(DEVICE)), torch.cuda.get_rng_state()
    agent.update(offer, offer.items[:, 0])
    assert agent.diagnostics()["refit_loss"] > 0
    assert torch.cuda.get_rng_state().equal(before)
