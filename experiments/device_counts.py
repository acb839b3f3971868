"""What a round would ask of a GPU, counted on the tests' stand-in for one."""

import sys
from pathlib import Path

from common import build, header, row

from torch_mnlb import agents
from torch_mnlb.simulation.environments.synthetic import Paper

sys.path.append(str(Path(__file__).resolve().parent.parent))
from tests.stand_in import COUNTS, DEVICE

if __name__ == "__main__":
    environment = Paper(5, 5, runs=20, seed=0)
    block = environment.block(0)
    rounds = list(zip(block.features.to(DEVICE), block.rewards.to(DEVICE), strict=True))
    header("agent", *(f"median {name} a round" for name in COUNTS))
    for name in ("OnlineUCB", "OFUMNLPlusPlus", "Thompson", "Adaptive", "CertifiedUCB"):
        agent, counted = build(getattr(agents, name), environment, device=DEVICE), []
        for features, rewards in rounds[:11]:
            COUNTS.update(dict.fromkeys(COUNTS, 0))
            offer = agent.select(features, rewards)
            agent.update(offer, offer.items[:, 0])
            counted.append(list(COUNTS.values()))
        row(name, *(sorted(column)[5] for column in zip(*counted, strict=True)))
