"""`Adaptive` with `user=` and `groups=`."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mnlb
from tests.live_shop import Lookalikes, Regulars, play, share
from tests.support import CAMERA_FEATURES, answer, assert_same_state, randn, refused
from torch_mnlb import Offer, agents, encoders
from torch_mnlb.functional import mnl_nll
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments import customers


@pytest.mark.parametrize(
    ("shop", "least"),
    [
        (lambda: Regulars(3), 0.79),
        (lambda: Regulars(3, loyalty=0), 0.92),
        (lambda: Lookalikes(3), 0.93),
        (lambda: Lookalikes(3, apart=1), 0.95),
    ],
    ids=["regulars", "no loyalty", "lookalikes", "unlike"],
)
def test_revenue_among(shop, least):
    assert share(play(shop(), 130, start=110)) > least


def late_loss(features, choice, user, outside_option):
    """Over the last quarter, with people taking turns, and each answer predicted first."""
    agent = agents.Adaptive(features.shape[-1], 4, outside_option=outside_option, seed=0)
    order, utilities = np.lexsort((user, pd.Series(user).groupby(user).cumcount())), []
    offers = Offer.from_items(features, [[0, 1, 2, 3]] * len(user), user=torch.tensor(user))
    early, late = np.split(order, [len(order) * 3 // 4])
    agent.update(offers[early.tolist()], choice[early])
    for row in late.tolist():
        utilities.append(agent.predict(features[row], user=int(user[row]))[0])
        agent.update(offers[row], choice[row])
    return mnl_nll(torch.stack(utilities), choice[late], outside_option=outside_option).mean()


def test_real_people_are_predicted_better(real_data):
    def slots(log):
        bought = torch.tensor(log.choice.to_numpy()).view(-1, 4)
        return bought.argmax(1).where(bought.sum(1) > 0, -1)

    camera, yogurt = (pd.read_csv(real_data / f"{name}.csv") for name in ("camera", "yogurt_long"))
    features = torch.tensor(camera[CAMERA_FEATURES].to_numpy()).view(-1, 4, 10)
    assert late_loss(features, slots(camera), camera.respondent.to_numpy()[::4], True) < 0.93
    features = torch.tensor(pd.get_dummies(yogurt[["price", "feat", "alt"]]).to_numpy(float))
    assert (
        late_loss(features.view(-1, 4, 6), slots(yogurt), yogurt.id.to_numpy()[::4], False) < 0.47
    )


def with_opposite_tastes(agent, users=10):
    features, user = randn(1000, 3, 2), torch.arange(1000) % users
    make = getattr(agent, "offer_from_items", Offer.from_items)
    offers = make(features.float(), torch.arange(3).expand(1000, 3), user=user)
    agent.update(offers, answer(offers, features[..., 0] * (4 * (user % 2) - 2).unsqueeze(-1)))
    return agent


@pytest.mark.parametrize("guarded", [False, True])
def test_a_stranger_gets_everyones_tastes_and_a_forgotten_user_is_one(guarded, tmp_path):
    plain = agents.Adaptive(2, 3, seed=0)
    agent = with_opposite_tastes(agents.Guarded(plain, 9.0) if guarded else plain)
    item = torch.eye(2)
    means = [plain.predict(item, user=user)[0][0].item() for user in (0, 1, -1, 99)]
    assert means[0] < -1 < means[2] == means[3] == plain.predict(item)[0][0] < 1 < means[1]
    assert plain.with_features(1).predict(torch.eye(3), user=1)[0][0].item() == pytest.approx(
        means[1]
    )
    agent.forget_users([1, 99])
    agent.save(tmp_path / "agent.pt")
    loaded = torch_mnlb.load(tmp_path / "agent.pt")
    loaded = getattr(loaded, "proposer", loaded)
    assert [loaded.predict(item, user=user)[0][0].item() for user in (0, 1)] == [means[0], means[2]]
    assert 1 not in loaded.estimator.users.ids


def test_a_learned_encoder_keeps_no_round_of_a_forgotten_user():
    agent = agents.NeuralLinear(
        encoders.MLP(2, 2, [3]), agents.Adaptive(2, 3, seed=0), first_refit=9999
    )
    agent.update(agent.select(torch.randn(4, 2)), -1)  # before any user, and after
    with_opposite_tastes(agent).update(agent.select(torch.randn(4, 2), groups=torch.arange(4)), -1)
    agent.forget_users(3)
    rows = agent.memory.rows()
    assert (rows["user"] == -1).sum() == 102
    assert (rows["item:"] == 0).all(-1).all(-1).sum() == (~rows["shown"].any(-1)).sum() == 100
    assert len(agent.head.estimator.users) == 9


def test_users_are_bounded_like_ids():
    agent = with_opposite_tastes(agents.Adaptive(2, 3, max_users=8, seed=0), users=500)
    assert 0 < len(agent.estimator.users) <= 8
    assert len(agent.estimator.users.evidence) <= 16


def test_offers_carry_user_and_groups_through_json_and_joins():
    agent, twin, features = (
        agents.Adaptive(2, 2, seed=0),
        agents.Adaptive(2, 2, seed=0),
        randn(4, 2),
    )
    offer = agent.select(features, user=7, groups=torch.tensor([5, 5, 5, 5]))
    bare = twin.select(features)
    joined = Offer.from_json(Offer.stack([offer, bare]).to_json())
    assert (joined.user.tolist(), joined.groups.tolist()) == ([7, -1], [[5, 5], [-1, -1]])
    agent.update(joined[1], -1)
    twin.update(bare, -1)
    assert_same_state(agent, twin)
    for message, given in [
        ("user must have shape", {"user": [1, 2]}),
        ("groups must hold", {"groups": randn(4)}),
    ]:
        with refused(agent, message):
            agent.select(features, **given)
    with pytest.raises(TypeError, match="user or groups"):
        agents.Thompson(2, 2, seed=0).select(features, user=1)


def test_the_environments_reward_what_they_are_about():
    def earned(world, blind):
        agent = agents.Adaptive(world.dim, 4, batch_shape=(2,), seed=0)
        if blind:
            draw = world.draw
            world.draw = lambda *given: draw(*given)._replace(user=None)
        summary = Simulation(agent, world, 1500, batch=50).run().summary()
        return summary["revenue"] / summary["optimal_revenue"], agent.similarity

    common = {"runs": 2, "seed": 0, "capacity": 4, "candidates": 20}
    regulars = customers.Regulars(customers=6, **common)
    lookalikes = customers.Lookalikes(**common)
    assert 1 > earned(regulars, False)[0] > earned(regulars, True)[0] + 0.1
    assert earned(lookalikes, False)[1].mean() > 0.1


def test_a_users_taste_does_not_outlive_the_unit_that_it_was_learned_in():
    agent, tastes = agents.Adaptive(2, 3, seed=0), torch.tensor([[2.0, 0.0], [-2.0, 0.0]]).double()

    def visits(user, unit):
        features = randn(len(user), 6, 2)
        offer = agent.select(features * torch.tensor([unit, 1]), user=user)
        agent.update(offer, answer(offer, (features * tastes[user % 2, None]).sum(-1) - 1))

    def own_utility(unit):
        item = torch.tensor([[unit, 0.0]])
        return (agent.predict(item, user=0)[0] - agent.predict(item, user=-1)[0]).item()

    for _ in range(30):
        visits(torch.arange(40) % 10, 1)
    assert own_utility(1) > 1
    for _ in range(30):  # The first user does not come back while the unit changes.
        visits(1 + torch.arange(40) % 9, 100)
    assert abs(own_utility(100)) < 1
