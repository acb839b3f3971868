"""Fills Numba's cache in two halves at once. Each of the suite's workers would compile it all."""

import gc
from multiprocessing import Process

import torch

from torch_mnlb import Offer, Rules, agents, functional


def offers():
    agents.Adaptive(2, 2, seed=0).select(torch.eye(2).double(), ids=torch.arange(2))
    agents.Adaptive(2, 2, seed=0).select(torch.eye(2))
    agents.Greedy(2, 2).select(torch.eye(2), rules=Rules(fill=True))
    functional.best_assortment(torch.ones(2), None, 1, groups=torch.arange(2), similarity=0.5)


def answers():
    agents.Adaptive(2, 2, seed=0).update(Offer.from_items(torch.eye(2), [0], ids=[1, 2]), 0)
    for agent in (
        agents.Thompson(2, 2, seed=0),
        agents.CertifiedUCB(2, 2, 1.0),
        agents.Guarded(agents.Greedy(2, 2), 1.0),
    ):
        agent.update(agent.select(torch.eye(2)), 0)


if __name__ == "__main__":
    gc.disable()  # compiling makes millions of objects, and this process is short-lived
    other = Process(target=offers)
    other.start()
    answers()
    other.join()
