"""How often each confidence set loses w*, and how wide it is. About five minutes.

All sets are fed the rounds that CertifiedUCB plays, with w* on the boundary of the ball.
"""

import warnings

import torch
from common import FIGURES, build, header, row
from matplotlib.figure import Figure

from torch_mnlb import agents
from torch_mnlb._linalg import matvec, norm
from torch_mnlb.estimators import RSOMD, LikelihoodSet
from torch_mnlb.functional import mnl_nll
from torch_mnlb.simulation.environments.base import BLOCK, picked
from torch_mnlb.simulation.environments.synthetic import Paper
from torch_mnlb.tracking.plots import save

RUNS, HORIZON, DIM = 1000, 1000, 5
CASES = [(1.0, 0.05), (5.0, 0.05), (5.0, 0.2)]
# The likelihood set costs a pass over all rounds, so it is followed on fewer runs, once a block.
LIKELIHOOD_RUNS = 100


class Ellipsoid:
    """Whether ‖w* - centre‖ ever exceeded a radius, checked every round from `start` on."""

    def __init__(self, estimator, radius, start=0):
        self.estimator, self.radius, self.start = estimator, radius, start
        self.lost = torch.zeros(RUNS, dtype=torch.bool)

    def check(self, truth, played):
        offset = truth - self.estimator.weight
        distance = (offset * matvec(self.estimator.hessian, offset)).sum(-1).sqrt()
        if played >= self.start:
            self.lost |= (distance > self.radius()) | getattr(self.estimator, "rejected", False)

    def width(self, items):
        return (2 * self.radius() * norm(items @ self.estimator.root).mean(-1)).mean().item()


def measure(norm_bound, delta):
    environment = Paper(DIM, norm_bound, boundary=True, runs=RUNS, seed=0)
    truth, batch = environment.weight, {"batch_shape": (RUNS,)}
    agent = build(agents.CertifiedUCB, environment, delta=delta)
    paper = build(agents.OFUMNLPlusPlus, environment, delta=delta, constants="paper")
    certified, practical = agent.estimator, RSOMD(DIM, norm_bound, **batch)
    likelihood = LikelihoodSet(DIM, norm_bound, delta, batch_shape=(LIKELIHOOD_RUNS,))
    sets = {
        "paper, online": Ellipsoid(paper.estimator, lambda: paper.radius),
        "certified": Ellipsoid(certified, lambda: certified.radius),
        "certified, half the radius": Ellipsoid(certified, lambda: certified.radius / 2),
        "the same, from round 100": Ellipsoid(certified, lambda: certified.radius / 2, 100),
        "practical": Ellipsoid(practical, lambda: 1.0),
    }
    curves = {name: [] for name in (*sets, "paper, MLE")}
    few, true_loss, lost = slice(LIKELIHOOD_RUNS), 0, False
    for number in range(HORIZON // BLOCK):
        block, seen = environment.block(number), []
        appeal = environment.appeal(number, block)
        for step in range(BLOCK):
            offer = agent.select(block.features[step], block.rewards[step])
            choice = picked(offer.items, appeal[step])
            slot = (offer.items == choice[:, None]).long().argmax(-1).masked_fill(choice < 0, -1)
            observed = offer.features, slot, offer.items >= 0
            agent.update(offer, choice)
            practical.update(*observed)
            paper.estimator.update(*observed)
            paper.rounds += 1
            seen.append([part[few] for part in observed])
            for region in sets.values():
                region.check(truth, int(agent.rounds))
        features, slots, shown = map(torch.stack, zip(*seen, strict=True))
        likelihood.update(features, slots, shown)
        true_loss += mnl_nll(matvec(features, truth[few]), slots, shown).sum(0)
        lost |= true_loss - likelihood.loss > likelihood.radius**2
        items = block.features[0, :, :2]
        ends = likelihood.optimistic_utilities(torch.stack([items[few], -items[few]]))
        curves["paper, MLE"].append((lost.double().mean().item(), ends.sum(0).mean().item()))
        for name, region in sets.items():
            curves[name].append((region.lost.double().mean().item(), region.width(items)))
    return curves


def draw(results):
    figure = Figure(figsize=(11, 6), layout="constrained")
    rounds = range(BLOCK, HORIZON + 1, BLOCK)
    panels = figure.subplots(2, len(results), sharex=True, sharey="row").T
    for (top, bottom), ((norm_bound, delta), curves) in zip(panels, results.items(), strict=True):
        for name, curve in curves.items():
            lost, width = zip(*curve, strict=True)
            top.plot(rounds, [1 - share for share in lost], label=name)
            bottom.semilogy(rounds, width, visible="100" not in name)
        top.axhline(1 - delta, color="black", linestyle=":", label="1 - δ")
        top.set_title(f"B = {norm_bound:g}, δ = {delta}")
        bottom.set_xlabel("round")
    panels[0, 0].set_ylabel("share of runs that never lost w*")
    panels[0, 1].set_ylabel("mean width of a utility interval")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, FIGURES / "coverage.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    results = {case: measure(*case) for case in CASES}
    header("set", *(f"B = {norm_bound:g}, δ = {delta}" for norm_bound, delta in CASES))
    for name in results[CASES[0]]:
        row(name, *("{:.1%}, {:.3g}".format(*results[case][name][-1]) for case in CASES))
    draw(results)
