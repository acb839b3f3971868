"""Semi-synthetic choices among films, with real ratings as utilities (Harper and Konstan 2015)."""

from pathlib import Path
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torch_mnlb.data.tables import Table, read_table
from torch_mnlb.simulation.environments.base import (
    BLOCK,
    Block,
    CatalogueEnvironment,
    Common,
    uniform,
)

_SOURCE = "unzip ml-latest-small.zip from https://grouplens.org/datasets/movielens/"
_PROFILE_SHARE = 0.3
# Makes the product of a taste and a film about as large as the other features.
_TASTE_NORM = 3.0


class MovieLens(CatalogueEnvironment):
    """A random user, and candidates among the films that they rated, at utility 2(rating - 5).

    Users need as many ratings as there are candidates. Up to 30% of each user's ratings are never
    candidates, and make up the context: how the rating varies with the features, and its mean.
    Features are the genres, unless an encoder reads the titles and genres as text.
    """

    def __init__(self, path: str | None = None, **common: Unpack[Common]) -> None:
        super().__init__(**common)
        folder = Path(path or "").expanduser()
        if path is None or not all((folder / f"{n}.csv").is_file() for n in ("movies", "ratings")):
            raise FileNotFoundError(
                f"data.path must be a folder with movies.csv and ratings.csv, got {path}; {_SOURCE}"
            )
        columns = ["movieId", "title", "genres"]
        films = read_table(folder / "movies.csv", columns, columns)
        ids, titles, genres = (films.texts(name) for name in columns)
        texts = [f"{t}. {g.replace('|', ', ')}" for t, g in zip(titles, genres, strict=True)]
        self.catalogue = {"texts": texts}
        keys = ["userId", "movieId"]
        ratings = read_table(folder / "ratings.csv", [*keys, "rating"], keys)
        self._split(ratings, {film: row for row, film in enumerate(ids)})
        kinds = sorted({kind for listing in genres for kind in listing.split("|")})
        self.use_features(torch.tensor([[kind in g.split("|") for kind in kinds] for g in genres]))

    def use_features(self, features: Tensor) -> None:
        super().use_features(features)
        user, film, rating = (part[self.in_profile] for part in (self.user, self.film, self.rating))
        count = torch.bincount(user, minlength=len(self.pool)).unsqueeze(-1)

        def per_user(values: Tensor) -> Tensor:
            # Five imaginary ratings shrink a short history toward "no preference".
            sums = values.new_zeros(len(count), values.shape[1]).index_add(0, user, values)
            return sums / (count + 5)

        generosity = per_user((rating - rating.mean()).unsqueeze(-1))
        surprise = (rating - rating.mean()).unsqueeze(-1) - generosity[user]
        taste = per_user(surprise * (self.table - self.table.mean(0))[film])
        scale = _TASTE_NORM / taste.square().sum(-1).mean().sqrt().clamp_min(1e-12)
        self.profiles = torch.cat([taste * scale, generosity], -1)
        self.context_dim = self.profiles.shape[-1]

    def _split(self, ratings: Table, film_rows: dict[str, int]) -> None:
        films = ratings.texts("movieId")
        for position, film in enumerate(films):
            if film not in film_rows:
                ratings.fail(position, "movieId", f"film {film} is not in movies.csv")
        user = torch.tensor(ratings.groups(["userId"]))
        rows = (torch.bincount(user) >= self.candidates)[user].nonzero().squeeze(-1)
        if not len(rows):
            raise ValueError(
                f"env.candidates is {self.candidates}, but no user has that many ratings"
            )
        rows = rows[torch.randperm(len(rows), generator=self.seeded("profiles"))]
        rows = rows[user[rows].argsort(stable=True)]
        _, self.user, counts = user[rows].unique(return_inverse=True, return_counts=True)
        self.film = torch.tensor(np.array([film_rows[film] for film in films]))[rows]
        self.rating = torch.tensor(ratings.numbers(["rating"])["rating"])[rows]
        self.pool = (counts - (counts * _PROFILE_SHARE).long()).clamp_min(self.candidates)
        self.first = counts.cumsum(0) - counts
        self.in_profile = torch.arange(len(rows)) - self.first[self.user] >= self.pool[self.user]

    def draw(self, generator: torch.Generator, start: int) -> Block:
        user = (uniform(generator, BLOCK, self.runs) * len(self.pool)).long()
        rows = self.first[user].unsqueeze(-1) + self.sample_candidates(generator, self.pool[user])
        utilities = 2 * (self.rating[rows] - 5)
        films = self.film[rows]
        return Block(self.table[films], utilities, context=self.profiles[user], ids=films)
