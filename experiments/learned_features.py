"""Learned and pretrained features. Usage: learned_features.py [CASE ...]

The cases are `nonlinear` and `movielens`. TORCH_MNLB_DATA names the data's folder,
and TORCH_MNLB_TEXT the text model.
"""

import os
import time

from common import DATA, SEED, header, regret, row, run_cases
from hydra import compose, initialize_config_dir

from torch_mnlb.cli.assembly import assemble
from torch_mnlb.cli.locations import config_dir
from torch_mnlb.cli.settings import resolved
from torch_mnlb.simulation import Simulation

TEXT = os.environ.get("TORCH_MNLB_TEXT", "sentence-transformers/all-MiniLM-L6-v2")
NONLINEAR = "env=nonlinear horizon=2000 runs=10"
FILMS = f"env=movielens data.path={DATA}/movielens runs=4"
TOWERS = f"experiment=movielens_ids encoder.pretrained.model={TEXT}"
TOWER_CASES = {
    "text, user and ids, towers left random": f"{TOWERS} agent.frozen=true",
    "text, user and ids, towers learned": TOWERS,
}


def prepared(overrides):
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        config = resolved(compose("simulate", overrides.split()))
    environment, agent = assemble(config)
    return Simulation(agent, environment, config["horizon"])


def compare(shared, cases):
    """The gap is between the first case, random offers, and the oracle."""
    header(shared.split()[0], "regret", "revenue", "gap closed", "seconds a run")
    random = None
    for name, overrides in ({"random": "agent=uniform"} | cases).items():
        simulation, started = prepared(f"{shared} seed={SEED} {overrides}"), time.perf_counter()
        summary = simulation.run().summary()
        seconds = (time.perf_counter() - started) / simulation.environment.runs
        random = random or summary["regret_mean"]
        closed = f"{1 - summary['regret_mean'] / random:.1%}"
        row(name, regret(summary), f"{summary['revenue']:.3f}", closed, f"{seconds:.1f}")
    row("oracle", 0, f"{summary['optimal_revenue']:.3f}", "100%", "")


def nonlinear():
    cases = {
        "linear": "agent=online_ucb",
        "frozen random encoder": "agent=neural_linear agent.frozen=true",
        "learned encoder": "agent=neural_linear",
        "FineTuned, from a random start": "agent=fine_tuned",
    }
    compare(NONLINEAR, cases)


def movielens():
    linear = "agent=online_ucb agent.radius=0.3 agent.regularization=3"
    cases = {"genres": linear, "frozen text": f"{linear} encoder=text encoder.model={TEXT}"}
    compare(f"{FILMS} horizon=10000", cases | TOWER_CASES)


if __name__ == "__main__":
    run_cases(nonlinear=nonlinear, movielens=movielens)
