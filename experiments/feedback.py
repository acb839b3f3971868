"""What late and batched feedback cost, and what forgetting gains under drift."""

from common import TUNING_SEED, build, header, play, regret, row

from torch_mnlb import agents
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.synthetic import Drifting, Paper

HORIZON = 3000
AGENT = agents.OFUMNLPlusPlus


def late_feedback():
    header("setting", "feedback", "regret")
    for dim, norm_bound in ((5, 1), (10, 5)):
        environment = Paper(dim, norm_bound, runs=20, seed=0)
        setting = f"d = {dim}, B = {norm_bound}"
        row(setting, "immediate", regret(play(AGENT, environment, HORIZON)))
        for kind, wait in (("delay", 50), ("batch", 64)):
            late = Simulation(build(AGENT, environment), environment, HORIZON, **{kind: wait}).run()
            row(setting, f"{kind} {wait}", regret(late.summary()))


def drift():
    def run(seed, forgetting):
        return play(
            AGENT, Drifting(norm_bound=5, runs=20, seed=seed), HORIZON, forgetting=forgetting
        )

    best = min((0.97, 0.98, 0.99, 0.995), key=lambda f: run(TUNING_SEED, f)["regret_mean"])
    header("forgetting", "regret")
    for forgetting in (1.0, best):
        row(forgetting, regret(run(0, forgetting)))


if __name__ == "__main__":
    late_feedback()
    drift()
