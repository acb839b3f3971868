"""Refits that earn their place, run in the background, and leave their host process alone."""

import os
import signal
import threading

import lightning
import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.support import answer, assert_same_state, randn, snapshot
from torch_mnlb import agents, encoders
from torch_mnlb.agents.neural_linear.refitting import Refit


def make(encoder=None, callback=None, **settings):
    trainer = settings.pop("trainer", {"max_steps": 5}) | {"callbacks": [callback] * bool(callback)}
    encoder = encoders.MLP(2, 4, [16], dropout=0.1) if encoder is None else encoder
    head = agents.Adaptive(4, 3, seed=0)
    return agents.NeuralLinear(encoder, head, first_refit=10**6, trainer=trainer, **settings)


def teach(agent, rounds, utility=lambda x: x[..., 0]):
    inputs = randn(rounds, 3, 2).float()
    offers = agent.offer_from_items(inputs, torch.arange(3).expand(rounds, 3))
    agent.update(offers, answer(offers, utility(inputs)))
    return agent


class OnStep(lightning.Callback):
    def __init__(self, action):
        self.action = action

    def on_train_batch_start(self, trainer, *_):
        self.action(trainer)


class Gates(nn.Module):
    """Passes on the first input. The gate of the second is shut."""

    def __init__(self):
        super().__init__()
        self.gates = nn.Parameter(torch.tensor([1.0, 0, 0, 0]))

    def forward(self, items):
        return self.gates * items.repeat(1, 2) * torch.tensor([1, 1, 0, 0])


def test_a_stale_encoder_is_mended():
    encoder = Gates()
    agent = teach(make(encoder, trainer={"max_steps": 60}), 2500, lambda x: x.sum(-1) - 1)
    agent.refit()
    mean = agent.predict(torch.tensor([[0.0, 0], [0, 1]]))[0]
    assert (agent.swaps, (mean[1] - mean[0]).item()) == (1, pytest.approx(1, abs=0.3))


@pytest.mark.parametrize(("penalty", "kept"), [(None, False), (0.0, True)])
def test_an_encoder_that_overfits_is_kept_only_with_an_explicit_penalty(penalty, kept):
    encoder, items = nn.Embedding(2000, 4), torch.randint(2000, (600, 3))
    agent = make(encoder, penalty=penalty, learning_rate=0.3, trainer={"max_steps": 30})
    offers = agent.offer_from_items(items, torch.arange(3).expand(600, 3))
    before = snapshot(encoder)
    agent.update(offers, answer(offers, 2 * before["weight"][items, 0]))
    agent.refit()
    assert (agent.swaps, encoder.weight.equal(before["weight"])) == (kept, not kept)


def test_a_background_refit_blocks_no_call_and_loses_no_answer():
    training, go_on = threading.Event(), threading.Event()
    gate = OnStep(lambda _: training.set() or go_on.wait(60))
    agent = teach(make(callback=gate, background=True, penalty=3.0), 100)
    before = snapshot(agent.encoder)
    agent.refit()
    try:
        assert training.wait(60)
        teach(agent, 30).select(torch.ones(5, 2))
        assert_same_state(before, agent.encoder)
    finally:
        go_on.set()
    agent.wait_for_refit()
    assert (agent.swaps, agent.head.rounds, agent.memory.seen) == (1, 130, 130)


def test_a_refit_neither_reseeds_nor_draws_from_the_global_generator():
    drawn = []
    agent = teach(make(callback=OnStep(lambda _: drawn.append(torch.get_rng_state()))), 50)
    before = torch.get_rng_state()
    agent.refit()
    assert len(drawn) == 5
    assert all(state.equal(before) for state in [*drawn, torch.get_rng_state()])


def test_sigterm_reaches_the_hosts_own_handler():
    heard, terminate = [], OnStep(lambda t: t.global_step or os.kill(os.getpid(), signal.SIGTERM))
    agent = teach(make(callback=terminate, penalty=3.0), 50)
    usual = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        agent.refit()
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert (heard, agent.swaps) == ([signal.SIGTERM], 1)


@pytest.mark.parametrize(
    ("trainer", "steps"),
    [
        ({"max_epochs": 210}, 210),
        ({"max_steps": 3, "precision": "bf16-mixed", "gradient_clip_val": 1.0}, 3),
    ],
)
def test_trainer_settings_hold(trainer, steps):
    seen = []
    teach(make(callback=OnStep(seen.append), trainer=trainer, penalty=3.0), 20).refit()
    assert len(seen) == steps


def test_a_parent_under_ddp_waits_for_no_gradient_of_the_agent():
    parent = nn.Linear(2, 1)
    parent.bandit = make()
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(parent)
        for _ in range(2):
            wrapped(torch.ones(1, 2)).sum().backward()
        del wrapped  # If it outlives the group, freeing it can deadlock with gloo's thread.
    finally:
        dist.destroy_process_group()
    assert parent.bias.grad == 2
    assert any(name.startswith("bandit.encoders") for name in parent.state_dict())


def test_the_image_encoder_starts_in_evaluation_mode():
    encoder, images = encoders.ImageEncoder(), torch.rand(2, 1, 28, 28)
    before = snapshot(encoder)
    assert encoder(images).equal(encoder(images))
    assert_same_state(before, encoder)


def test_a_new_encoder_does_not_send_the_heads_draws_back_to_their_start():
    agent = teach(make(penalty=3.0), 50)
    for _ in range(3):
        agent.select(torch.ones(5, 2))
    agent.refit()
    assert (agent.swaps, agent.head.random.draws) == (1, 3)


@pytest.mark.parametrize(
    ("rounds", "is_initial", "standard_errors", "stays_initial"),
    [
        (80, True, -9, False),
        (2000, True, 1.7, True),
        (2000, True, 2.3, False),
        (2000, False, -1.7, False),
        (2000, False, -2.3, True),
    ],
)
def test_the_serving_encoder_goes_only_for_a_clear_gain(
    rounds, is_initial, standard_errors, stays_initial, monkeypatch
):
    noise, first = torch.tensor([1.0, -1.0]).repeat(rounds // 10), [1, 0, 0, 0]

    def rigged(refit, encoder, fitted, held):
        assert (len(fitted["slot"]), len(held["slot"])) == (1600, 400)
        return 5 - (encoder.gates.tolist() != first) * (noise + standard_errors / len(noise) ** 0.5)

    monkeypatch.setattr(Refit, "_held_out_losses", rigged)
    agent = teach(make(encoder := Gates(), trainer={"max_steps": 1}), rounds)
    encoder.gates.data[1] = not is_initial
    agent.refit()
    assert (encoder.gates.tolist() == first) == stays_initial


def test_the_initial_encoder_comes_back_if_a_swap_was_a_mistake():
    agent = teach(make(encoder := Gates()), 2500)
    encoder.gates.data[0], agent.swaps[()] = 0, 1
    agent.trainer_settings["max_steps"] = 0
    agent.refit()
    assert (encoder.gates.tolist(), agent.swaps) == ([1, 0, 0, 0], 2)


def test_a_rebuilt_head_keeps_items_and_users_from_before_its_memory():
    agent, inputs = make(Gates(), memory=300, penalty=100.0), randn(1500, 3, 2).float()
    effects = torch.tensor([0.0, 1, -1, 0, 1, -1])
    for ids, user in (([1, 2, 3], 7), ([3, 4, 5], 8)):
        given = {"ids": torch.tensor(ids), "user": user}
        offers = agent.offer_from_items(inputs, torch.arange(3).expand(1500, 3), **given)
        agent.update(offers, answer(offers, inputs.sum(-1) + effects[ids]))
    agent.refit()
    mean = agent.predict(torch.zeros(5, 2), ids=torch.arange(1, 6), user=7)[0]
    assert (agent.swaps, agent.head.rounds) == (1, 3000)
    assert (mean - mean.mean() - effects[1:]).abs().max() < 0.4
    assert agent.head.estimator.users.rows(torch.tensor([7, 8])).all()
