"""An OFU-M²NL round against one SciPy SLSQP solve an item, and how time grows with t."""

import copy
import sys
import time
from pathlib import Path

import numpy as np
import torch
from common import build, header, row

from torch_mnlb import agents
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.base import BLOCK, picked
from torch_mnlb.simulation.environments.synthetic import Paper

sys.path.append(str(Path(__file__).resolve().parent.parent))
from tests.reference import Likelihood

ROUNDS = 1000
AGES = (500, 1000, 2000, 4000)


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def compare(norm_bound):
    environment = Paper(5, norm_bound, runs=1, seed=0)
    agent = build(agents.OFUM2NL, environment)
    simulation = Simulation(agent, environment, ROUNDS).run()
    region, items = agent.estimator, environment.block(ROUNDS).features[0]
    problem = Likelihood(np.zeros((0, 5, 5)), [], norm_bound)
    history = region.history.columns
    problem.rows, problem.offsets = (
        part[0].movedim(-1, 0).contiguous().numpy() for part in history
    )
    start, level = region.weight[0].numpy(), region.loss.item() + region.radius**2
    theirs, slsqp = timed(
        lambda: [x @ problem.maximiser(x, start, level, 1e-7) for x in items[0].numpy()]
    )
    ours, every_item = timed(lambda: region.optimistic_utilities(items))
    simulation.horizon += 25
    simulation.metrics = {}
    simulation.advance()
    whole_round = simulation.metrics["seconds_per_round"].nanmean().item()
    error = (ours[0] - torch.tensor(theirs)).abs().max()
    ratios = (f"{slsqp / seconds:.0f} times faster" for seconds in (whole_round, every_item))
    row(norm_bound, f"{slsqp * 1e3:.0f} ms", *ratios, f"{error:.0e}")


def growth(kind):
    """Snapshots of one run take turns, so that load on the machine hits them alike."""
    environment = Paper(5, 1, runs=20, seed=0)
    agent, explorer, snapshots = build(kind, environment), build(agents.Uniform, environment), []
    for number in range(max(AGES) // BLOCK):
        block = environment.block(number)
        offer = explorer.select(block.features)
        agent.update(offer, picked(offer.items, environment.appeal(number, block)))
        if agent.rounds in AGES:
            snapshots.append(Simulation(copy.deepcopy(agent), environment, 3 * BLOCK))
    for snapshot in snapshots * 3:
        snapshot.advance()
    times = [snapshot.metrics["seconds_per_round"].median().item() for snapshot in snapshots]
    row(kind.__name__, f"{times[0] * 1e3:.1f} ms", *(f"{t / times[0]:.2f}" for t in times[1:]))


if __name__ == "__main__":
    header("B", "SLSQP, 50 items", "our round", "our solve of all 50", "largest difference")
    for bound in (1, 5, 10):
        compare(bound)
    header("20 runs", f"a round at t = {AGES[0]}", *(f"{age}, relative" for age in AGES[1:]))
    for name in ("OFUMNLPlusPlus", "OFUMNLPlus", "CertifiedUCB", "UCBMNL", "TSMNL", "OFUM2NL"):
        growth(getattr(agents, name))
