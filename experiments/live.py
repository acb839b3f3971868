"""`Adaptive` in the shop, under what happens to live traffic. Usage: live.py [CASE ...]"""

from adaptive import shop_shares
from common import SEED, build, header, row, run_cases

from torch_mnlb import agents
from torch_mnlb.simulation.environments.shop import Shop

WORLDS = [
    {},
    {"sale": 1.2},
    {"nights": 1.2},
    {"outage": 1.0},
    {"bots": 0.9},
    {"trends": 0.5},
    {"placeholder": 9999},
    {"gaps": 0.1},
    {"bare": True},
    {"bare": True, "placeholder": 9999},
]


def disturbances():
    header("keys of `env=shop`", "batches 41-70", "batches 71-100")
    for keys in WORLDS:
        shop = Shop(runs=10, seed=SEED, **keys)
        shares = shop_shares(build(agents.Adaptive, shop), shop)
        name = ", ".join(f"`{key}={str(value).lower()}`" for key, value in keys.items())
        row(name or "none", f"{shares[40:70].mean():.1%}", f"{shares[70:].mean():.1%}")


if __name__ == "__main__":
    run_cases(disturbances=disturbances)
