import itertools
from dataclasses import replace

import pandas as pd
import pytest
import torch

from tests.support import answer, ball, rand, randn, refused, sample_slots
from torch_mnlb import Offer, Rules, agents, data, kernels
from torch_mnlb.functional import expected_revenue
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.synthetic import Paper

TRUTH = torch.tensor([2.0, -1.0], dtype=torch.float64)


def taught(rounds, level=0.0, norm_bound=3.0, **options):
    agent = agents.Guarded(agents.Uniform(2, 2, seed=0), norm_bound, **options)
    features = ball(rounds, 2, 2)
    offers = Offer.from_items(features, torch.arange(2).expand(rounds, 2))
    agent.update(offers, sample_slots(features @ TRUTH + level))
    return agent


def weights_in_the_set(agent):
    """Mostly on the ellipsoid's surface, where the worst regret lies."""
    region = agent.estimator
    directions = torch.nn.functional.normalize(randn(1500, len(region.weight)), dim=-1)
    reach = region.radius * (3 * rand(1500, 1)).clamp_max(1 - 1e-9)
    weights = region.weight + reach * directions @ region.root.T
    return weights[weights[:, :2].norm(dim=-1) <= agent.norm_bound]


def revenue(utilities, rewards, items):
    items = [item for item in items if item >= 0]
    if not items:
        return utilities.new_zeros(len(utilities))
    return expected_revenue(utilities[:, items], rewards[items])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rounds", [100, 3000])
@pytest.mark.parametrize("ruled", [False, True])
def test_a_rounds_bound_holds_for_all_weights_in_the_set(rounds, intercept, ruled):
    agent, tightness = taught(rounds, -2.0 * intercept, intercept=intercept, slack=3.0), []
    weights = weights_in_the_set(agent)
    rules = Rules(required=torch.arange(5) == 0, fill=True) if ruled else None
    allowed = [s for size in range(3) for s in itertools.combinations(range(5), size)]
    allowed = [s for s in allowed if not ruled or (len(s) == 2 and 0 in s)]
    for _ in range(40):
        features, rewards = ball(5, 2), 1.2 * rand(5) - 0.2
        offer = agent.select(features, rewards, rules=rules)
        utilities = weights[:, :2] @ features.T + weights[:, 2:].sum(-1, keepdim=True)
        best = torch.stack([revenue(utilities, rewards, s) for s in allowed]).amax(0)
        worst = (best - revenue(utilities, rewards, offer.items.tolist())).max()
        assert worst <= offer.regret_bound + 1e-12
        tightness.append(worst / (offer.regret_bound + 1e-12))
    assert max(tightness) > 0.5


def test_own_offers_are_vetted_and_only_vetted_ones_count():
    agent, features = taught(3000), torch.tensor([[0.9, -0.4], [0.8, -0.5], [-0.9, 0.4]])
    assert agent.diagnostics()["regret_bound"] == 0
    good, bad = (agent.vet(items, features) for items in ([1, 0], [2, -1]))
    assert (good.items.tolist(), good.overruled) == ([1, 0], False)
    assert (sorted(bad.items.tolist()), bad.overruled) == ([0, 1], True)
    late = agent.vet([0, -1], features, torch.tensor([1.0, 0.9, 1.0]))
    for offer in (bad, late):
        agent.update(Offer.from_json(offer.to_json()), -1)
    assert agent.diagnostics()["regret_bound"] == bad.regret_bound + late.regret_bound > 0
    with refused(agent, "mask|available"):
        agent.vet([0, 1], features, mask=torch.tensor([False, True, True]))


def test_a_rejected_set_reports_no_bound_and_overrules_nothing():
    with pytest.warns(UserWarning, match="reject"):
        agent = taught(3000, norm_bound=0.5)
    assert agent.diagnostics()["regret_bound"].isnan()
    offer = agent.select(ball(50, 6, 2), rand(50, 6))
    assert not offer.overruled.any()
    assert offer.regret_bound.isnan().all()
    agent.update(offer, answer(offer, randn(50, 6)))


def test_random_proposals_lose_ever_less_and_stay_under_the_bound():
    environment = Paper(3, 3, runs=4, seed=3)
    agent = agents.Guarded(agents.Uniform(3, 5, batch_shape=(4,), seed=0), 3.0)
    metrics = Simulation(agent, environment, 600).run().metrics
    assert (metrics["regret"] <= metrics["regret_bound"]).all()
    assert metrics["regret"][-1] < 3 * metrics["regret"][149]
    assert metrics["overruled_share"][-1] > 0.5


@pytest.mark.parametrize(
    ("proposer", "settings", "message"),
    [
        (agents.Thompson(2, 2, outside_option=False, seed=0), {}, "outside option"),
        (agents.Adaptive(2, 2, positions=True, seed=0), {}, "no positions"),
        (agents.Thompson(2, 2, seed=0), {"slack": 0.5}, "slack must be at least 1"),
    ],
)
def test_what_voids_the_proof_is_refused(proposer, settings, message):
    with pytest.raises(ValueError, match=message):
        agents.Guarded(proposer, 3.0, **settings)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_bound_below_half_the_mean_so_far_is_let_pass(compiled):
    agent, features = taught(3000), ball(200, 6, 2)
    agent.regret_bound.fill_(0.6 * 3000)
    with kernels.switched(compiled):
        strict, lenient = taught(3000).select(features), agent.select(features)
    assert (lenient.regret_bound[~lenient.overruled] <= 0.3).float().mean() > 0.9
    assert 0 < lenient.overruled.sum() < strict.overruled.sum()


@pytest.mark.parametrize("compiled", [True, False])
def test_a_batch_adds_the_sum_of_its_bounds(compiled):
    agent = taught(100)
    with kernels.switched(compiled):
        offers = agent.select(ball(7, 5, 2), rand(7, 5))
        agent.update(offers, offers.items[:, 0])
    assert offers.regret_bound.min() > 0
    assert agent.diagnostics()["regret_bound"] == pytest.approx(offers.regret_bound.sum())


def test_a_bound_of_nan_is_refused_while_a_bound_is_claimed():
    agent = taught(100)
    offer = replace(agent.select(ball(5, 2)), regret_bound=torch.tensor(torch.nan))
    with refused(agent, "regret_bound must be finite"):
        agent.update(offer, -1)


def test_it_takes_its_proposers_keywords_everywhere():
    agent, features = agents.Guarded(agents.Adaptive(2, 2, seed=0), 1.0), ball(3, 2)
    given = {"scores": rand(3), "ids": torch.arange(3)}
    torch.testing.assert_close(agent.predict(features, **given), agent.predict(features))
    catalogue = pd.DataFrame({"item": [5, 6], "a": 1.0, "b": 0.0, "logit": [-3.0, 0.0]})
    with pytest.warns(UserWarning, match="2 new item"):
        offers = data.recommend(agent, catalogue, features=["a", "b"], score="logit", item="item")
    assert dict(zip(offers.item, offers.probability, strict=True))["6"] == pytest.approx(
        0.49, abs=0.02
    )
