import pytest
import torch
from scipy.stats import chisquare, kstest

from torch_mnlb.simulation.environments.movielens import MovieLens
from torch_mnlb.simulation.environments.shop import Shop
from torch_mnlb.simulation.environments.synthetic import Drifting, Paper


def test_the_papers_draws_are_uniform_in_their_balls():
    environment = Paper(4, 3.0, runs=500, seed=0, candidates=2)
    for vectors in (environment.weight / 3, environment.block(0).features.flatten(0, 2)):
        assert kstest(vectors.norm(dim=-1) ** 4, "uniform").pvalue > 0.001


def test_candidates_are_distinct_and_uniform_in_every_slot():
    picked = Paper(runs=200, seed=0, candidates=4).sample_candidates(
        torch.Generator().manual_seed(0), 7
    )
    assert (picked.sort().values.diff() > 0).all()
    assert all(
        chisquare(slot.flatten().bincount(minlength=7)).pvalue > 0.001 for slot in picked.unbind(-1)
    )


def test_drift_reverses_tastes_in_half_a_period():
    environment = Drifting(50, runs=3, seed=0)
    start, half = environment.block(0).weight, environment.block(1).weight
    torch.testing.assert_close(half, -start)
    torch.testing.assert_close(start.norm(dim=-1), start[0].norm(dim=-1).expand(25, 3))


def test_a_movielens_profile_knows_no_rating_that_can_be_a_candidate(real_data):
    environment = MovieLens(real_data / "movielens", runs=40, seed=0)
    before = environment.profiles.clone()
    environment.rating[~environment.in_profile] = 99
    environment.use_features(environment.table[:, :-1])
    assert environment.profiles.equal(before)
    assert (environment.block(0).utilities == 2 * (99 - 5)).all()
    assert environment.in_profile.double().mean() == pytest.approx(0.28, abs=0.02)


def test_each_disturbance_of_the_shop_does_what_its_key_says():
    def world(**keys):
        shop = Shop(items=60, candidates=20, runs=4, seed=0, start=5, length=10, period=8, **keys)
        return (block := shop.block(0)), shop.appeal(0, block)

    (calm, appeal), rounds = world(), torch.arange(25)
    during = (rounds >= 5) & (rounds < 15)
    lift = world(sale=1.5, nights=0.5)[0].utilities - calm.utilities
    torch.testing.assert_close(lift[:, 0, 0], 1.5 * during.double() + (rounds % 8 < 4) - 0.5)
    assert world(outage=1)[1][..., -1].isinf().all(1).equal(during)
    assert world(bots=1)[1][..., -1].isinf().all(1).equal(rounds % 8 < 2)
    assert not appeal.isinf().any()
    assert (world(trends=0.5)[0].utilities - calm.utilities).std().item() == pytest.approx(
        0.5, 0.15
    )
    spoiled = world(placeholder=9999, gaps=0.2, bare=True)[0]
    assert (spoiled.features == 9999).sum() == 5 * 4 * 18
    assert spoiled.features[..., -2].isnan().double().mean().item() == pytest.approx(0.2, 0.2)
    assert spoiled.utilities.equal(calm.utilities)
    assert spoiled.scores is spoiled.ids is None
    with pytest.raises(ValueError, match=r"env\.outage must lie in"):
        world(outage=2)
