"""Two gloo processes on loopback. Run as a script, this file is one of them."""

import subprocess
import sys
import weakref

import pytest
import torch
import torch.distributed as dist

import torch_mnlb
from tests.support import ROOT, assert_same_state, ball
from torch_mnlb import Offer, agents
from torch_mnlb._randomness import random_source

SIZES = [(3, 1), (0, 40), (None, 2), (None, None)]


def make():
    return [agents.Thompson(3, 2, seed=0), agents.CertifiedUCB(3, 2, 2.0), agents.UCBMNL(3, 2, 1.0)]


class Parent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.tower, self.bandit = torch.nn.BatchNorm1d(3), agents.Adaptive(3, 2)

    def forward(self, features):
        return self.tower(features), self.bandit.select(features)


def under_a_parents_ddp(rank):
    parallel = torch.nn.parallel.DistributedDataParallel(parent := Parent())
    for _ in range(3):
        features, offer = parallel(torch.randn(10, 3))
        features.sum().backward()
        if rank:
            parent.bandit.update(offer, -1)
    assert parent.bandit.rounds == 3 * rank
    assert "bandit.rounds" in dict(parent.named_buffers())


def replica(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(rank)
    for number, agent in enumerate(make()):
        for step, sizes in enumerate(SIZES):
            if sizes[rank] is None:
                torch_mnlb.distributed.update(agent)
                continue
            offer = agent.select(ball(sizes[rank], 5, 3))
            with open(f"{folder}/{number}-{step}-{rank}.json", "w") as stream:
                stream.write(offer.to_json())
            basket = offer.items == offer.items[:, :1]
            torch_mnlb.distributed.update(agent, offer, basket if rank else offer.items[:, 0])
        with pytest.raises(ValueError, match="rank 1: choice 7 was not offered"):
            torch_mnlb.distributed.update(agent, Offer.from_items(ball(2, 3), [0]), 7 * rank)
        agent.save(f"{folder}/{number}-{rank}.pt")
    under_a_parents_ddp(rank)
    drawn = agents.Uniform(3, 20, seed=0).select(torch.zeros(100, 3))
    with open(f"{folder}/drawn-{rank}.txt", "w") as stream:
        stream.write(drawn.to_json())
    dist.destroy_process_group()


def test_replicas_hold_the_state_of_one_agent_that_saw_everything(tmp_path):
    command = [sys.executable, "-m", "tests.test_distributed", str(tmp_path)]
    processes = [subprocess.Popen([*command, rank], cwd=ROOT) for rank in "01"]
    try:
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert len({path.read_text() for path in tmp_path.glob("drawn-*.txt")}) == 2
    for number, alone in enumerate(make()):
        for path in sorted(tmp_path.glob(f"{number}-*.json")):
            offer = Offer.from_json(path.read_text())
            alone.update(offer, offer.items[:, 0])
        first, second = (torch_mnlb.load(tmp_path / f"{number}-{rank}.pt") for rank in (0, 1))
        assert first.rounds == 46
        assert (source := random_source(first)) is None or source.draws == 3
        assert_same_state(first, second)
        assert_same_state(first.estimator, alone.estimator)


def test_the_last_calls_tensors_are_not_left_for_gloos_thread_to_free(monkeypatch):
    sent, all_gather = [], dist.all_gather

    def watched(parts, payload, group):
        sent.extend(map(weakref.ref, (payload, *parts)))
        all_gather(parts, payload, group)

    monkeypatch.setattr(dist, "all_gather", watched)
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        torch_mnlb.distributed.update(agents.Greedy(2, 1))
    finally:
        dist.destroy_process_group()
    assert [reference() is not None for reference in sent] == [True, True]


def test_a_ranking_reaches_the_replicas():
    shared, alone = agents.Greedy(3, 3), agents.Greedy(3, 3)
    offer = alone.select(ball(4, 6, 3))
    alone.update(offer, ranking=offer.items.flip(-1))
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        torch_mnlb.distributed.update(shared, offer, ranking=offer.items.flip(-1))
    finally:
        dist.destroy_process_group()
    assert_same_state(shared, alone)


if __name__ == "__main__":
    replica(int(sys.argv[2]), sys.argv[1])
