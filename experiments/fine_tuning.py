"""`FineTuned` beside Adam, from a pretrained model. Usage: fine_tuning.py [CASE ...]

TORCH_MNLB_DATA names the folder that holds movielens/.
"""

import functools
import statistics
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import DATA, SEED, TUNING_SEED, header, row, run_cases
from timing import race
from torch import nn

from tests.live_shop import BATCH, K, Shop
from tests.towers import Attending, Pretrained, Residual, Towers, late_share
from torch_mnlb import agents, encoders, functional

RATES = 0.001, 0.005, 0.02


@functools.cache
def ratings():
    """Of the 1,000 most rated films, each user's in the order of time."""
    table = pd.read_csv(DATA / "movielens/ratings.csv").sort_values("timestamp", kind="stable")
    table = table[table.movieId.isin(table.movieId.value_counts().index[:1000])]
    age = table.groupby("userId").timestamp.rank(pct=True, method="first")
    return table.assign(age=age, rating=table.rating - 3.6)


@functools.cache
def factorised(oldest, rank=12):
    """Users' and films' vectors by alternating ridge regression, from this share of ratings."""
    table = ratings().assign(rating=ratings().rating.where(ratings().age <= oldest))
    grid = torch.tensor(table.pivot(index="userId", columns="movieId", values="rating").values)
    vectors = 0.1 * torch.randn(1000, rank, generator=torch.Generator().manual_seed(0)).double()
    for _ in range(20):
        gram = torch.einsum("ij,ja,jb->iab", (~grid.isnan()).double(), vectors, vectors)
        others = vectors
        vectors = torch.linalg.solve(gram + 5 * torch.eye(rank), grid.nan_to_num(0) @ vectors)
        grid = grid.T
    return others.numpy(), vectors.numpy()


class Films(Shop):
    """Tastes come from all of MovieLens, and the model from each user's older 40% of ratings."""

    def __init__(self, seed):
        self.rng, (self.users, self.films) = np.random.default_rng(seed), factorised(1.0)
        users, films = (2**0.5 * part for part in factorised(0.4))
        users = torch.tensor(np.pad(users, ((0, 0), (0, 1)), constant_values=1)).float()
        films = np.pad(films, ((0, 0), (0, 1)), constant_values=-3.5)
        self.model = Towers(films, nn.Embedding.from_pretrained(users, freeze=False))

    def requests(self):
        user = self.rng.integers(len(self.users), size=BATCH)
        ids = np.argsort(self.rng.random((BATCH, len(self.films))))[:, :40]
        truth = 2 * (self.users[user, None] * self.films[ids]).sum(-1) - 3.5
        return ids, torch.tensor(ids), torch.tensor(user), truth, np.ones(ids.shape)


@functools.cache
def titles():
    """MiniLM's vectors of the films' titles and genres."""
    films = pd.read_csv(DATA / "movielens/movies.csv").set_index("movieId")
    films = films.loc[sorted(ratings().movieId.unique())]
    texts = (films.title + ". " + films.genres.str.replace("|", ", ")).tolist()
    return encoders.embed(encoders.TextEncoder("sentence-transformers/all-MiniLM-L6-v2"), texts)


class Titles(Films):
    """The model knows a film by its text alone, through a last layer that was fitted to it."""

    def __init__(self, seed):
        super().__init__(seed)
        vectors, texts = self.model.item.weight.detach(), titles()
        self.model.item = layer = nn.Linear(texts.shape[1], vectors.shape[1])
        centred = texts - texts.mean(0)
        weight = torch.linalg.solve(centred.T @ centred + torch.eye(384), centred.T @ vectors)
        layer.weight.data, layer.bias.data = weight.T, vectors.mean(0) - texts.mean(0) @ weight

    def requests(self):
        ids, items, *others = super().requests()
        return ids, titles()[items], *others


WORLDS = {
    "films": (Films, {}),
    **{kind: (partial(Pretrained, kind=kind), {}) for kind in ("stale", "good", "perfect")},
    "stale, with no `ids`": (partial(Pretrained, kind="stale"), {"with_ids": False}),
    "good, its table scaled by 1/100": (partial(Pretrained, scale=100), {}),
    "good, 2,000 items of 16 dimensions": (partial(Pretrained, items=2000, dim=16), {}),
    "good, with an adapter": (partial(Pretrained, deeper=Residual), {}),
    "good, with a transformer": (partial(Pretrained, deeper=Attending), {}),
    "good, 4,000 single requests": (Pretrained, {"at_once": 1, "batches": 20}),
    "drifting tastes": (partial(Pretrained, period=120_000), {}),
    "films by their text": (Titles, {}),
}


def earned(name, kind, seeds, **settings):
    world, options = WORLDS[name]
    shops, options = map(world, seeds), {"batches": 300} | options
    return statistics.mean(
        late_share(s, kind(s.model, K, seed=0, **settings), **options) for s in shops
    )


def revenue(names):
    header("world", "the model as it is", "Adam", "its best rate", "`FineTuned`")
    for name in names:
        adam = partial(earned, name, agents.EpsilonGreedy, epsilon=0.0)
        rate = max(RATES, key=lambda rate, adam=adam: adam([TUNING_SEED], learning_rate=rate))
        seeds = SEED + 1, SEED + 2
        frozen, tuned = (f"{adam(seeds, learning_rate=r):.1%}" for r in (0.0, rate))
        row(name, frozen, tuned, rate, f"{earned(name, agents.FineTuned, seeds):.1%}")


def dithering():
    header("world", *(f"ε = {epsilon}" for epsilon in (0, 0.02, 0.1)))
    for name, rate in ("films", 0.005), ("stale", 0.02), ("good", 0.005):
        adam = partial(earned, name, agents.EpsilonGreedy, [TUNING_SEED], learning_rate=rate)
        row(name, *(f"{adam(epsilon=epsilon):.1%}" for epsilon in (0, 0.02, 0.1)))


def adam_step(model, items, context):
    """On the offered items alone, which is the least that it could do."""
    optimizer, choice = (
        torch.optim.Adam(model.parameters()),
        torch.zeros(len(items), dtype=torch.long),
    )

    def step():
        optimizer.zero_grad()
        functional.mnl_nll(model(items, context), choice).mean().backward()
        optimizer.step()

    return step


def update(model, items, context):
    agent = agents.FineTuned(model, K, seed=0)
    offer = agent.select(items, context=context, ids=items)
    choice = offer.items[:, 0].where(torch.rand(len(items)) < 0.1, -1)
    for _ in range(40):
        agent.update(offer, choice)
    return partial(agent.update, offer, choice), agent


def cost():
    header("an update of 200 answers / against", "ours", "theirs", "result")
    deep = nn.Sequential(nn.Linear(64, 1024), nn.GELU(), nn.Linear(1024, 1024), nn.Linear(1024, 64))
    models = {
        "400 items of 7 dimensions": Towers(torch.randn(400, 7) / 3, nn.Linear(64, 7)),
        "10,000 items of 64": Towers(torch.randn(10**4, 64) / 9, nn.Linear(64, 64)),
        "the same, and a user tower of 1.2 million": Towers(torch.randn(10**4, 64) / 9, deep),
        "a million items of 64": Towers(torch.randn(10**6, 64) / 9, nn.Linear(64, 64)),
    }
    updates, context = [], torch.randn(BATCH, 64)
    for name, model in models.items():
        items = torch.randint(model.item.num_embeddings, (BATCH, K))
        ours, agent = update(model, items, context)
        race(f"{name} / an Adam step", ours, adam_step(model, items, context), (8, 2))
        sizes = [sum(v.nbytes for v in part.state_dict().values()) for part in (agent, model)]
        row(f"{name}: state / model", *sizes, f"{sizes[0] / sizes[1]:.2f}")
        updates.append(ours)
    race("a million items / 10,000", updates[3], updates[1], (16, 16))


if __name__ == "__main__":
    names = list(WORLDS)
    first, others = partial(revenue, names[:4]), partial(revenue, names[4:])
    run_cases(revenue=first, other_worlds=others, dithering=dithering, cost=cost)
