"""A million updates, one call each, on nearly collinear float32 features.

Feature scales run from 1e-3 to 1e3, and the columns agree to one part in ten thousand.
"""

import resource

import torch
from common import header, row

from torch_mnlb import agents
from torch_mnlb.functional import mnl_probabilities

UPDATES, AT_ONCE, DIM = 1_000_000, 1000, 8
SCALES = torch.logspace(-3, 3, DIM)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def soak(name, agent):
    torch.manual_seed(0)
    truth = 1 / (DIM * SCALES)
    for done in range(0, UPDATES, AT_ONCE):
        features = (torch.randn(AT_ONCE, 10, 1) + 1e-4 * torch.randn(AT_ONCE, 10, DIM)) * SCALES
        given = {"ids": torch.randint(1000, (AT_ONCE, 10))} if agent.takes_scores_and_ids else {}
        offers = agent.select(features, torch.rand(AT_ONCE, 10), **given)
        shares = mnl_probabilities(offers.features @ truth.double(), offers.items >= 0)
        options = torch.nn.functional.pad(offers.items, (0, 1), value=-1)
        choices = options.gather(-1, torch.multinomial(shares, 1))[:, 0]
        for offer, choice in zip(offers, choices, strict=True):
            agent.update(offer, choice)
        if not all(value.isfinite().all() for value in agent.buffers()):
            raise SystemExit(f"state is not finite after {done} updates")
        if done == 10 * AT_ONCE:
            early = peak_megabytes()
    error = (agent.predict(features, **given)[0] - features @ truth).square().mean().sqrt()
    condition = torch.linalg.cond(agent.estimator.covariance_root()) ** 2
    growth = f"{peak_megabytes() - early:.1f} MB"
    row(name, f"{int(agent.rounds):,}", f"{condition:.0e}", f"{error:.3f}", growth)


if __name__ == "__main__":
    header("agent", "updates", "condition number", "utility error", "peak memory growth")
    soak("OnlineUCB", agents.OnlineUCB(DIM, 3))
    soak("OnlineUCB, forgetting=0.999", agents.OnlineUCB(DIM, 3, forgetting=0.999))
    soak("Adaptive, with 1,000 ids", agents.Adaptive(DIM, 3, seed=0))
