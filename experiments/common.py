"""What the experiment scripts share."""

import inspect
import os
import sys
from pathlib import Path

import torch

from torch_mnlb.agents import OnlineUCB
from torch_mnlb.simulation import Simulation

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs" / "figures"
DATA = Path(os.environ.get("TORCH_MNLB_DATA", "data"))
# Reported figures use seed 0. Anything that picks a setting uses this seed instead, which
# TUNING=1 makes a script run on.
TUNING_SEED = 1000
SEED = TUNING_SEED if os.environ.get("TUNING") else 0

torch.set_num_threads(1)
sys.path.append(str(ROOT))  # some scripts share the tests' invented shop, and their server


def build(kind, environment, **settings):
    """An agent with one learner for each of the environment's runs."""
    if "norm_bound" in inspect.signature(kind).parameters:
        settings = {"norm_bound": environment.norm_bound} | settings
    if "seed" in inspect.signature(kind).parameters:
        settings = {"seed": 0} | settings
    if issubclass(kind, OnlineUCB):
        settings = {"intercept": environment.has_intercept} | settings
    return kind(environment.dim, environment.capacity, batch_shape=(environment.runs,), **settings)


def play(kind, environment, horizon, **settings):
    return Simulation(build(kind, environment, **settings), environment, horizon).run().summary()


def regret(summary):
    return f"{summary['regret_mean']:.2f} ± {summary['regret_standard_error']:.2f}"


def mean(values, sign=""):
    return f"{values.mean():{sign}.0f} ± {values.std() / len(values) ** 0.5:.0f}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def run_cases(**cases):
    """Run the cases that the command line names, or else all."""
    for name in sys.argv[1:] or cases:
        cases[name]()
