"""Agents, refits, fits and replicas on a stand-in for a GPU.

Run as a script, this file is that job.
"""

import copy
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torch_mnlb
from tests.support import ROOT, answer, ball, rand, shell, with_seed
from torch_mnlb import Rules, agents, data, encoders, kernels


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_everything_runs_on_a_device_that_refuses_cpu_tensors():
    assert shell(sys.executable, "-m", "tests.test_devices", cwd=ROOT, timeout=250).endswith(
        "ran\n"
    )


def test_auto_takes_a_gpu_only_for_large_work_and_mps_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert agents.Thompson(5, 5, batch_shape=(20,), device="auto", seed=0).device.type == "cpu"
    assert torch_mnlb._checks.device("auto", work=10**9).type == "cuda"
    with pytest.raises(ValueError, match="MPS has no float64"):
        agents.Thompson(5, 5, device="mps", seed=0)


def linear_agents(device):
    for name in sorted(set(agents.__all__) - {"Agent", "LinearAgent", "Offer", "NeuralLinear"}):
        if name == "Guarded":
            yield agents.Guarded(agents.Thompson(3, 2, device=device, seed=0), 3.0)
        elif name in ("FineTuned", "EpsilonGreedy"):
            torch.manual_seed(0)
            yield getattr(agents, name)(encoders.Ranker(3, [8]), 2, device=device, seed=0)
        elif name == "Adaptive":
            yield agents.Adaptive(3, 2, positions=True, device=device, seed=0)
        else:
            yield with_seed(getattr(agents, name), 3, 2, 3.0, device=device)
    yield agents.Thompson(3, 2, 0.3, intercept=True, forgetting=0.9, device=device, seed=0)


def play(agent, device, rounds=3):
    torch.manual_seed(0)
    for number in range(rounds):
        features, rewards, mask = ball(2, 6, 3), rand(2, 6), rand(2, 6) < 0.8
        given = {"rules": Rules(categories=torch.arange(6) % 3, caps=1)} if number % 2 else {}
        if agent.takes_scores_and_ids:
            given |= {"scores": rand(2, 6).to(device), "ids": torch.arange(6)}
        offer = agent.select(features.to(device), rewards, mask, propensities=2, **given)
        agent.update(offer, answer(offer.to("cpu"), features.sum(-1)))
    return agent.predict(features[0].to(device))[0].cpu()


def every_agent(device):
    for there, here in zip(linear_agents(device), linear_agents("cpu"), strict=True):
        expected = play(here, "cpu")
        torch.testing.assert_close(play(there, device), expected, atol=1e-6, rtol=0)
        assert {value.device for value in (*there.buffers(), *there.diagnostics().values())} == {
            device
        }


def refits(device):
    for encoder_on, head_on in ((device, device), ("cpu", device), (device, "cpu")):
        for penalty in (None, 3.0):
            encoder, seen = encoders.MLP(3, 4, [8], dropout=0.1).to(encoder_on), set()
            encoder.register_forward_hook(
                lambda module, _, out, seen=seen: seen.add(out.device.type)
            )
            settings = {"first_refit": 12, "penalty": penalty, "trainer": {"max_steps": 2}}
            agent = agents.NeuralLinear(
                encoder, agents.Adaptive(4, 2, device=head_on, seed=0), **settings
            )
            play(agent, "cpu", rounds=7)
            assert agent.diagnostics()["refit_loss"] > 0
            assert seen == {torch.device(encoder_on).type}


def as_the_default_device(device):
    keys = {"round": "visit", "choice": "bought", "features": ["quality"], "position": "slot"}
    log = ROOT / "tests/cases/logs/10_position.csv"
    expected, (features, rewards) = data.fit(log, **keys), (ball(20, 6, 3), rand(20, 6))
    with device, mock.patch("torch_mnlb.data.evaluation.replaying._MOST_DRAWS", 8):
        fitted = data.fit(log, **keys)
        with pytest.warns(UserWarning, match="count twice"):
            assert data.fold(fitted.agent.to(device), log).rounds == expected.rounds
        assert len(data.recommend(fitted.agent, log, request="visit")) == 3 * expected.rounds
        assert data.evaluate(fitted.agent, log).log_likelihood == pytest.approx(
            expected.log_likelihood
        )
        settings = {"first_refit": 12, "trainer": {"max_steps": 2}}
        agent = agents.NeuralLinear(encoders.MLP(3, 4), agents.Thompson(5, 2, seed=0), **settings)
        offer = agent.select(features, rewards)
        agent.update(offer, offer.items[:, 0])
        assert agent.diagnostics()["refit_loss"] > 0


def replicas(device):
    """In a group whose one back end is for the device, as NCCL's is."""
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)

    def on_the_device(tensor, *_):
        assert tensor.device == device

    collectives = {
        "get_backend_config": lambda _: f"{device.type}:vendor",
        "all_reduce": on_the_device,
        "all_gather": lambda parts, payload, _: on_the_device(payload) or parts[0].copy_(payload),
    }
    with mock.patch.multiple(dist, **collectives):
        for placed in ("cpu", device):
            agent = agents.Thompson(3, 2, device=placed, seed=0)
            offer, alone = agent.select(ball(6, 3)), copy.deepcopy(agent)
            torch_mnlb.distributed.update(agent, offer, offer.items[0])
            alone.update(offer, offer.items[0])
            assert agent.weight.cpu().equal(alone.weight.cpu())
    dist.destroy_process_group()


def synchronisations(device, counts):
    features, rewards = ball(20, 50, 5).to(device), rand(20, 50).to(device)
    waits = {agents.OnlineUCB: 9, agents.Thompson: 10, agents.Greedy: 9, agents.OFUMNLPlusPlus: 16}
    for kind, most in waits.items():
        agent = kind(
            5, 5, *[3.0] * (kind is agents.OFUMNLPlusPlus), batch_shape=(20,), device=device
        )
        for _ in range(2):
            before = counts["synchronisations"]
            offer = agent.select(features, rewards)
            agent.update(offer, offer.items[:, 0])
        assert counts["synchronisations"] - before <= most, kind


if __name__ == "__main__":
    from tests.stand_in import COUNTS, DEVICE

    with pytest.raises(RuntimeError, match="found one on the CPU"):
        torch.ones(2) + torch.ones(2).to(DEVICE)
    with kernels.switched(False):
        for check in (every_agent, refits, as_the_default_device, replicas):
            check(DEVICE)
        synchronisations(DEVICE, COUNTS)
    print("ran")
