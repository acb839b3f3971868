"""How regret falls with the length of a ranking, on `env=ranked`."""

from common import SEED, header, play, regret, row

from torch_mnlb import agents
from torch_mnlb.simulation.environments.synthetic import Ranked

LENGTHS = 1, 2, 3, 5

if __name__ == "__main__":
    header("agent", *(f"{length} ranked" for length in LENGTHS))
    settings = {"dim": 10, "norm_bound": 5.0, "rewards": "uniform", "runs": 50, "seed": SEED}
    for kind in (agents.Thompson, agents.OnlineUCB, agents.Adaptive):
        row(kind.__name__, *(regret(play(kind, Ranked(n, **settings), 1000)) for n in LENGTHS))
