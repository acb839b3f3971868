"""An agent inside someone else's program: its compiler, processes, signals and warnings.

What needs a process of its own is a plain function, which a test runs there.
"""

import os
import signal
import sys
import threading
import warnings
from contextlib import suppress

import pytest
import torch
from torch import nn

from tests.support import ROOT, assert_same_state, shell, snapshot
from torch_mnlb import Offer, agents, encoders, functional
from torch_mnlb._host import deferred

FEATURES = torch.tensor([[1.0, 0.0], [0.0, 1.0], [-0.6, 0.3]], dtype=torch.float64)


def play(agent, rounds, **given):
    for _ in range(rounds):
        offer = agent.select(FEATURES, **given)
        agent.update(offer, offer.items[0])
    return agent


def teach(agent, item, choice, rounds):
    offer = Offer.from_items(FEATURES[:1], [0], ids=torch.tensor([item]))
    for _ in range(rounds):
        agent.update(offer, choice)


def a_compiled_parent_plays_from_a_cold_start():
    class Parent(nn.Sequential):
        def forward(self, features):
            best = functional.best_assortment(features[:, 0], features[:, 1] + 2, 1)
            return play(self[0], 2).weight + best

    compiled = torch.compile(Parent(agents.OnlineUCB(2, 2)), backend="eager")(FEATURES)
    assert compiled.equal(Parent(agents.OnlineUCB(2, 2))(FEATURES))


def a_spawned_process_gets_a_copy():
    agent, shared = agents.Adaptive(2, 1, seed=0), agents.Greedy(2, 1).share_memory()
    with pytest.warns(UserWarning, match="cannot share"):
        agent.share_memory()
    before, context = snapshot(agent), torch.multiprocessing.get_context("spawn")
    (child := context.Process(target=teach_each, args=(agent, shared))).start()
    child.join()
    assert (child.exitcode, shared.rounds) == (0, 3)
    assert_same_state(before, agent)


def teach_each(*agents):
    for agent in agents:
        teach(agent, 111, 0, 3)


def held_in_a_refit(head=None):
    """An agent whose background refit waits for the event."""
    import lightning

    training, go_on, parent = threading.Event(), threading.Event(), os.getpid()

    class Gate(lightning.Callback):
        def on_train_batch_start(self, *_):
            training.set()
            assert os.getpid() != parent or go_on.wait(60)

    trainer = {"max_steps": 2, "callbacks": [Gate()]}
    settings = {"first_refit": 5, "penalty": 1.0, "background": True, "trainer": trainer}
    agent = agents.NeuralLinear(encoders.MLP(2, 2, [4]), head or agents.Greedy(2, 2), **settings)
    play(agent, 5)
    assert training.wait(60)
    return agent, go_on


def assert_refits_go_on(agent):
    agent.wait_for_refit()
    before = int(agent.swaps)
    play(agent, 5).wait_for_refit()
    assert agent.swaps > before


def refits_go_on_after_ctrl_c_and_a_fork():
    agent, go_on = held_in_a_refit()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    with pytest.raises(KeyboardInterrupt):
        agent.wait_for_refit()
    context = torch.multiprocessing.get_context("fork")
    (child := context.Process(target=assert_refits_go_on, args=(agent,), daemon=True)).start()
    child.join(60)
    go_on.set()
    assert child.exitcode == 0
    assert_refits_go_on(agent)


def a_fork_waits_for_a_call_in_another_thread():
    inside = threading.Event()

    class Slow(agents.Greedy):
        def learn(self, answers):
            inside.set()
            threading.Event().wait(0.3)

    agent = Slow(2, 2)
    threading.Thread(target=play, args=(agent, 1)).start()
    assert inside.wait(60)
    if not (child := os.fork()):
        signal.alarm(30)
        os._exit(int(play(agent, 1).rounds))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2


def test_compiling_forks_and_signals_in_a_process_of_their_own():
    """They share one, since each new process takes seconds to import torch."""
    cases = (
        a_compiled_parent_plays_from_a_cold_start,
        a_spawned_process_gets_a_copy,
        a_fork_waits_for_a_call_in_another_thread,
        refits_go_on_after_ctrl_c_and_a_fork,
    )
    calls = "; ".join(f"{case.__name__}()" for case in cases)
    script = f"from tests.test_host import *; {calls}; print('ran')"
    assert shell(sys.executable, "-c", script, cwd=ROOT, timeout=250) == "ran\n"


def test_a_first_signal_is_noted_and_a_second_does_what_it_usually_does(request):
    usual = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGUSR1, usual))
    with deferred(signal.SIGUSR1) as caught:
        signal.raise_signal(signal.SIGUSR1)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGUSR1)
    with deferred(signal.SIGUSR1) as none:
        pass
    assert (caught, none) == ([signal.SIGUSR1], [])
    assert signal.getsignal(signal.SIGUSR1) is signal.default_int_handler


def test_a_refit_drops_its_own_warnings_and_nobody_elses():
    rebuilding, warned = threading.Event(), threading.Event()

    class NoisyHead(agents.Greedy):
        def __init__(self, dim, capacity, **options):
            super().__init__(dim, capacity, **options)
            if threading.current_thread() is not threading.main_thread():
                warnings.warn("the head's", stacklevel=1)
                rebuilding.set()
                warned.wait(60)

    with warnings.catch_warnings(record=True, action="always") as told:
        agent, go_on = held_in_a_refit(NoisyHead(2, 2, intercept=False))
        warnings.warn_explicit("a trainer's", UserWarning, "", 1, module="lightning.pytorch")
        go_on.set()
        assert rebuilding.wait(60)
        warnings.warn("mine", stacklevel=1)
        warned.set()
        agent.wait_for_refit()
    assert {str(w.message) for w in told} & {"the head's", "a trainer's", "mine"} == {
        "a trainer's",
        "mine",
    }


@pytest.mark.parametrize("name", ["Adaptive", "CertifiedUCB", "UCBMNL", "NeuralLinear"])
def test_a_parents_refused_state_leaves_an_agent_that_plays(name):
    def make():
        if name == "NeuralLinear":
            return agents.NeuralLinear(nn.Linear(2, 2), agents.Greedy(2, 2))
        return getattr(agents, name)(2, 2, *[3.0] * (name != "Adaptive"))

    donor, given = make(), {"ids": torch.arange(997, 1000)} if name == "Adaptive" else {}
    for item in range(1000 if given else 0):
        teach(donor, item, -1, 1)
    state = nn.Sequential(play(donor, 5, **given)).state_dict()
    for key, value in state.items():
        for wrong in (
            {k: v for k, v in state.items() if k != key},
            state | {key: value[:1] if value.dim() else value[None, None]},
        ):
            agent = play(make(), 1, **given)
            with suppress(RuntimeError):
                nn.Sequential(agent).load_state_dict(wrong)
            assert (play(agent, 1, **given).select(FEATURES, **given).items >= 0).all(), key
