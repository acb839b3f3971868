"""`FineTuned`, and the baseline that it is measured against."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import pad

import torch_mnlb
from tests.live_shop import K
from tests.support import assert_same_state, rand, refused, snapshot
from tests.towers import Attending, Pretrained, Residual, Towers, late_share
from torch_mnlb import Offer, Rules, agents, encoders
from torch_mnlb.estimators.laplace import filter as laplace
from torch_mnlb.functional import best_assortment, mnl_nll
from torch_mnlb.simulation.environments.base import picked

BOTH = pytest.mark.parametrize("kind", [agents.FineTuned, agents.EpsilonGreedy])


def towers(items=30):
    return Towers(torch.randn(items, 4) / 2, nn.Linear(3, 4))


def request(count=50, items=30):
    return torch.rand(count, items).argsort()[:, :8], torch.randn(count, 3)


def teach(agent, truth, batches=20, **given):
    for _ in range(batches):
        ids, context = request()
        offer = agent.select(ids, context=context, **given)
        # The noise belongs to the items, so that the order of an offer does not matter.
        appeal = pad(truth(ids, context), (0, 1)) - torch.empty(50, 9).exponential_().log()
        agent.update(offer, picked(offer.items, appeal))


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"kind": "stale"}, 0.1),
        ({"kind": "perfect"}, -0.015),
        ({"deeper": Residual}, 0.03),
        ({"deeper": Attending}, 0.03),
        ({"period": 60_000}, 0.3),
    ],
    ids=["stale", "perfect", "adapter", "transformer", "drift"],
)
def test_it_gains_on_the_model_that_it_was_given(options, gain):
    shop, twin = (Pretrained(5, **options) for _ in range(2))
    frozen = agents.EpsilonGreedy(twin.model, K, epsilon=0, learning_rate=0, seed=0)
    tuned = late_share(shop, agents.FineTuned(shop.model, K, seed=0), 80, with_ids=False)
    assert tuned > late_share(twin, frozen, 80) + gain


@pytest.mark.parametrize("change", ["scale", "sparse", "float64", "bfloat16"])
def test_units_precision_and_sparse_tables_change_little(change, monkeypatch):
    truth, moved = Towers(torch.randn(30, 4), nn.Linear(3, 4)), []
    model = Towers(truth.item.weight.detach() + torch.randn(30, 4) / 2, truth.user)
    probe = request()
    for is_changed in (False, True):
        own, given = copy.deepcopy(model), probe[1]
        if is_changed and change == "scale":
            own.item.weight.data /= 1000
            own.scale = 1000
        if is_changed and change == "sparse":
            monkeypatch.setattr(laplace, "_SPARSE_FROM", 0)
        if is_changed and "float" in change:
            own, given = own.to(getattr(torch, change)), given.to(getattr(torch, change))
        agent = agents.FineTuned(own, 8, seed=0)
        torch.manual_seed(1)
        teach(agent, truth)
        moved.append(agent.model(probe[0], given).double() - model(*probe))
    assert (moved[1] - moved[0]).norm() < (0.3 if change == "bfloat16" else 1e-3) * moved[0].norm()


def test_the_precision_is_the_diagonal_of_the_hessian():
    model = nn.Sequential(nn.Linear(3, 1), nn.Flatten())
    agent, items = (
        agents.FineTuned(model, 4, seed=0),
        torch.randn(3, 4, 3) * torch.tensor([1, 3, 0.2]),
    )
    offer, choice = (
        agent.offer_from_items(items, torch.arange(4).expand(3, -1)),
        torch.tensor([0, -1, 2]),
    )
    start, total = snapshot(agent), 0
    for number in range(150):
        agent.load_state_dict(start | {"head.rounds": torch.tensor(number)})
        agent.update(offer, choice)
        total += agent.filters[0].tensors[0].precision.flatten() / 150

    def loss(weight):
        return mnl_nll(items @ weight + model[0].bias, choice).sum()

    expected = torch.autograd.functional.hessian(loss, model[0].weight[0].detach()).diagonal()
    torch.testing.assert_close(total, expected, rtol=0.3, atol=0)


def test_the_first_offers_are_the_models_and_the_users_model_is_left_alone():
    model, (ids, context), rewards = towers().train(), request(), rand(50, 8)
    model.user.bias.requires_grad_(False)
    agent, before = agents.FineTuned(model, 3), snapshot(model)
    offer = agent.select(ids, rewards, context=context, ids=ids)
    expected = best_assortment(model(ids, context).double(), rewards, 3)
    assert offer.items.sort().values.equal(expected.sort().values)
    teach(agent, towers(), 3)
    assert_same_state(before, model)
    assert (model.training, model.item.weight.grad, agent.model.item.sparse) == (True, None, False)
    assert agent.model.user.bias.equal(model.user.bias)
    moved = (agent.model.item.weight - model.item.weight).square().mean().sqrt().item()
    assert agent.diagnostics()["moved/item.weight"].item() == pytest.approx(moved) != 0


class Sessions(nn.Module):
    def __init__(self):
        super().__init__()
        self.item, self.reader = nn.Embedding(30, 4), nn.GRU(4, 4, batch_first=True)
        self.norm, self.calls = nn.BatchNorm1d(4), []

    def forward(self, items, context):
        self.calls.append(len(context["seen"]))
        user = self.norm(self.reader(self.item(context["seen"]))[1][0])
        return (self.item(items["id"]) * user[:, None]).sum(-1) - items["price"]


@BOTH
def test_dicts_masks_rules_baskets_and_sessions_of_any_length(kind):
    agent = kind(Sessions(), 3, seed=0)
    for length in (1, 5, 2):
        mask = rand(6, 8) < 0.7
        mask[0] = False
        items = {"id": request(6)[0].where(mask, 999), "price": rand(6, 8).where(mask, math.nan)}
        context, rules = (
            {"seen": torch.randint(30, (6, length))},
            Rules(categories=torch.arange(8) % 2, caps=1),
        )
        with torch.inference_mode():
            offer = agent.select(items, None, mask, context=context, rules=rules, propensities=True)
        offer = Offer.from_json(offer.to_json()) if length == 5 else offer
        assert ((offer.items >= 0).sum(1) <= 2).all()
        agent.update(offer, offer.items >= 0)
        single = agent.select(
            {k: v[1] for k, v in items.items()}, None, mask[1], context={"seen": context["seen"][1]}
        )
        agent.update(single, -1)
        agent.revise(single, single.items[0])
    assert (agent.rounds, agent.model.calls[0]) == (21, 6)
    assert not agent.model.norm.running_mean.any()


@BOTH
@pytest.mark.parametrize("batch_shape", [(), (2,)])
def test_it_goes_on_alike_after_a_save_and_as_a_child(kind, batch_shape, tmp_path):
    def play(agent):
        torch.manual_seed(2)
        for _ in range(3):
            ids, context = torch.randint(30, (9, *batch_shape, 8)), torch.randn(9, *batch_shape, 3)
            offer = agent.select(ids, context=context, ids=ids, user=ids[..., 0], groups=ids % 3)
            agent.update(offer, offer.items[..., 0])

    play(agent := kind(towers(), 3, batch_shape=batch_shape, seed=0))
    agent.save(tmp_path / "agent.pt")
    parent = nn.Sequential(copy.deepcopy(agent)).half().train()
    twins = torch_mnlb.load(tmp_path / "agent.pt", encoder=towers()), parent[0]
    for each in (agent, *twins):
        play(each)
    for twin in twins:
        assert_same_state(twin, agent)
    assert list(parent.parameters()) == []


def test_forgetting_a_user_resets_their_row_and_no_shared_one():
    model = Towers(torch.randn(30, 4), nn.Embedding(5, 4))
    agent, users = agents.FineTuned(model, 8, seed=0), torch.arange(50) % 5
    for _ in range(3):
        offer = agent.select(request()[0], context=users, user=users + 100)
        agent.update(offer, offer.items[:, 0])
    items = agent.model.item.weight.clone()
    agent.forget_users([102])
    assert (agent.model.user.weight == model.user.weight).all(1).tolist() == [0, 0, 1, 0, 0]
    assert agent.model.item.weight.equal(items)


def test_a_revision_moves_the_model_towards_the_purchase():
    agent, (ids, context) = agents.FineTuned(towers(), 3, seed=0), request(1)
    teach(agent, towers(), 3)
    agent.update(offer := agent.select(ids, context=context), torch.tensor([-1]))
    before = agent.model(ids, context)[0, offer.items[0, 0]]
    agent.revise(offer, offer.items[:, 0])
    assert agent.model(ids, context)[0, offer.items[0, 0]] > before


class Root(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))

    def forward(self, items):
        return items[..., 0] * self.weight.sqrt()


def test_a_step_that_is_not_finite_is_taken_back():
    agent = agents.FineTuned(Root(), 2, seed=0)
    offer = agent.select(torch.randn(9, 5, 1))
    agent.update(offer, offer.items[:, 0])
    assert (agent.model.weight, agent.diagnostics()["rollbacks"], agent.rounds) == (0, 1, 9)
    assert all(value.isfinite().all() for value in agent.state_dict().values())


def test_a_model_that_predicts_worse_than_its_start_goes_back():
    truth = Towers(2 * torch.randn(30, 4), nn.Linear(3, 4))
    agent = agents.FineTuned(truth, 8, seed=0)
    teach(agent, truth, 5)
    agent.model.item.weight.data.neg_()
    teach(agent, truth, 5)
    assert agent.diagnostics()["rollbacks"] >= 1
    assert agent.diagnostics()["moved/item.weight"] < 0.5


def test_one_wild_context_does_not_stop_the_learning():
    agent, (ids, context) = agents.FineTuned(towers(), 8, seed=0), request()
    context[0] *= 1e6
    agent.update(offer := agent.select(ids, context=context), offer.items[:, 0])
    teach(agent, towers(), 5)
    assert agent.diagnostics()["moved/user.weight"] > 0.02


@BOTH
def test_bad_models_and_inputs_are_refused(kind):
    ids, context = request()
    with pytest.raises(ValueError, match=r"utilities \[50, 8\], got \[50, 8, 4\]"):
        kind(nn.Embedding(30, 4), 3).select(ids)
    with pytest.raises(ValueError, match="no parameter that requires grad"):
        kind(towers().requires_grad_(False), 3)
    agent = kind(towers(), 3, seed=0)
    offer = agent.select(ids, context=context)
    with refused(agent, "refused inputs"):
        agent.select(ids + 100, context=context)
    with refused(agent, "was not offered"):
        agent.update(offer, torch.full((50,), 99))
    offer.context[""] = context[:, :2]
    with refused(agent, "refused inputs"):
        agent.update(offer, offer.items[:, 0])


def test_the_baseline_takes_the_optimizers_own_step():
    model, (ids, context) = towers(), request()
    settings = {"optimizer": torch.optim.SGD, "learning_rate": 0.1, "settings": {"momentum": 0.5}}
    agent = agents.EpsilonGreedy(model, 3, epsilon=0.3, seed=0, **settings)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.5)
    for _ in range(2):
        offer = agent.select(ids, context=context)
        greedy = model(ids, context).topk(3).indices.sort().values
        assert 0.5 < (offer.items.sort().values == greedy).all(1).float().mean() < 0.9
        agent.update(offer, offer.items[:, 0])
        optimizer.zero_grad()
        mnl_nll(
            model(ids.gather(1, offer.items), context), torch.zeros(50).long()
        ).mean().backward()
        optimizer.step()
    torch.testing.assert_close(agent.model.state_dict(), model.state_dict())


@pytest.mark.parametrize("name", ["fine_tuned", "epsilon_greedy"])
def test_an_experiment_runs_and_its_agent_opens(cli, name):
    cli(f"agent={name}", "env=shop", "horizon=20", "runs=2", "logger=none", "output_dir=out")
    assert isinstance(torch_mnlb.load("out/agent.pt").model, encoders.Ranker)
