"""The GPU beside all of the CPU's cores. Usage: gpu.py FILE [DEVICE]

It needs only torch, NumPy, SciPy and Numba. A case that fails is reported, and the others go on.
"""

import os
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path

import torch
from common import header, row
from timing import race

from torch_mnlb import agents, encoders, estimators, nn


def hessians(device):
    features, weight = torch.randn(10_000, 10, 64).to(device), torch.randn(64).to(device) / 8
    return lambda: nn.MNLHessian()(features, weight)


def mirror_descent(device):
    estimator = estimators.RSOMD(10, 5.0, batch_shape=(10_000,), device=device)
    features, choice = torch.randn(10_000, 5, 10) / 3, torch.randint(-1, 5, (10_000,))
    features, choice = features.double().to(device), choice.to(device)
    return lambda: estimator.update(features, choice)


def requests(device):
    agent, ids = agents.Adaptive(64, 5, seed=0, device=device), torch.arange(500).to(device)
    features, rewards = torch.randn(256, 500, 64).to(device), torch.rand(256, 500).to(device)

    def work():
        offer = agent.select(features, rewards, ids=ids)
        agent.update(offer, offer.items[:, 0].where(rewards[:, 0] < 0.2, -1))

    return work


def fine_tuning(device):
    agent = agents.FineTuned(encoders.Ranker(256, [1024, 1024]).to(device), 5, seed=0)
    offer = agent.select(torch.randn(200, 5, 256).to(device))
    choice = offer.items[:, 0].where(torch.rand(200).to(device) < 0.5, -1)
    return lambda: agent.update(offer, choice)


CASES = {
    "10,000 Hessians, K = 10, d = 64": hessians,
    "A step of RS-OMD in 10,000 runs, d = 10": mirror_descent,
    "256 requests to Adaptive and their answers, N = 500, d = 64": requests,
    "FineTuned's update of 200 answers, 1.3 million parameters": fine_tuning,
}


def finished(case, device):
    """A GPU's work has only been queued when a call returns."""
    torch.manual_seed(0)
    work = case(device)

    def wait():
        work()
        if device.type == "cuda":
            torch.cuda.synchronize()

    return wait


def report(device):
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{name} against {torch.get_num_threads()} CPU threads, with torch {torch.__version__}")
    header("case", "device", "CPU", "result")
    failures = 0
    for title, case in CASES.items():
        try:
            race(title, finished(case, device), finished(case, torch.device("cpu")), (2, 1))
        except Exception as error:
            traceback.print_exc()
            row(title, "", "", f"failed: {type(error).__name__}")
            failures += 1
    return failures


if __name__ == "__main__":
    path, device = Path(sys.argv[1]), torch.device([*sys.argv, "cuda"][2])
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file, redirect_stdout(file):
        failures = report(device)
    print(path.read_text())
    sys.exit(failures)
