"""A kernel serves only what it was written for, and only with state that fits."""

import copy
import os
import sys
from collections import defaultdict
from contextlib import suppress
from itertools import product
from types import SimpleNamespace

import pytest
import torch

from tests.support import ROOT, ball, shell
from torch_mnlb import agents, estimators, exploration, kernels
from torch_mnlb.core.compiled import round_of
from torch_mnlb.kernels import jit
from torch_mnlb.kernels.entry_points import Kernels

FEATURES = torch.tensor([[1.0, 0.0], [0.0, 1.0], [-0.6, 0.3]], dtype=torch.float64)
MAKERS = {
    "ucb": lambda: agents.OnlineUCB(2, 2),
    "thompson": lambda: agents.Thompson(2, 2, seed=0),
    "ofu++": lambda: agents.OFUMNLPlusPlus(2, 2, 1.0),
    "certified": lambda: agents.CertifiedUCB(2, 2, 9.0),
    "guarded": lambda: agents.Guarded(agents.Adaptive(2, 2, seed=0), 9.0),
    "adaptive": lambda: agents.Adaptive(2, 2, seed=0),
}
each_agent = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@pytest.fixture(autouse=True)
def compiled():
    with kernels.switched(True):
        yield


def play(agent, rounds=2):
    for _ in range(rounds):
        offer = agent.select(FEATURES)
        agent.update(offer, offer.items[0])
    return agent


class LastTwo:
    def choose(self, request, generator):
        return torch.tensor([2, 1])


def test_a_mixin_and_a_method_set_on_the_instance_are_called():
    patched = agents.OnlineUCB(2, 2)
    patched.choose = LastTwo().choose
    mixed = type("Mixed", (LastTwo, agents.OnlineUCB), {})(2, 2)
    for agent in (mixed, patched, agents.Guarded(mixed, 9.0, slack=100.0)):
        assert agent.select(FEATURES).items.tolist() == [2, 1]


@each_agent
def test_a_subclassed_estimator_is_called(make):
    agent = play(make())
    calls = []
    spies = dict.fromkeys(["learn", "step", "learn_pooled"], lambda *_: calls.append(1))
    agent.estimator.__class__ = type("Spy", (type(agent.estimator),), spies)
    before = int(agent.rounds)
    assert play(agent).rounds - before == len(calls) > 0


@each_agent
def test_every_part_counts(make):
    for name, part in make().named_modules():
        agent = make()
        assert round_of(agent)
        agent.get_submodule(name).__class__ = type("Own", (type(part),), {})
        assert not round_of(agent), name


def test_parts_of_another_built_in_kind_are_left_to_torch():
    swapped, exploring = agents.OnlineUCB(2, 2), agents.CertifiedUCB(2, 2, 9.0)
    swapped.estimator = estimators.CertifiedSet(2, 9.0)
    exploring.exploration = exploration.Optimism(0)
    assert not round_of(swapped)
    assert not round_of(exploring)
    assert play(swapped).estimator.recent.seen == 2


@each_agent
def test_an_update_never_spoils_a_gradient_silently(make):
    agent, point = play(make()), ball(2).requires_grad_()
    before, utility = agent.weight.clone(), point @ agent.weight
    play(agent)
    try:
        utility.backward()
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)  # noqa: PT017, either will do
    else:
        assert point.grad.equal(before)


@each_agent
def test_a_kernel_gets_the_same_types_whatever_the_callers_are(make, monkeypatch):
    """Compiled code is called without a look at them."""
    signatures = defaultdict(set)

    def noting(name, function):
        def call(*arguments):
            signatures[name].add(jit.types_of(function.py_func, arguments))
            return getattr(Kernels(), name)(*arguments)

        return call

    entries = {
        n: noting(n, e.function) for n, e in vars(Kernels).items() if isinstance(e, jit.Entry)
    }
    monkeypatch.setattr(kernels, "entries", lambda: SimpleNamespace(**entries))
    for dtype, leading in product((torch.float64, torch.float16, torch.int32), ((), (1,), (2, 3))):
        agent, features = make(), FEATURES.T.contiguous().T.to(dtype).expand(*leading, 3, 2)
        given = {"ids": torch.arange(3).int(), "scores": torch.ones(3).to(dtype)}
        given = given if agent.takes_scores_and_ids else {}
        agent.update(agent.select(FEATURES, **given), -1)
        offer = agent.select(features, torch.arange(6)[::2].to(dtype), FEATURES[:, 1] > 0, **given)
        agent.update(offer, offer.items[..., 0].int())
        agent.load_state_dict({k: v.long() for k, v in agent.state_dict().items()}, assign=True)
        with suppress(RuntimeError, ValueError):
            play(agent)
    assert len(signatures) >= 2
    assert {len(kinds) for kinds in signatures.values()} == {1}


def misshapen(buffer):
    yield from (buffer.narrow(axis, 0, buffer.shape[axis] - 1) for axis in range(buffer.dim()))
    yield from (torch.full_like(buffer, value) for value in (0, 1) if buffer.dim())
    if buffer.dtype != torch.bool:
        wild = [-7, 10**9] + [torch.nan] * buffer.is_floating_point()
        yield from (torch.full_like(buffer, value) for value in wild)


def no_index_is_out_of_bounds():
    """Without Numba's compiler, NumPy checks each index that a kernel uses."""
    import traceback

    for make in MAKERS.values():
        whole = make()
        given = {"ids": torch.arange(3)} if whole.takes_scores_and_ids else {}
        whole.update(offer := whole.select(FEATURES, **given), -1)
        for name, buffer in whole.named_buffers():
            for broken in misshapen(buffer):
                agent, (path, _, own) = copy.deepcopy(whole), name.rpartition(".")
                setattr(agent.get_submodule(path), own, broken.contiguous())
                for call in (agent.select, agent.update):
                    try:
                        call(FEATURES, **given) if call == agent.select else call(offer, -1)
                    except IndexError as error:
                        place = traceback.extract_tb(error.__traceback__)[-1].filename
                        assert "kernels" not in place, (type(agent), name, broken)
                    except (ArithmeticError, RuntimeError, TypeError, ValueError):
                        pass  # a refusal does no harm


def test_no_state_takes_a_kernel_out_of_bounds():
    script = "from tests.kernels.test_dispatch import *; no_index_is_out_of_bounds(); print('ran')"
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1", "TORCH_MNLB_KERNELS": "1"}
    assert shell(sys.executable, "-Wignore", "-c", script, cwd=ROOT, env=settings) == "ran\n"


def test_a_caller_is_compiled_again_when_its_callee_changes(tmp_path):
    (package := tmp_path / "compiled").mkdir()
    (tmp_path / "_constants.py").touch()
    for name in ("jit.py", "linking.py", "switch.py"):  # On their own, they need no torch.
        source = (ROOT / "torch_mnlb/kernels" / name).read_text()
        (package / name).write_text(source.replace("torch_mnlb.kernels", "compiled"))
    top = "from compiled.jit import Entry, kernel\n@kernel\ndef "
    (package / "outer.py").write_text(
        f"from compiled.inner import inner\n{top}outer(x: int): return x * inner()\n"
        "class Kernels: entry = Entry(outer)"
    )
    for value in (1, 2):
        (package / "inner.py").write_text(f"{top}inner(): return {value}")
        script = "from compiled.outer import Kernels; print(Kernels().entry(1))"
        assert shell(sys.executable, "-B", "-c", script, cwd=tmp_path) == f"{value}\n"
