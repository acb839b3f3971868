"""What `user=` and `groups=` earn. Usage: customers.py [simulated] [real]"""

import numpy as np
import pandas as pd
import torch
from camera import FEATURES
from common import DATA, SEED, build, header, row, run_cases

from torch_mnlb import Offer, agents
from torch_mnlb.functional import mnl_nll
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.customers import Lookalikes, Regulars


def share(world, with_user):
    """Of the oracle's revenue, in the last third of 150 batches of 200."""
    agent = build(agents.Adaptive, world)
    simulation = Simulation(agent, world, 30_000, batch=200)
    simulation.agent = agent if with_user else Anonymous(agent)
    metrics = simulation.run().metrics
    return metrics["revenue"][20_000:].sum() / metrics["optimal_revenue"][20_000:].sum()


class Anonymous:
    """The agent, without the user and the groups."""

    def __init__(self, agent):
        self.agent, self.select = agent, lambda *given, ids, **_: agent.select(*given, ids=ids)

    def __getattr__(self, name):
        return getattr(self.agent, name)


def simulated():
    common = {"runs": 5, "seed": SEED, "capacity": 4}
    header("environment", "without the keyword", "with it")
    for name, world in {
        "`regulars`": Regulars(candidates=40, **common),
        "`regulars`, `loyalty=0`": Regulars(loyalty=0, candidates=40, **common),
        "`lookalikes`": Lookalikes(candidates=60, **common),
        "`lookalikes`, `similarity=0`": Lookalikes(similarity=0, candidates=60, **common),
    }.items():
        row(name, *(f"{share(world, with_user):.1%}" for with_user in (False, True)))


def late_loss(log, columns, person, outside_option, with_user):
    """People take turns, and each answer is predicted before it is learned."""
    features = torch.tensor(pd.get_dummies(log[columns]).to_numpy(float)).unflatten(0, (-1, 4))
    bought, user = log.choice.to_numpy().reshape(-1, 4), log[person].iloc[::4]
    slots, losses = np.where(bought.any(1), bought.argmax(1), -1).tolist(), []
    agent = agents.Adaptive(features.shape[-1], 4, outside_option=outside_option, seed=0)
    for task in np.lexsort((user, user.groupby(user).cumcount())):
        given = {"user": int(user.iloc[task])} if with_user else {}
        utilities = agent.predict(features[task], **given)[0]
        losses.append(mnl_nll(utilities, slots[task], outside_option=outside_option).item())
        agent.update(Offer.from_items(features[task], [0, 1, 2, 3], **given), slots[task])
    return np.mean(losses[len(losses) * 3 // 4 :])


def real():
    camera, yogurt = (pd.read_csv(DATA / f"{name}.csv") for name in ("camera", "yogurt_long"))
    header("loss over the last quarter", "without the user", "with it")
    for name, case in {
        "camera": (camera, FEATURES, "respondent", True),
        "yogurt": (yogurt, ["price", "feat", "alt"], "id", False),
    }.items():
        row(name, *(f"{late_loss(*case, with_user):.2f}" for with_user in (False, True)))


if __name__ == "__main__":
    run_cases(simulated=simulated, real=real)
