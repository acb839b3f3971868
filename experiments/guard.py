"""`Guarded`: its cost, its teeth and its bound. Usage: guard.py [cost] [teeth] [coverage] [rare]"""

import warnings

import torch
from common import SEED, build, header, play, regret, row, run_cases

from torch_mnlb import agents
from torch_mnlb.functional import best_assortment, expected_revenue
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.base import BLOCK, picked
from torch_mnlb.simulation.environments.shop import RarePurchases
from torch_mnlb.simulation.environments.synthetic import FixedCatalogue, Paper

HORIZON = 3000


class Worst(agents.NoLearning):
    """Proposes the one item that truly earns least."""

    truth: torch.Tensor

    def choose(self, request, generator):
        utilities = (request.features * self.truth.unsqueeze(-2)).sum(-1)
        item = (utilities.sigmoid() * request.rewards).argmin(-1, keepdim=True)
        return torch.nn.functional.pad(item, (0, self.capacity - 1), value=-1)


def guarded(kind, environment, **settings):
    proposer = build(kind, environment)
    proposer.truth = environment.weight
    return agents.Guarded(proposer, environment.norm_bound, **settings)


def cost():
    header("environment", "Thompson", "guarded", "ratio", "its bound", "rounds overruled")
    settings = {
        f"d = {d}, B = {b}": Paper(d, b, runs=20, seed=SEED) for d in (5, 10) for b in (1, 2, 5, 10)
    }
    settings["fixed catalogue"] = FixedCatalogue(10, 5, "uniform", capacity=2, runs=20, seed=SEED)
    for name, environment in settings.items():
        free = play(agents.Thompson, environment, HORIZON)
        agent = guarded(agents.Thompson, environment)
        ours = Simulation(agent, environment, HORIZON).run().summary()
        ratio = f"{ours['regret_mean'] / free['regret_mean']:.2f}"
        row(
            name,
            regret(free),
            regret(ours),
            ratio,
            f"{agent.regret_bound.mean():.0f}",
            f"{agent.overruled.mean():.1f}",
        )


def teeth():
    environment, times = Paper(5, 5, runs=20, seed=SEED), (750, 3000, 12_000)
    header("proposals", "unguarded at 3,000", *(f"regret (bound) at {t:,}" for t in times))
    for name, kind in (("random", agents.Uniform), ("the worst item", Worst)):
        metrics = Simulation(guarded(kind, environment), environment, times[-1]).run().metrics
        free = Simulation(guarded(kind, environment).proposer, environment, HORIZON).run()
        cells = (
            f"{metrics['regret'][t - 1]:.0f} ({metrics['regret_bound'][t - 1]:.0f})" for t in times
        )
        row(name, f"{free.summary()['regret_mean']:.0f}", *cells)


def ever_exceeded(agent, environment, rounds, shrink=1.0):
    """The share of runs whose regret passes the bound at some round.

    A `shrink` below 1 breaks it.
    """
    lost, exceeded = 0, False
    for number in range(rounds // BLOCK):
        block = environment.block(number)
        for features, utilities, rewards, appeal in zip(
            *block[:3], environment.appeal(number, block), strict=True
        ):
            radius = agent.estimator.radius.clone()
            agent.estimator.radius.mul_(shrink)
            offer = agent.select(features, rewards)
            agent.estimator.radius.copy_(radius)
            agent.update(offer, picked(offer.items, appeal))
            best, earned = (
                expected_revenue(
                    utilities.gather(1, items.relu()), rewards.gather(1, items.relu()), items >= 0
                )
                for items in (best_assortment(utilities, rewards, agent.capacity), offer.items)
            )
            lost += best - earned
            exceeded |= lost > agent.diagnostics()["regret_bound"] + 1e-9
    return exceeded.double().mean().item()


def coverage():
    environment = Paper(5, 5, boundary=True, runs=1000, seed=SEED)
    header("proposals", "the bound", "with a tenth of the set's radius")
    for name, kind in (("Thompson", agents.Thompson), ("random", agents.Uniform)):
        shares = [
            ever_exceeded(guarded(kind, environment), environment, 1000, shrink)
            for shrink in (1, 0.1)
        ]
        row(name, *(f"{share:.1%}" for share in shares))


def rare():
    """The price is in hundreds, since the bound on the weights' norm is not free of units."""
    environment = RarePurchases(runs=20, seed=SEED, feature_scale=[1] * 8 + [0.01])
    header("rare purchases, 10,000 rounds", "regret", "bound", "rejected")
    row("Adaptive", regret(play(agents.Adaptive, environment, 10_000)), "", "")
    for intercept in (True, False):
        agent = guarded(agents.Adaptive, environment, intercept=intercept)
        summary = Simulation(agent, environment, 10_000).run().summary()
        figures = agent.diagnostics()
        row(
            f"guarded, {intercept=}",
            regret(summary),
            f"{figures['regret_bound'].nanmean():.0f}",
            f"{figures['rejected'].mean():.0%}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_cases(cost=cost, teeth=teeth, coverage=coverage, rare=rare)
