"""Our agents beside the classic ones without features, on the fixed catalogue, over 200 runs.

A few runs that settle on a poor pair make most of the regret, so 20 runs would be too few.
"""

from common import SEED, TUNING_SEED, build, header, play, regret, row

from torch_mnlb import agents
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.synthetic import FixedCatalogue

HORIZON = 3000


def catalogue(runs, seed):
    return FixedCatalogue(10, 5.0, "uniform", capacity=2, runs=runs, seed=seed)


def tuned(kind, name, values):
    def lost(value):
        given = {"candidates": 50, name: value}
        return play(kind, catalogue(40, TUNING_SEED), HORIZON, **given)["regret_mean"]

    return {"candidates": 50, name: min(values, key=lost)}


if __name__ == "__main__":
    header("agent", "settings", "regret", "median", "share in the worst tenth of the runs")
    for kind, settings in [
        (agents.Thompson, {}),
        (agents.Thompson, {"norm_bound": None}),
        (agents.Adaptive, {}),
        (agents.EpochUCB, {"candidates": 50}),
        (agents.EpochUCB, tuned(agents.EpochUCB, "constant", (0.01, 0.03, 0.1, 0.3, 1, 3))),
        (agents.EpochThompson, {"candidates": 50}),
        (agents.EpochThompson, tuned(agents.EpochThompson, "radius", (0.1, 0.3, 0.6, 1, 1.5))),
    ]:
        environment = catalogue(200, SEED)
        played = Simulation(build(kind, environment, **settings), environment, HORIZON).run()
        each = played.totals["regret"].sort().values
        worst = f"{each[-20:].sum() / each.sum():.0%}"
        row(kind.__name__, settings, regret(played.summary()), f"{each.median():.1f}", worst)
