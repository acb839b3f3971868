"""Every speed ratio in docs/performance.md, on one thread, with input checks on.

Name cases on the command line to run only those.
"""

import copy
import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle, islice

import torch
import vowpal
from common import build, header, row, run_cases
from numpy_agent import NumpyAgent
from speed_grid import grid, linear_grid
from timing import PAUSE, TURNS, race, seconds
from torch.nn import CrossEntropyLoss
from torch.nn.functional import cross_entropy, pad
from torch.profiler import profile

from torch_mnlb import agents, kernels, nn
from torch_mnlb.simulation.environments.base import picked
from torch_mnlb.simulation.environments.synthetic import Paper

AGENT = agents.OFUMNLPlusPlus


def rounds(environment, blocks):
    """Features, rewards, and each option's utility plus noise, which settles the choice."""
    for number in range(blocks):
        block = environment.block(number)
        yield from zip(
            block.features, block.rewards, environment.appeal(number, block), strict=True
        )


def torch_round(agent, stream):
    def play():
        features, rewards, appeal, *more = next(stream)
        offer = agent.select(features, rewards, **(more[0] if more else {}))
        with PAUSE:
            choice = picked(offer.items.to(appeal.device), appeal)
        agent.update(offer, choice)

    return play


def single(environment, blocks=40):
    agent = AGENT(environment.dim, environment.capacity, environment.norm_bound)
    stream = cycle([[part[0] for part in parts] for parts in rounds(environment, blocks)])
    return agent, stream


def with_scores_and_ids(stream, known):
    """A thousand of the rounds, with ids drawn from the first `known`."""
    generator, requests = torch.Generator().manual_seed(0), []
    for features, rewards, appeal in islice(stream, 1000):
        ids = torch.randint(known, rewards.shape, generator=generator)
        requests.append((features, rewards, appeal, {"scores": features[:, 0].clone(), "ids": ids}))
    return cycle(requests)


def numpy_round(runs=20):
    """The runs take turns, so that the same mix of easy and hard instances is timed."""
    environment = Paper(runs=runs, seed=0)
    learners = [NumpyAgent(5, 5, 1.0) for _ in range(runs)]
    stream = cycle(
        [
            (learner, *(part[run].numpy() for part in parts))
            for parts in rounds(environment, 40)
            for run, learner in enumerate(learners)
        ]
    )

    def play():
        learner, features, rewards, appeal = next(stream)
        items = learner.select(features, rewards)
        with PAUSE:
            slot = appeal[items].argmax() if appeal[items].max() > appeal[-1] else -1
        learner.update(features[items], slot)

    return play


def against_vowpal():
    for candidates, dim, capacity, repeats in ((50, 5, 5, (300, 50)), (1000, 64, 10, (50, 3))):
        environment = Paper(dim, candidates=candidates, capacity=capacity, runs=1, seed=0)
        agent, stream = single(environment, 40 if dim == 5 else 4)
        rival = vowpal.workspace()
        actions = [vowpal.action_lines(*next(stream)[:2]) for _ in range(10)]
        labels = vowpal.slot_lines((slot, -float(slot == 0), 0.5) for slot in range(capacity))
        texts = cycle([(lines + ["ccb slot |"] * capacity, lines + labels) for lines in actions])

        def theirs(rival=rival, texts=texts):
            question, answer = next(texts)
            rival.predict(question)
            rival.learn(answer)

        name = f"one request, N = {candidates}, d = {dim}, K = {capacity} / Vowpal Wabbit"
        race(name, torch_round(agent, stream), theirs, repeats)
        if dim == 5:
            ours = torch_round(agents.Adaptive(5, 5, seed=0), with_scores_and_ids(stream, 1000))
            name = "Adaptive with scores and ids, the same size / Vowpal Wabbit"
            race(name, ours, theirs, repeats)


def against_numpy():
    ours = torch_round(*single(Paper(runs=1, seed=0)))
    race("one request / NumPy loop", ours, numpy_round(1), (300, 300))
    for runs, repeats in ((20, 100), (1000, 25)):
        environment = Paper(runs=runs, seed=0)
        stream = cycle(list(rounds(environment, repeats * (TURNS + 1) // 25)))
        ours = torch_round(build(AGENT, environment), stream)
        name = f"{runs} runs in a batch, per run / NumPy loop"
        race(name, ours, numpy_round(), (repeats, 20 * repeats), share=runs)


def with_torch_alone(work):
    def play():
        with kernels.switched(False):
            work()

    return play


def certified():
    environment = Paper(5, 5, runs=20, seed=0)

    def warmed_up(agent):
        play = torch_round(agent, cycle(list(rounds(environment, 100))))
        seconds(play, 1100)  # from here on, every round revisits five earlier ones
        return play

    reference = with_torch_alone(warmed_up(build(agents.CertifiedUCB, environment)))
    for name, agent in (
        ("CertifiedUCB", build(agents.CertifiedUCB, environment)),
        ("Guarded Thompson", agents.Guarded(build(agents.Thompson, environment), 5)),
    ):
        name = f"{name}, 20 runs / CertifiedUCB on torch alone"
        race(name, warmed_up(agent), reference, (100, 30))


def threads():
    environment = Paper(runs=1000, seed=0)
    requests = [parts[:2] for parts in rounds(environment, 1)]
    first, second = build(AGENT, environment), build(AGENT, environment)

    def serve(agent):
        for features, rewards in requests * 2:
            offer = agent.select(features, rewards)
            agent.update(offer, offer.items[:, 0])

    with ThreadPoolExecutor(2) as pool:
        race(
            "two threads, an agent of 1,000 runs each / one thread",
            lambda: list(pool.map(serve, (first, second))),
            lambda: list(map(serve, (first, second))),
            (1, 1),
        )


def many_ids():
    stream, plays = single(Paper(runs=1, seed=0))[1], []
    for known in (1_000_000, 1000):
        agent = agents.Adaptive(5, 5, seed=0)
        for ids in torch.arange(known).view(-1, 5).split(10_000):
            offer = agent.select(torch.randn(*ids.shape, 5), scores=torch.randn(ids.shape), ids=ids)
            agent.update(offer, offer.items[:, 0])
        plays.append(torch_round(agent, with_scores_and_ids(stream, known)))
    race("Adaptive, a million ids seen / a thousand", *plays, (1000, 1000))


def propensities():
    features, rewards = torch.randn(256, 100, 16), torch.rand(256, 100)
    for kind in (agents.Thompson, agents.Adaptive):
        select = partial(kind(16, 5).select, features, rewards)
        name = f"{kind.__name__}, 256 requests, select with propensities / without"
        race(name, partial(select, propensities=True), select, (1, 15))


def default_run():
    with tempfile.TemporaryDirectory() as folder:
        command = [os.path.join(os.path.dirname(sys.executable), "torch-mnlb")]
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "WANDB_MODE": "offline"}
        run = partial(subprocess.run, command, cwd=folder, env=settings, capture_output=True)
        cold, *warm = (seconds(partial(run, check=True), 1) for _ in range(4))
    usual = statistics.median(warm)
    row("the default run", f"{usual:.1f} s", "", "")
    row("the first one, which compiles", f"{cold:.1f} s", "", f"{cold - usual:.1f} s more")


FIRST_CALLS = """
import time, torch
from torch_mnlb import agents
agent, clock = agents.Adaptive(5, 5), [time.perf_counter()]
offer = agent.select(torch.randn(50, 5), torch.rand(50), ids=torch.arange(50))
clock.append(time.perf_counter())
agent.update(offer, -1)
print(clock[1] - clock[0], time.perf_counter() - clock[1])
"""


def compiling():
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder}
        cold, warm = (
            subprocess.check_output([sys.executable, "-c", FIRST_CALLS], env=settings).split()
            for _ in range(2)
        )
    for name, *times in zip(("select", "update"), cold, warm, strict=True):
        row(f"Adaptive's first {name}, new / cached", *(f"{float(t):.1f} s" for t in times), "")


def loss():
    """Forward and backward. `cross_entropy` gets the same logits, with the outside option's."""
    for rounds, items in ((256, 5), (4096, 20), (65_536, 5), (1024, 1000)):
        utilities = torch.randn(rounds, items, requires_grad=True)
        choice, mask = (
            torch.randint(-1, items, (rounds,)),
            torch.ones(rounds, items, dtype=torch.bool),
        )
        logits, target = pad(utilities, (1, 0)).detach().requires_grad_(), choice + 1
        is_open = pad(mask, (1, 0), value=True)
        plain, masked = (
            partial(CrossEntropyLoss(), logits, target),
            partial(masked_loss, logits, target, is_open),
        )
        for name, given, theirs in (("", (), plain), (", masked", (mask,), masked)):
            ours = partial(nn.MNLLoss(), utilities, choice, *given)
            steps = partial(slope, ours, utilities), partial(slope, theirs, logits)
            race(f"MNLLoss, {rounds:,} × {items:,}{name} / cross_entropy", *steps, (20, 20))


def masked_loss(logits, target, is_open):
    return cross_entropy(logits.where(is_open, -torch.inf), target)


def slope(loss, of):
    torch.autograd.grad(loss(), of)


def peak_bytes(work):
    with profile(profile_memory=True) as trace:
        work()
    events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


def large_catalogues():
    agent, stream = single(Paper(64, capacity=10, runs=1, seed=0), 8)
    seconds(torch_round(agent, stream), 200)
    generator = torch.Generator().manual_seed(0)
    features = torch.nn.functional.normalize(torch.randn(1_000_000, 64, generator=generator))
    rewards, matrix = torch.rand(1_000_000, generator=generator), torch.randn(64, 64)
    some = features[:100_000].clone()
    for kind, prices in (("random", rewards), ("equal", None)):

        def small(prices=prices):
            agent.select(some, None if prices is None else prices[:100_000])

        name = f"select, 100,000 items, {kind} rewards"
        race(f"{name} / one matrix product", small, lambda: some @ matrix, (3, 3))
        extra = peak_bytes(small)
        row(
            f"{name}: extra memory / input",
            f"{extra / 1e6:.1f} MB",
            f"{some.nbytes / 1e6:.1f} MB",
            f"{extra / some.nbytes:.2f}",
        )
        name = f"select, 1,000,000 items, {kind} rewards / 100,000"
        race(name, lambda p=prices: agent.select(features, p), small, (1, 5))
    # Rewards that are given, and all the same, rule out nothing: every item is scored.
    worst = partial(agent.select, some, torch.ones(100_000))
    name = "select, 100,000 items, none ruled out / one matrix product"
    race(name, worst, lambda: some @ matrix, (3, 3))


def long_horizon():
    agent, stream = single(Paper(runs=1, seed=0))
    seconds(torch_round(agent, stream), 1000)
    early = copy.deepcopy(agent)
    seconds(torch_round(agent, stream), 99_000)
    plays = torch_round(agent, stream), torch_round(early, stream)
    race("a round at t = 100,000 / t = 1,000", *plays, (50, 50))
    sizes = [sum(value.nbytes for value in a.state_dict().values()) for a in (agent, early)]
    row(
        "state at t = 100,000 / t = 1,000", *(f"{n} B" for n in sizes), f"{sizes[0] / sizes[1]:.2f}"
    )


if __name__ == "__main__":
    header("case / against", "ours", "theirs", "result")
    cases = against_vowpal, against_numpy, certified, threads, many_ids, propensities
    cases += large_catalogues, long_horizon, default_run, compiling, loss, grid, linear_grid
    run_cases(**{case.__name__: case for case in cases})
