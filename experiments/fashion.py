"""What image features are worth beside ids, with `Adaptive`. Usage: fashion.py

TORCH_MNLB_FASHION names the images' folder. The first run embeds 2,000 images, and caches them.
All of it takes about two hours on one core.
"""

import os

import torch
from common import DATA, SEED, build, header, mean, row

from torch_mnlb import agents, encoders
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.fashion_mnist import FashionMNIST

IMAGES = os.environ.get("TORCH_MNLB_FASHION", DATA / "fashion-mnist")
HORIZON, RUNS, BATCH = 10_000, 60, 5


def world(turnover):
    keys = {"items": 1000, "ids": True, "item_spread": 0.5, "turnover": turnover}
    return FashionMNIST(IMAGES, **keys, runs=RUNS, seed=SEED)


def projected(features):
    return encoders.Projection(features, 32)(features)


def regrets(kind, features, turnover):
    shop = world(turnover)
    shop.use_features(features[: len(shop.labels)])
    return Simulation(build(kind, shop), shop, HORIZON, batch=BATCH).run().totals["regret"]


if __name__ == "__main__":
    images = world(0.1).catalogue["images"]
    dino = encoders.embed(encoders.ImageEncoder("facebook/dinov2-small"), images)
    none = torch.zeros(len(images), 0)
    cases = {"ids alone": none, "pixels, 32": projected(encoders.PixelEncoder()(images))}
    cases |= {"DINOv2, 32": projected(dino), "DINOv2, all 384": dino}
    for turnover in (0.0, 0.1):
        header(f"turnover {turnover}", "regret", "change from the row above, run by run")
        above = regrets(agents.Uniform, none, turnover)
        row("random offers", mean(above), "")
        for name, features in cases.items():
            own = regrets(agents.Adaptive, features, turnover)
            row(name, mean(own), mean(own - above, "+"))
            above = own
