import itertools

import pytest
import torch

import torch_mnlb
from tests.support import answer, assert_same_state, rand, randn, refused, with_seed
from torch_mnlb import Offer, Rules, agents
from torch_mnlb.functional import expected_revenue
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.shop import RarePurchases, Shop
from torch_mnlb.simulation.environments.synthetic import Drifting

TRUTH = torch.tensor([0.8, -0.5, 0.3], dtype=torch.float64)


def teach(agent, features, utilities, **given):
    """Show every candidate of each round, in the order given."""
    items = torch.arange(utilities.shape[-1]).expand(utilities.shape)
    offers = Offer.from_items(features, items, **given)
    agent.update(offers, answer(offers, utilities))


def offers_for(seen, dim, rounds=150):
    """What 20 agents offer and earn, where they see `seen(features, round)`."""
    torch.manual_seed(0)
    agent, shown, earned = agents.Adaptive(dim, 2, batch_shape=(20,), seed=0), [], 0
    for number in range(rounds):
        features, rewards = randn(20, 12, 3), rand(20, 12)
        offer, utilities = agent.select(seen(features, number), rewards), features @ TRUTH - 2
        agent.update(offer, answer(offer, utilities))
        shown.append(offer.items.tolist())
        offered = (part.gather(1, offer.items.relu()) for part in (utilities, rewards))
        earned += expected_revenue(*offered, offer.items >= 0).mean()
    return shown, earned


@pytest.mark.parametrize("units", [(1e-6, 1, 1), (1, 1e6, 1), (1e6, 1e-6, 37)])
def test_units_do_not_change_the_offers(units):
    scale = torch.tensor(units, dtype=torch.float64)
    assert offers_for(lambda x, _: x * scale, 3)[0] == offers_for(lambda x, _: x, 3)[0]


@pytest.mark.parametrize(
    "extra",
    [lambda x, _: 0 * x, lambda x, _: 0 * x + 1e4, lambda x, t: 1e3 * x.roll(1, 1) * (t > 100)],
    ids=["zero", "constant", "late noise"],
)
def test_a_useless_feature_does_no_harm(extra):
    plain = offers_for(lambda x, _: x, 3, 300)[1]
    padded = offers_for(lambda x, t: torch.cat([x, extra(x[..., :1], t)], -1), 4, 300)[1]
    assert padded > 0.97 * plain


def test_every_term_of_the_model_is_recovered():
    agent, ids = agents.Adaptive(3, 3, positions=True, seed=0), rand(30_000, 8).argsort()[:, :3]
    features, scores, effects = randn(30_000, 3, 3), randn(30_000, 3), torch.linspace(-1, 1, 8)
    slots = torch.tensor([0.0, -0.8, 0.4])
    utilities = 0.5 * scores - 3 + features @ TRUTH + effects[ids] + slots
    teach(agent, features, utilities, scores=scores, ids=ids * 2**59 - 5)
    assert agent.weight.tolist() == pytest.approx(TRUTH.tolist(), abs=0.06)
    assert agent.score_weight.item() == pytest.approx(0.5, abs=0.06)
    assert agent.slot_effects.tolist() == pytest.approx(slots.tolist(), abs=0.12)
    blank = {"scores": torch.zeros(8), "ids": torch.arange(8) * 2**59 - 5}
    learned = agent.predict(torch.zeros(8, 3), **blank)[0]
    assert learned.tolist() == pytest.approx((effects - 3).tolist(), abs=0.25)
    given = {"scores": torch.zeros(3), "ids": torch.arange(3)}
    offer = agent.select(torch.eye(3)[:1] * torch.tensor([[3.0], [0], [-3]]), **given)
    assert offer.items.tolist() == [1, 2, 0]  # the third slot is the best, and the second the worst


def test_scores_and_ids_need_no_features_and_are_the_start():
    agent, scores = agents.Adaptive(0, 2, radius=0, seed=0), torch.tensor([-5.0, -3, -6, -4])
    offer = agent.select(None, scores=scores, ids=torch.arange(4))
    assert offer.items.tolist() == [1, 3]
    assert agent.predict(None, scores=scores)[0].tolist() == pytest.approx(scores.tolist())
    agent.update(Offer.from_json(offer.to_json()), 3)
    assert agent.knows(torch.arange(4)).tolist() == [False, True, False, True]


@pytest.mark.parametrize("as_id", [True, False])
def test_a_better_newcomer_takes_the_lead(as_id):
    agent = agents.Adaptive(0 if as_id else 2, 1, batch_shape=(20,), seed=0)
    features, utilities = torch.eye(2)[:, : agent.dim].expand(20, -1, -1), torch.tensor([1.5, 3])
    given, shown = {"ids": torch.tensor([7, 8])} if as_id else {}, []
    for number in range(1500):
        offer = agent.select(features, mask=torch.tensor([True, number >= 500]), **given)
        agent.update(offer, answer(offer, utilities.expand(20, 2)))
        shown.append(offer.items[:, 0])
    assert (sum(shown[-100:]) > 50).sum() >= 18


def test_the_ids_unanswered_the_longest_make_room(tmp_path):
    agent = agents.Adaptive(0, 2, max_ids=12, seed=0)
    for newcomer in range(1, 60):
        agent.update(agent.select(None, ids=torch.tensor([0, newcomer])), 0)
    known = agent.knows(torch.arange(60))
    assert known[[0, 1, 58, 59]].tolist() == [True, False, True, True]
    assert known.sum() <= 12
    agent.save(tmp_path / "agent.pt")
    loaded = torch_mnlb.load(tmp_path / "agent.pt")
    assert loaded.knows(torch.arange(60)).equal(known)
    assert_same_state(loaded, agent)


def test_bad_scores_and_ids_are_named():
    agent, features = agents.Adaptive(3, 2, seed=0), randn(4, 3)
    for message, given in [
        ("scores must be finite", {"scores": torch.full((4,), torch.inf)}),
        ("scores must have shape", {"scores": rand(5)}),
        ("ids must hold integers", {"ids": rand(4)}),
    ]:
        with refused(agent, message):
            agent.select(features, **given)
    with pytest.raises(TypeError, match=r"agents\.Adaptive does"):
        agents.Thompson(3, 2, seed=0).select(features, ids=torch.arange(4))


def regret(kind, environment, horizon, **settings):
    agent = with_seed(kind, environment.dim, 5, batch_shape=(environment.runs,), **settings)
    return Simulation(agent, environment, horizon).run().summary()["regret_mean"]


@pytest.mark.parametrize("environment", [RarePurchases, Drifting])
def test_rare_purchases_and_drift_cost_far_less_than_for_thompson(environment):
    world = environment(runs=3, seed=5, norm_bound=5)
    assert (
        regret(agents.Adaptive, world, 2000)
        < regret(agents.Thompson, world, 2000, intercept=False) / 3
    )


def test_it_beats_the_existing_model_early():
    shop = Shop(runs=3, seed=5, items=500, candidates=30)
    agent = agents.Adaptive(shop.dim, 5, batch_shape=(3,), seed=0)
    metrics = Simulation(agent, shop, 2560, batch=256).run().metrics
    assert metrics["revenue"].sum() > metrics["existing_model_revenue"].sum()


@pytest.mark.parametrize("kind", ["Thompson", "OnlineUCB", "Greedy", "OFUMNLPlusPlus"])
def test_the_linear_agents_learn_an_intercept_beside_their_weights(kind):
    agent, features = getattr(agents, kind)(3, 4, 2.0, intercept=True), randn(20_000, 4, 3)
    teach(agent, features, features @ TRUTH - 4)
    assert agent.weight.tolist() == pytest.approx(TRUTH.tolist(), abs=0.12)
    assert agent.intercept.item() == pytest.approx(-4, abs=0.25)


def test_scores_that_first_arrive_late_do_not_count_the_base_rate_twice():
    agent, features = agents.Adaptive(3, 3, seed=0), randn(4000, 3, 3)
    teach(agent, features, features @ TRUTH - 4)
    before, scores = agent.predict(features[0])[0], torch.full((3,), -4.0)
    torch.testing.assert_close(
        agent.predict(features[0], scores=scores)[0], before, atol=0.05, rtol=0
    )
    teach(agent, features[:5], features[:5] @ TRUTH - 4, scores=scores)
    torch.testing.assert_close(
        agent.predict(features[0], scores=scores)[0], before, atol=0.3, rtol=0
    )


def taught(rounds=2000, **given):
    agent, features = agents.Adaptive(3, 3, seed=0), randn(rounds, 3, 3) + 5
    teach(agent, features, (features - 5) @ TRUTH - 1, **given)
    return agent


def test_an_unknown_value_is_the_mean_and_warns_once(recwarn):
    agent = taught(scores=randn(2000, 3) - 2)
    features, scores = randn(10, 3) + 5, randn(10)
    filled = features.index_fill(1, torch.tensor(0), 5), torch.full((10,), -2.0)
    features[:5, 0] = scores[5:] = torch.nan
    filled[0][5:], filled[1][:5] = features[5:], scores[:5]
    means = agent.predict(features, scores=scores)[0], agent.predict(filled[0], scores=filled[1])[0]
    # The requests differ in their median score, which moves all items alike.
    torch.testing.assert_close(*(mean - mean[0] for mean in means), atol=0.05, rtol=0)
    offer = Offer.from_json(agent.select(features, scores=scores).to_json())
    assert [str(warning.message)[:3] for warning in recwarn] == ["NaN"]
    assert recwarn[0].filename == __file__
    plain = agent.select(filled[0], scores=filled[1])
    agent.update(Offer.stack([offer, plain] * 500), torch.full((1000,), -1))
    assert agent.diagnostics()["unknown_share"].item() == pytest.approx(0.25 / 2 / 2)
    assert "NaN" not in offer.to_json()


def test_a_wild_value_is_counted_and_cannot_take_over_an_offer():
    agent, features = taught(), randn(4, 3) + 5
    features[0, 0], features[1, 1] = 9999, 9999  # one in its favour, and one against
    mean = agent.predict(features)[0]
    assert mean[0].abs() < 5
    assert mean[1] < -15
    offers = agent.select(features.expand(1000, -1, -1))
    agent.update(offers, torch.full((1000,), -1))
    assert agent.diagnostics()["clipped_share"].item() == pytest.approx(2 / 12 / 2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:NaN")
def test_the_guard_takes_an_unknown_score_and_refuses_an_unknown_feature():
    guard, features = agents.Guarded(agents.Adaptive(3, 2, seed=0), 3.0), randn(4, 3)
    guard.update(guard.select(features, scores=torch.tensor([0, torch.nan, 1, 2])), -1)
    features[0, 0], scores = torch.nan, randn(4)
    with refused(guard, "must be finite"):
        guard.select(features, scores=scores)
    with refused(guard, "must be finite"):
        guard.update(Offer.from_items(features, [0, 1], scores=scores), 1)


@pytest.mark.parametrize("missing", ["scores", "ids"])
def test_a_keyword_that_goes_missing_warns(missing):
    given = {"scores": randn(3), "ids": torch.arange(3)}
    agent, features = taught(50, **given), randn(3, 3)
    del given[missing]
    for call in (agent.select, agent.predict):
        with pytest.warns(UserWarning, match=f"learned with {missing}"):
            call(features, **given)
    with pytest.warns(UserWarning, match=f"learned with {missing}"):
        agent.update(Offer.from_items(features, [0], **given), 0)


@pytest.mark.parametrize("options", [{}, {"positions": True}, {"outside_option": False}])
def test_an_id_that_is_listed_twice_is_offered_once_and_at_its_best(options):
    agent = agents.Adaptive(0, 3, radius=0, seed=0, **options)
    scores, rewards, ids = randn(60, 6), rand(60, 6), torch.randint(4, (60, 6))
    ids[:, :3] = torch.arange(3)
    items = agent.select(None, rewards, scores=scores, ids=ids).items
    outside, best = {"outside_option": agent.outside_option}, torch.zeros(60, dtype=torch.float64)
    for size in (1, 2, 3) if agent.outside_option else (3,):
        for subset in map(list, itertools.combinations(range(6), size)):
            distinct = ids[:, subset].sort().values.diff().all(-1)
            best = best.maximum(
                expected_revenue(scores[:, subset], rewards[:, subset], **outside) * distinct
            )
    shown = (part.gather(1, items.relu()) for part in (scores, rewards))
    torch.testing.assert_close(expected_revenue(*shown, items >= 0, **outside), best)


def test_rules_and_the_guard_keep_ids_distinct():
    features, ids = 3 * torch.ones(5, 1), torch.tensor([7, 7, 7, 8, 9])
    rules = Rules(categories=torch.tensor([0, 0, 0, 0, 1]), caps=2, fill=True)
    agent, guard = (
        agents.Adaptive(1, 3, seed=0),
        agents.Guarded(agents.Adaptive(1, 3, seed=0), 3.0, slack=1),
    )
    assert sorted(agent.select(features, rules=rules, ids=ids).ids.tolist()) == [7, 8, 9]
    overruled = guard.vet([], features * 0, ids=ids)
    assert overruled.overruled
    assert sorted(overruled.ids.tolist()) == [7, 8, 9]
    with refused(guard, "same id twice"):
        guard.vet([0, 1], features, ids=ids)
    with refused(agent, "an id twice"):
        agent.select(features, rules=Rules(required=ids == 7), ids=ids)


def test_baskets_of_a_batch_teach_each_learner_its_own():
    batch, alone = agents.Adaptive(3, 3, batch_shape=(2,), seed=0), agents.Adaptive(3, 3, seed=0)
    features, bought = randn(2, 3, 3), torch.tensor([[True, True, True], [False, True, False]])
    batch.update(Offer.from_items(features, [[0, 1, 2]] * 2), bought)
    alone.update(Offer.from_items(features[1], [0, 1, 2]), 1)
    torch.testing.assert_close(batch.weight[1], alone.weight)
    assert batch.rounds == 1


@pytest.mark.parametrize("dim", [0, 3])
def test_added_features_change_no_prediction_and_are_learned(dim):
    agent, ids = agents.Adaptive(dim, 3, positions=True, seed=0), torch.arange(3)
    features = randn(6000, 3, dim + 1) + 50
    teach(agent, features[:3000, :, :dim], randn(3000, 3) - 2, ids=ids)
    agent.metadata["note"] = "kept"
    grown = agent.with_features(1)
    before = agent.predict(features[0, :, :dim], ids=ids)
    after = grown.predict(features[0], ids=ids)
    torch.testing.assert_close(after[0], before[0])
    assert (grown.metadata, grown.rounds, agent.dim) == ({"note": "kept"}, 3000, dim)
    teach(grown, features[3000:], features[3000:, :, -1] - 52, ids=ids)
    assert grown.weight[-1].item() == pytest.approx(1, abs=0.15)
