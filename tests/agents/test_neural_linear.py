import pytest
import torch
from torch import nn

import torch_mnlb
from tests.support import answer, assert_same_state, rand, refused, snapshot
from torch_mnlb import Offer, agents, encoders
from torch_mnlb.functional import mnl_hessian


class Shop(nn.Module):
    """A user's own encoder, with named inputs, batch norm and dropout."""

    def __init__(self):
        super().__init__()
        self.brands = nn.Embedding(4, 2)
        self.layers = nn.Sequential(
            nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3)
        )

    def forward(self, items, user):
        return self.layers(torch.cat([self.brands(items["brand"]), items["size"], user], -1))


def shop_agent(batch_shape=(), **settings):
    settings = {"first_refit": 10, "refit_growth": 2, "trainer": {"max_steps": 5}} | settings
    settings.setdefault("penalty", 3.0)  # so that every refit is kept
    head = agents.OnlineUCB(4, 2, intercept=False, batch_shape=batch_shape)
    return agents.NeuralLinear(Shop(), head, **settings)


def request(*shape):
    items = {"brand": torch.randint(4, (*shape, 6)), "size": torch.randn(*shape, 6, 2)}
    return {"inputs": items, "rewards": rand(*shape, 6), "context": torch.randn(*shape, 1)}


def play(agent, rounds, seed=0):
    torch.manual_seed(seed)
    offers = []
    for _ in range(rounds):
        arguments = request(*agent.batch_shape)
        offers.append(agent.select(**arguments))
        agent.update(offers[-1], answer(offers[-1], arguments["inputs"]["size"][..., 0]))
    return offers


def test_an_encoder_that_fits_only_in_part_keeps_its_weights(tmp_path):
    saved, other = (nn.Sequential(nn.Linear(3, 4), nn.Linear(4, width)) for width in (5, 6))
    agents.NeuralLinear(saved, agents.OnlineUCB(5, 2)).save(tmp_path / "agent.pt")
    with refused(other, r"does not match this encoder.*encoders\.0\.1\.weight"):
        torch_mnlb.load(tmp_path / "agent.pt", encoder=other)


def test_save_load_and_continue_across_a_refit_with_an_own_encoder(tmp_path):
    agent = shop_agent()
    play(agent, 15)
    agent.save(tmp_path / "agent.pt")
    with pytest.raises(ValueError, match="your own Shop; pass one as encoder="):
        torch_mnlb.load(tmp_path / "agent.pt")
    with pytest.raises(ValueError, match="does not match this encoder"):
        torch_mnlb.load(tmp_path / "agent.pt", encoder=nn.Linear(2, 2))
    loaded = torch_mnlb.load(tmp_path / "agent.pt", encoder=Shop())
    assert Offer.stack(play(loaded, 10, 1)).to_json() == Offer.stack(play(agent, 10, 1)).to_json()
    assert loaded.next_refit == 40
    assert_same_state(loaded, agent)


def test_a_context_is_encoded_once_for_each_request():
    encoder, rows = encoders.TwoTower(3, 4, 2, skip=True), []
    encoder.user_tower.register_forward_hook(lambda _, given, __: rows.append(len(given[0])))
    items, context, mask = torch.randn(5, 9, 3), torch.randn(5, 4), torch.rand(5, 9) < 0.6
    mask[1] = False
    agent = agents.NeuralLinear(encoder, agents.Greedy(6, 1))
    offer = agent.select(items, None, mask, context=context)
    assert rows == [4]
    expected = encoder(items[range(5), offer.items[:, 0]], context) * mask.any(1, keepdim=True)
    torch.testing.assert_close(offer.features[:, 0].float(), expected)


def test_the_head_is_rebuilt_in_the_new_features():
    agent = shop_agent()
    offers = Offer.stack(play(agent, 10))
    rows = {name: value.flatten(0, 1) for name, value in offers.inputs.items()}
    features = agent.encoder.eval()(rows, offers.context[""].repeat_interleave(2, 0)).detach()
    features = nn.functional.pad(features, (0, 1), value=1.0).view(10, 2, 4).double()
    assert not torch.allclose(features, offers.features)
    expected = torch.eye(4) + mnl_hessian(features, agent.head.weight, offers.items >= 0).sum(0)
    torch.testing.assert_close(agent.head.estimator.hessian, expected, atol=1e-5, rtol=0)


def test_an_offer_from_before_a_refit_is_learned_in_the_new_features():
    first, second, arguments = shop_agent(), shop_agent(), request()
    early = first.select(**arguments)
    play(first, 10)
    second.load_state_dict(first.state_dict())
    first.update(early, early.items[0])
    late = second.offer_from_items(arguments["inputs"], early.items, context=arguments["context"])
    second.update(late, early.items[0])
    assert not torch.allclose(early.features, late.features.double())
    assert_same_state(first, second)


@pytest.mark.parametrize("learning_rate", [100.0, 1e30])
def test_a_diverging_refit_is_rolled_back(learning_rate):
    agent = shop_agent(learning_rate=learning_rate, first_refit=99)
    play(agent, 10)
    encoder, head = snapshot(agent.encoder), snapshot(agent.head)
    with pytest.warns(UserWarning, match="rolled back"):
        agent.refit()
    assert_same_state(encoder, agent.encoder)
    assert_same_state(head, agent.head)


def test_dropout_and_batch_norm_do_not_disturb_select():
    agent, arguments = shop_agent().train(), request()
    before = snapshot(agent)
    assert agent.select(**arguments).to_json() == agent.select(**arguments).to_json()
    assert_same_state(before, agent)
    assert all(module.training for module in agent.encoder.modules())


def test_runs_train_their_own_encoders_and_a_frozen_one_stays():
    agent, frozen = shop_agent((2,)), shop_agent((2,), frozen=True)
    before = snapshot(frozen.encoder)
    play(agent, 10)
    play(frozen, 10)
    assert not torch.equal(*(encoder.brands.weight for encoder in agent.encoders))
    assert_same_state(before, frozen.encoder)
    assert not frozen.memory.rows()


def test_memory_keeps_only_the_latest_rounds():
    agent = shop_agent(memory=6, first_refit=99)
    offers = Offer.stack(play(agent, 17))
    assert agent.memory.rows()["context:"].equal(offers.context[""][-6:])
    assert {len(value) for value in agent.memory.buffers() if value.dim()} == {6}


def test_mismatches_are_named():
    agent = agents.NeuralLinear(encoders.MLP(3, 4), agents.OnlineUCB(9, 2))
    with refused(agent, "gives 4 features, so dim must be 5 or 4, got 9"):
        agent.select(torch.randn(6, 3))
    with refused(agent, "no raw inputs"):
        agent.update(Offer.from_items(torch.randn(3, 9), [0]), 0)


def test_a_refit_ignores_the_cluster_job_that_it_runs_in(monkeypatch):
    job = {"NTASKS": 4, "PROCID": 3, "LOCALID": 3, "NODEID": 0, "JOB_NAME": "shop", "JOB_ID": 1}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    agent = shop_agent()
    play(agent, 10)
    assert agent.diagnostics()["refit_loss"] > 0
