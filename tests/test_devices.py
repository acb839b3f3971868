"""Agents, refits, fits and replicas on a stand-in for a GPU.

Run as a script, this file is that job.
"""

import copy
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import torch_mnlb
from tests.device_checks import CHECKS
from tests.support import ROOT, ball, rand, shell
from torch_mnlb import agents, data, encoders, kernels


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


class FirstWriteWins(TorchDispatchMode):
    """Of writes to one place the CPU keeps the last, and a GPU any."""

    def __init__(self):
        super().__init__()
        self.called, self.reversed = set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.called.add(name := func.overloadpacket.__name__.rstrip("_"))
        if (
            name == "index_put"
            and args[3:] != (True,)
            and all(i is not None and i.dtype == torch.long for i in args[1])
        ):
            indices = torch.broadcast_tensors(*args[1])
            values, dims = args[2].expand_as(args[0][indices]), [*range(indices[0].dim())]
            args = args[0], [index.flip(dims) for index in indices], values.flip(dims)
            self.reversed += 1
        elif name == "scatter" and isinstance(args[3], torch.Tensor):
            args = *args[:2], args[2].flip(args[1]), args[3].flip(args[1])
        return func(*args, **(kwargs or {}))


def test_no_result_depends_on_the_order_of_writes_or_on_what_deterministic_cuda_refuses():
    def learned():
        torch.manual_seed(0)
        agent = agents.Adaptive(3, 3, seed=0, max_ids=8, max_users=3)
        for _ in range(4):
            given = {"ids": torch.randint(12, (40, 6)), "user": torch.randint(5, (40,))}
            offer = agent.select(ball(40, 6, 3), scores=rand(40, 6), **given)
            agent.update(offer, offer.items[:, 0].where(rand(40) < 0.5, -1))
        return agent.state_dict()

    with kernels.switched(False):
        expected = learned()
        with FirstWriteWins() as mode:
            torch.testing.assert_close(learned(), expected, equal_nan=True)
    assert mode.reversed
    assert not mode.called & {"median", "nanmedian", "kthvalue", "histc", "put"}


def as_the_default_device(device):
    keys = {"round": "visit", "choice": "bought", "features": ["quality"], "position": "slot"}
    log = ROOT / "tests/cases/logs/10_position.csv"
    expected, (features, rewards) = data.fit(log, **keys), (ball(20, 6, 3), rand(20, 6))
    with device, mock.patch("torch_mnlb.data.evaluation.replaying._MOST_DRAWS", 8):
        fitted = data.fit(log, **keys)
        assert data.fold(fitted.agent.to(device), log, duplicates="keep").rounds == expected.rounds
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
        for check in (*CHECKS, as_the_default_device, replicas):
            check(DEVICE)
        synchronisations(DEVICE, COUNTS)
    print("ran")
