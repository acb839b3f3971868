"""`Adaptive` with its one setting, beside Thompson sampling. Usage: adaptive.py [CASE ...]

The cases are `regret`, `shop`, `picture`, `newcomer` and `movielens`. TORCH_MNLB_DATA names the
data's folder.
"""

import torch
from camera import shop as camera
from common import DATA, FIGURES, SEED, TUNING_SEED, build, header, play, regret, row, run_cases
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from torch_mnlb import agents
from torch_mnlb.agents.controls import ExistingModel
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.movielens import MovieLens
from torch_mnlb.simulation.environments.shop import RarePurchases, Shop
from torch_mnlb.simulation.environments.synthetic import Drifting, FixedCatalogue, OneHot, Paper

HORIZON, BATCH = 3000, 256


def environments(seed, runs=20):
    common = {"runs": runs, "seed": seed}
    return {
        "paper, d = 5, B = 1": Paper(5, 1, **common),
        "paper, d = 5, B = 5": Paper(5, 5, **common),
        "paper, d = 10, B = 10": Paper(10, 10, **common),
        "fixed catalogue": FixedCatalogue(10, 5, "uniform", capacity=2, **common),
        "one-hot": OneHot(norm_bound=5, rewards="uniform", capacity=2, **common),
        "drifting": Drifting(norm_bound=5, **common),
        "camera": camera(DATA / "camera.csv", runs, seed),
        "other units": Paper(5, 5, feature_scale=[100, 0.01, 1, 30, 0.1], **common),
        "rare purchases": RarePurchases(**common),
    }


def regret_table():
    """Thompson's forgetting is the best of four on the tuning seed, in each environment."""
    header("environment", "Adaptive", "Thompson", "told B", "and forgetting", "ratio to the better")
    for (name, environment), tuning in zip(
        environments(SEED).items(), environments(TUNING_SEED).values(), strict=True
    ):
        forgetting = min(
            (0.97, 0.98, 0.99, 0.999),
            key=lambda f, e=tuning: play(agents.Thompson, e, HORIZON, forgetting=f)["regret_mean"],
        )
        ours = play(agents.Adaptive, environment, HORIZON)
        rivals = [
            play(agents.Thompson, environment, HORIZON, **settings)
            for settings in ({"norm_bound": None}, {}, {"forgetting": forgetting})
        ]
        ratio = ours["regret_mean"] / min(rival["regret_mean"] for rival in rivals[1:])
        row(name, *map(regret, (ours, *rivals)), f"{ratio:.2f}")


def shop_shares(agent, environment, batches=100):
    """Each batch's revenue as a share of the oracle's."""
    metrics = Simulation(agent, environment, batches * BATCH, batch=BATCH).run().metrics
    return shares_by_batch(metrics, "revenue")


def shares_by_batch(metrics, name):
    earned, most = (metrics[key].view(-1, BATCH).sum(1) for key in (name, "optimal_revenue"))
    return earned / most


def shop():
    environment = Shop(runs=20, seed=SEED)
    header("agent", "first 10 batches", "batches 91-100")
    for name, kind, settings in [
        ("random offers", agents.Uniform, {}),
        ("the existing model", ExistingModel, {}),
        ("Thompson", agents.Thompson, {}),
        ("Adaptive", agents.Adaptive, {}),
        ("Adaptive, positions=True", agents.Adaptive, {"positions": True}),
    ]:
        shares = shop_shares(build(kind, environment, **settings), environment)
        row(name, f"{shares[:10].mean():.1%}", f"{shares[-10:].mean():.1%}")


def picture():
    environment = Shop(runs=20, seed=SEED)
    agent = build(agents.Adaptive, environment)
    metrics = Simulation(agent, environment, 100 * BATCH, batch=BATCH).run().metrics
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, visits = figure.add_subplot(), BATCH * torch.arange(1, 101)
    for name, label, colour in (
        ("revenue", "with Adaptive on top", "tab:blue"),
        ("existing_model_revenue", "the shop's existing model", "dimgray"),
    ):
        shares = shares_by_batch(metrics, name)
        axes.plot(visits, shares, color=colour, linewidth=2)
        late = shares[-10:].mean().item()
        axes.text(visits[-1], late + 0.012, f"{label}: {late:.0%}", color=colour, ha="right")
    axes.set(xlabel="visits", ylabel="share of the best possible revenue", ylim=(0.7, 1))
    axes.set_title("Revenue in a simulated shop, with nothing tuned", loc="left")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FIGURES / "shop.png", dpi=110)


def newcomer_leads(make, as_id, seed, runs=100):
    """The runs in which an item of utility 3, new at round 500, has most of rounds 1401-1500."""
    generator = torch.Generator().manual_seed(seed)
    agent, utilities = make(0 if as_id else 2, 1, batch_shape=(runs,), seed=seed), [1.5, 3.0]
    features = torch.eye(2)[:, : agent.dim].expand(runs, -1, -1)
    extra, lead = {"ids": torch.tensor([7, 8])} if as_id else {}, 0
    for number in range(1500):
        offer = agent.select(features, mask=torch.tensor([True, number >= 500]), **extra)
        item = offer.items[:, 0]
        buys = torch.rand(runs, generator=generator) < torch.tensor(utilities)[item].sigmoid()
        agent.update(offer, torch.where(buys, item, -1))
        lead += item * (number >= 1400)
    return int((lead > 50).sum())


def newcomer():
    header("agent", "the newcomer comes as", "runs of 100 in which it takes the lead")
    row("Adaptive", "an id", newcomer_leads(agents.Adaptive, True, SEED))
    row("Adaptive", "an indicator", newcomer_leads(agents.Adaptive, False, SEED))
    row("Thompson", "an indicator", newcomer_leads(agents.Thompson, False, SEED))


def gap_closed(environment, horizons):
    curves = [
        Simulation(build(kind, environment), environment, max(horizons)).run().metrics["regret"]
        for kind in (agents.Adaptive, agents.Uniform)
    ]
    return [1 - (curves[0] / curves[1])[horizon - 1].item() for horizon in horizons]


def movielens():
    header("MovieLens, genres and ids", "10,000 rounds", "50,000 rounds")
    shares = gap_closed(MovieLens(DATA / "movielens", runs=4, seed=SEED), (10_000, 50_000))
    row("gap closed", *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    run_cases(
        regret=regret_table, shop=shop, picture=picture, newcomer=newcomer, movielens=movielens
    )
