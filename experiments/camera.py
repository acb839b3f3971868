"""The camera simulator, cold and warm-started. Usage: camera.py CAMERA_CSV"""

import sys

import pandas as pd
import torch
from common import build, header, play, regret, row

from torch_mnlb import agents, data
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.choice_log import FittedLog

FEATURES = [
    "canon",
    "sony",
    "nikon",
    "panasonic",
    "pixels",
    "zoom",
    "video",
    "swivel",
    "wifi",
    "price",
]
HORIZON, RUNS, LOGGED_ROUNDS = 3000, 20, 5000


def shop(path, runs, seed):
    columns = {"round": ["respondent", "task"], "choice": "choice", "features": FEATURES}
    return FittedLog({"path": path, "reward": "price"} | columns, capacity=4, runs=runs, seed=seed)


def fitted_to_random_offers(path, seed):
    environment = shop(path, 1, seed)
    logger = build(agents.Uniform, environment, seed=seed)
    parts = Simulation(logger, environment, LOGGED_ROUNDS, record=True).run().recorded
    log = {key: torch.cat([part[key] for part in parts]).numpy() for key in parts[0]}
    frame = pd.DataFrame(log.pop("features"), columns=FEATURES).assign(**log)
    return data.fit(frame, round="round", choice="choice", features=FEATURES).agent.estimator


def main(path):
    environment = shop(path, RUNS, 0)
    header("agent", "regret")
    for kind in (agents.NoLearning, agents.OFUMNLPlusPlus, agents.Thompson, agents.OnlineUCB):
        row(kind.__name__, regret(play(kind, environment, HORIZON)))
    # Each run starts from a log of its own, drawn with a seed that the runs do not use.
    starts = [fitted_to_random_offers(path, seed) for seed in range(1, RUNS + 1)]
    # The brands add up to a constant, so the fits have no intercept.
    warm = build(agents.OnlineUCB, environment, norm_bound=None, intercept=False)
    for name in ("weight", "hessian", "root"):
        warm.estimator.get_buffer(name).copy_(torch.stack([s.get_buffer(name) for s in starts]))
    row("OnlineUCB, warm-started", regret(Simulation(warm, environment, HORIZON).run().summary()))


if __name__ == "__main__":
    main(*sys.argv[1:])
